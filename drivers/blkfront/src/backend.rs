//! What is known of a disk's backend, across its connections.

use core::cell::Cell;

use quod_frontend::{Durability, Error};

use crate::Options;
use crate::properties::Properties;

pub(crate) struct Backend {
    /// The low bits of the device's number. Every request carries it, though no known backend reads it.
    pub(crate) handle: u16,
    pub(crate) options: Options,
    pub(crate) properties: Cell<Properties>,
    connected_before: Cell<bool>,
    pub(crate) durability: Durability,
}

impl Backend {
    pub(crate) fn new(number: u32, options: Options) -> Self {
        Self {
            handle: number as u16,
            options,
            properties: Cell::new(Properties::UNCONNECTED),
            connected_before: Cell::new(false),
            durability: Durability::default(),
        }
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut Properties)) {
        let mut properties = self.properties.get();
        change(&mut properties);
        self.properties.set(properties);
    }

    /// Takes on a new connection's properties, unless the sector size has changed: clients
    /// address the disk in blocks of the old size.
    pub(crate) fn adopt(&self, properties: Properties) -> Result<(), Error> {
        let (old, new) = (
            self.properties.get().info.block_size,
            properties.info.block_size,
        );
        if self.connected_before.replace(true) && old != new {
            return Err(crate::Error::BlockSizeChanged { old, new }.into());
        }
        self.properties.set(properties);
        self.durability.reconnected();
        Ok(())
    }
}
