//! Xenbus: the two directories and two states by which a frontend and a backend meet.

mod device;
mod state;
mod value;

pub use device::Device;
pub use state::State;
pub use value::Value;
