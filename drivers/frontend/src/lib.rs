//! What Xen's storage frontends have in common, so that each adds only its wire format and its keys.
//!
//! A [`Link`] is one set of rings to a backend: it grants pages, batches requests, matches
//! responses and distrusts all that comes back. A [`Connection`] outlives its links: it holds
//! requests back over a suspend, connects again afterwards, and watches the backend meanwhile.
//! A driver is a [`Protocol`].
//!
//! A kernel meets this crate through the connection of each device, on which it acts out what the
//! toolstack asks:
//!
//! ```
//! use std::rc::Rc;
//!
//! use quod_frontend::{Connection, Error};
//! use quod_xen::{Resumed, Xen};
//!
//! async fn migrate(
//!     xen: &Xen,
//!     device: &Rc<Connection>,
//!     suspend_hypercall: impl FnOnce() -> Resumed,
//! ) -> Result<(), Error> {
//!     device.suspend().await;
//!     xen.suspend().await?;
//!     let how = suspend_hypercall();
//!     xen.resume(how)?;
//!     device.resume(how).await
//! }
//! ```
#![no_std]
#![deny(missing_debug_implementations)]
#![forbid(unsafe_code)]

extern crate alloc;

mod call;
mod connection;
mod data;
mod durability;
mod error;
mod link;
mod pacing;
mod pump;
mod queue;
mod shadow;
mod sharing;
mod timeouts;
mod transfer;
mod watchdog;

#[expect(deprecated, reason = "the old name stays for programs that use it")]
pub use call::SEGMENTS_PER_LIST;
pub use call::{Call, SEGMENTS_PER_INDIRECT_PAGE, Segment};
pub use connection::{Boxed, Connection, Entered, Protocol};
pub use data::{Data, Direction};
pub use durability::Durability;
pub use error::Error;
pub use link::{Link, ResponseHandler, SentTransfer, Shape, Wire};
pub use queue::QueueKeys;
pub use timeouts::Timeouts;

quod_runtime::debug_by_name!(Connection, Entered<'a>, Link, Call<'a>, Durability);
