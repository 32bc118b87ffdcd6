//! Xenbus: the two directories and two states by which a frontend and a backend meet.

mod back_device;
mod device;
mod keys;
mod state;
mod value;

pub use back_device::{BackDevice, Status};
pub use device::Device;
pub use state::State;
pub use value::Value;
