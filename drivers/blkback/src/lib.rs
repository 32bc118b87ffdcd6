//! A backend for Xen's paravirtual disks (blkif), which serves any [`Disk`](quod_block::Disk) to
//! other domains.
//!
//! It offers multi-page rings, several queues, indirect segments, persistent grants, flushes and
//! discards. Nothing that a frontend says is believed unchecked.
//!
//! ```
//! use quod_blkback::{Export, Options, Server, Target};
//! use quod_block::RamDisk;
//! use quod_xen::Xen;
//!
//! // Gives each guest that has `backend=` this domain a scratch disk of as many MiB as its target says.
//! async fn serve_scratch_disks(xen: &Xen, shutdown: impl Future<Output = ()>) {
//!     let runtime = xen.runtime().clone();
//!     let server = Server::start(xen, Options::default(), async move |target: &Target| {
//!         let mib: u16 = target.name.parse()?;
//!         Ok(Export::new(RamDisk::create(&runtime, 512, u64::from(mib) << 11)?))
//!     });
//!     shutdown.await;
//!     server.close().await;
//! }
//! ```
#![no_std]
#![deny(missing_debug_implementations)]
#![forbid(unsafe_code)]

extern crate alloc;

mod command;
mod context;
mod copier;
mod device;
mod error;
mod export;
mod handshake;
mod options;
mod pipeline;
mod rings;
mod served;
mod server;

pub use export::{Export, Opened, Target};
pub use options::Options;
pub use served::{Counts, Served};
pub use server::Server;

quod_runtime::debug_by_name!(Export, Server);
