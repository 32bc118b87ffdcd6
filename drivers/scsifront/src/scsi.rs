//! SCSI commands and their replies, apart from any transport.
//!
//! Every parser here takes whatever a device sent, of any length, and never panics.

mod capacity;
mod cdb;
mod inquiry;
mod mode;
mod sense;
mod status;

pub use capacity::Capacity;
pub use cdb::Cdb;
pub use inquiry::{BlockLimits, DeviceKind, Inquiry, Provisioning};
pub use mode::Mode;
pub use sense::{Sense, SenseKey};
pub use status::{HostStatus, Status};

/// The `N` bytes at `offset`, if the reply is long enough to hold them.
fn field<const N: usize>(reply: &[u8], offset: usize) -> Option<[u8; N]> {
    reply.get(offset..)?.first_chunk().copied()
}

/// As much of `reply` as its own header says is valid.
fn clip(reply: &[u8], length: usize) -> &[u8] {
    &reply[..length.min(reply.len())]
}
