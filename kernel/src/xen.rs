//! What the kernel itself needs from Xen: hypercalls, events, time, and the drivers' view of them.

pub mod abi;
pub mod clock;
pub mod events;
mod foreign;
pub mod hypercall;
mod hypervisor;
pub mod shared;

pub use self::hypervisor::{Domain, console_ring};
