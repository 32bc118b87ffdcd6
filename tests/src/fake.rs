//! A Xen host in one thread and on simulated time: a hypervisor, xenstored and backends.
//!
//! The fakes are as strict as what they stand for, and decode what the drivers send by their own
//! reading of the protocols. Where the real thing would corrupt memory, they panic.

mod backend;
pub mod blkback;
pub mod blkfront;
mod host;
mod hypervisor;
mod ring;
pub mod scsiback;
mod xenstored;

pub use backend::Backend;
pub use host::Host;
pub use hypervisor::{Channel, FakeHypervisor, Mapping};
pub use ring::BackRing;
pub use xenstored::Xenstored;
