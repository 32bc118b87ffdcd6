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

mod abi;
mod backend;
mod driver;
mod error;
mod handshake;
mod name;
mod properties;
mod requests;

use alloc::rc::Rc;
use alloc::string::String;

use quod_block::Disk;
use quod_frontend::{Connection, Timeouts};
use quod_xen::Xen;

use crate::backend::Backend;
use crate::driver::BlkDriver;
pub use crate::error::Error;

/// The xenbus class of these devices.
pub const CLASS: &str = "vbd";

/// The most that a disk asks of its backend. It gets less where the backend offers less.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// Each ring has up to two to this power of pages, with 32 slots a page; 4 at the most. The
    /// default is 2: larger rings are slower to connect and spend the domain's xenstore quota.
    pub max_ring_order: u32,
    /// How many rings, up to 16.
    pub max_queues: usize,
    /// Pages in one request, up to 4096. With 11 or fewer, no request is indirect.
    pub max_segments: usize,
    /// Whether pages may stay granted between requests.
    pub persistent: bool,
    /// How long the backend may take.
    pub timeouts: Timeouts,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max_ring_order: 2,
            max_queues: 4,
            max_segments: abi::MAX_INDIRECT_SEGMENTS,
            persistent: true,
            timeouts: Timeouts::default(),
        }
    }
}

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
