//! What is known of a disk's backend, and how that follows the connection.

use alloc::boxed::Box;
use core::cell::Cell;

use quod_frontend::{Boxed, Connection, Durability, Error, Link, Protocol};
use quod_xen::{Device, State};

use crate::properties::Properties;
use crate::{Options, handshake};

pub(crate) struct Backend {
    /// Requests carry it, though no backend in use looks.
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

    /// Takes on a new connection's properties, unless they would move the clients' blocks.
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

impl Protocol for Backend {
    fn connect<'a>(
        &'a self,
        connection: &'a Connection,
        device: &'a Device,
        state: State,
    ) -> Boxed<'a> {
        Box::pin(handshake::connect(self, connection, device, state))
    }

    /// A backend announces a new size by saying `Connected` again.
    fn backend_changed<'a>(&'a self, device: &'a Device, state: State) -> Boxed<'a> {
        Box::pin(async move {
            if matches!(
                state,
                State::Initialising | State::InitWait | State::Initialised
            ) {
                // It has started afresh, and knows nothing of our rings.
                return Err(Error::BackendClosed);
            }
            let [sectors] = device.read_backend(["sectors"]).await?;
            let blocks = self.properties.get().blocks_in(&sectors)?;
            self.update(|properties| properties.info.block_count = blocks);
            Ok(())
        })
    }

    fn is_dirty(&self) -> bool {
        self.durability.is_dirty()
    }

    fn quiesce<'a>(&'a self, link: &'a Link) -> Boxed<'a> {
        Box::pin(async move {
            if self.is_dirty() {
                self.flush(link).await
            } else {
                Ok(())
            }
        })
    }
}
