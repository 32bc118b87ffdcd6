//! What a Xen driver is built from: grants, event channels, the shared ring, xenstore,
//! xenbus and vchan. The other end of each is untrusted.
//!
//! A kernel implements [`Hypervisor`] and makes one [`Xen`], which its drivers share:
//!
//! ```
//! use std::{rc::Rc, time::Duration};
//!
//! use quod_runtime::{Pages, Runtime};
//! use quod_xen::{Access, Device, FrontRing, Hypervisor, State, Xen};
//!
//! async fn connect(
//!     runtime: &Runtime,
//!     hypervisor: Rc<dyn Hypervisor>,
//! ) -> Result<(), Box<dyn std::error::Error>> {
//!     let xen = Xen::new(runtime, hypervisor)?;
//!     let device = Device::open(&xen, "vscsi", "0").await?;
//!
//!     let page = Rc::new(Pages::new(1)?);
//!     let mut ring = FrontRing::new(page.clone(), 252);
//!     let grant = xen.grants().grant(device.backend_domain(), &page, 0, Access::ReadWrite)?;
//!     let channel = xen.events().open(device.backend_domain())?;
//!     let keys = [
//!         ("ring-ref".to_string(), grant.reference().to_string()),
//!         ("event-channel".to_string(), channel.port().to_string()),
//!     ];
//!     device.publish(&keys, State::Initialised).await?;
//!     device.wait_for_backend(&[State::Connected], Duration::from_secs(30)).await?;
//!
//!     ring.push(&[0; 252]);
//!     if ring.publish() {
//!         channel.notify();
//!     }
//!     while !ring.arm(1) {
//!         channel.wait().await;
//!     }
//!     let mut response = [0; 252];
//!     ring.ready()?;
//!     ring.pop(&mut response);
//!     Ok(())
//! }
//! ```
#![no_std]
#![deny(missing_debug_implementations)]
#![forbid(unsafe_code)]

extern crate alloc;

// For the tool, which speaks these protocols from dom0.
#[doc(hidden)]
#[allow(missing_debug_implementations)]
pub mod abi;
mod back_ring;
pub mod blkif;
mod bus;
mod error;
mod event;
mod grant;
mod hypervisor;
mod peer;
mod ring;
mod ring_layout;
mod store;
mod vchan;
mod xen;

pub use abi::{XEN_IO_PROTO_ABI_X86_32, XEN_IO_PROTO_ABI_X86_64};
pub use back_ring::BackRing;
pub use bus::{BackDevice, Device, State, Status, Value};
pub use error::{Error, Refusal};
pub use event::{EventChannel, Events};
pub use grant::{Access, Grant, Grants};
pub use hypervisor::{
    CopyDirection, DomainId, Errno, Frame, GrantCopy, GrantRef, Hypervisor, Mapping, Port,
};
pub use peer::Peer;
pub use ring::{FrontRing, Unanswered};
pub use store::{Store, Tree, Watch};
pub use vchan::{Vchan, VchanError};
pub use xen::{Resumed, Xen};

quod_runtime::debug_by_name!(
    Xen,
    BackDevice,
    BackRing,
    Peer,
    Device,
    Events,
    EventChannel,
    Grants,
    FrontRing,
    Unanswered,
    Store,
    Tree,
    Vchan,
    Watch
);
