//! A frontend for Xen's paravirtual disks (blkif), as a [`Disk`].
//!
//! It negotiates multi-page rings, several queues, indirect segments and persistent grants, and
//! uses whichever the backend has. Nothing that the backend says is believed unchecked.
//!
//! ```
//! use quod_blkfront::{Blkfront, CLASS, Options};
//! use quod_block::ByteOffset;
//! use quod_xen::{Device, Xen};
//!
//! // `xen` is made once, from the kernel's implementation of `quod_xen::Hypervisor`.
//! async fn list_disks(xen: &Xen) -> Result<(), Box<dyn std::error::Error>> {
//!     for id in Device::list(xen, CLASS).await? {
//!         let front = Blkfront::new(xen, &id, Options::default())?;
//!         front.connection().connect().await?;
//!         let mut signature = [0; 2];
//!         front.disk().read_at(ByteOffset(510), &mut signature).await?;
//!         println!("{}: {} bytes, {signature:02x?}", front.name(), front.disk().info().size());
//!         front.connection().close().await?;
//!     }
//!     Ok(())
//! }
//! ```
#![no_std]
#![deny(missing_debug_implementations)]
#![forbid(unsafe_code)]

extern crate alloc;

mod backend;
mod driver;
mod error;
mod handshake;
mod kind;
mod name;
mod options;
mod properties;
mod protocol;
mod requests;
mod transfer;
mod units;

use alloc::rc::Rc;
use alloc::string::String;

use quod_block::Disk;
use quod_frontend::Connection;
use quod_xen::Xen;

use crate::backend::Backend;
use crate::driver::BlkDriver;
pub use crate::error::Error;
pub use crate::options::Options;

/// The xenbus class of these devices.
pub const CLASS: &str = "vbd";

/// One paravirtual disk.
#[derive(Debug)]
pub struct Blkfront {
    name: String,
    disk: Disk,
    connection: Rc<Connection>,
}

impl Blkfront {
    /// The disk that xenstore lists as `device/vbd/ID`. It is empty and fails every request until
    /// its [`connection`](Self::connection) is connected.
    // Inlined so that the handshake and the other futures are compiled in the kernel, for size. The
    // path of an ordinary request has no future, and stays in this crate, which is built for speed.
    #[inline]
    pub fn new(xen: &Xen, id: &str, options: Options) -> Result<Self, Error> {
        let number = id.parse().ok();
        let name = number.and_then(name::of_device);
        let (number, name) = number
            .zip(name)
            .ok_or_else(|| Error::UnknownNumbering(id.into()))?;
        let backend = Rc::new(Backend::new(number, options));
        let connection = Connection::new(xen, CLASS, id, &name, options.timeouts, backend.clone());
        let driver = BlkDriver {
            connection: connection.clone(),
            backend,
        };
        Ok(Self {
            name,
            disk: Disk::new(xen.runtime(), Rc::new(driver)),
            connection,
        })
    }

    /// What Linux would call it, such as `xvda`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its block interface, which stays valid across every reconnection.
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// Where it is connected, suspended, resumed and closed.
    pub fn connection(&self) -> &Rc<Connection> {
        &self.connection
    }
}
