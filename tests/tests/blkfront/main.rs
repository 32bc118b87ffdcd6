//! blkfront against the fake backend.

mod operations;
mod rig;

mod costs;
mod faults;
mod features;
mod hosts;
mod lies;
mod lifecycle;
