//! A frontend for Xen's paravirtual SCSI: any command to any logical unit, and a
//! [`Disk`](quod_block::Disk) on top.
//!
//! A [`Scsifront`] is one virtual host adapter. Its [`Lun`]s share a ring, and come and go while
//! it runs. Nothing that the backend or a device says is believed unchecked.
//!
//! ```
//! use quod_scsifront::scsi::Cdb;
//! use quod_scsifront::{CLASS, Options, Payload, Scsifront};
//! use quod_xen::{Device, Xen};
//!
//! // `xen` is made once, from the kernel's implementation of `quod_xen::Hypervisor`.
//! async fn list_units(xen: &Xen) -> Result<(), Box<dyn std::error::Error>> {
//!     for id in Device::list(xen, CLASS).await? {
//!         let host = Scsifront::new(xen, &id, Options::default())?;
//!         host.connection().connect().await?;
//!         for lun in host.luns() {
//!             let mut page = [0; 64];
//!             let serial_number = Cdb::vital_product_data(0x80, 64);
//!             let length = lun.execute(serial_number, Payload::FromDevice(&mut page)).await?;
//!             println!("{}: {} bytes, {:02x?}", lun.address(), lun.disk().info().size(), &page[..length]);
//!         }
//!         host.connection().close().await?;
//!     }
//!     Ok(())
//! }
//! ```
#![no_std]
#![deny(missing_debug_implementations)]
#![forbid(unsafe_code)]

extern crate alloc;

mod abi;
mod address;
mod bus;
mod driver;
mod error;
mod listing;
mod lun;
mod options;
mod probe;
mod requests;
pub mod scsi;
mod unit;

use alloc::format;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::RefCell;

use quod_frontend::Connection;
use quod_xen::Xen;

pub use crate::address::Address;
use crate::bus::Bus;
pub use crate::error::Error;
pub use crate::lun::{Lun, Payload};
pub use crate::options::Options;

/// The xenbus class of these devices.
pub const CLASS: &str = "vscsi";

/// One paravirtual SCSI host.
pub struct Scsifront {
    bus: Rc<Bus>,
    connection: Rc<Connection>,
    connect: driver::Connect,
    /// Kept so that a unit is the same disk every time. The bus cannot keep them, as they refer to
    /// the connection that owns it.
    luns: RefCell<Vec<Lun>>,
}

impl Scsifront {
    /// The host that xenstore lists as `device/vscsi/ID`. It has no units until its
    /// [`connection`](Self::connection) is connected.
    // Inlined, like the `Protocol`'s methods, so that their futures are compiled in the kernel,
    // which is built for size.
    #[inline]
    pub fn new(xen: &Xen, id: &str, options: Options) -> Result<Self, Error> {
        let number = id.parse().map_err(|_| Error::BadHostNumber(id.into()))?;
        let bus = Rc::new(Bus::new(xen, number, options));
        let name = format!("scsi{number}");
        Ok(Self {
            connection: Connection::new(xen, CLASS, id, &name, options.timeouts, bus.clone()),
            connect: Connection::connect,
            bus,
            luns: RefCell::default(),
        })
    }

    /// The first part of its units' addresses.
    pub fn number(&self) -> u32 {
        self.bus.number
    }

    /// Where it is connected, suspended, resumed and closed, with all its units.
    pub fn connection(&self) -> &Rc<Connection> {
        &self.connection
    }

    /// Its units, in order of address. One that [is leaving](Lun::is_leaving) stays until it is
    /// closed.
    pub fn luns(&self) -> Vec<Lun> {
        let known = self.luns.take();
        let lun = |unit| match known.iter().find(|lun| lun.is(&unit)) {
            Some(lun) => lun.clone(),
            None => Lun::new(&self.connection, self.connect, unit),
        };
        let luns: Vec<_> = self.bus.open_units().into_iter().map(lun).collect();
        self.luns.replace(luns.clone());
        luns
    }

    /// Waits until a unit has come or begun to leave since this last returned. Dropping the future
    /// loses no change.
    pub async fn luns_changed(&self) {
        self.bus.news().await;
    }
}

quod_runtime::debug_by_name!(Scsifront, Lun);
