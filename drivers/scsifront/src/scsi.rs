//! SCSI commands and their replies, apart from any transport.
//!
//! Every parser here takes whatever a device sent, of any length, and never panics.

mod capacity;
mod cdb;
mod inquiry;
mod mode;
mod reply;
mod sense;
mod status;

pub use capacity::Capacity;
pub use cdb::Cdb;
pub use inquiry::{BlockLimits, DeviceKind, Inquiry, Provisioning};
pub use mode::Mode;
pub use sense::{Sense, SenseKey};
pub use status::{HostStatus, Status};
