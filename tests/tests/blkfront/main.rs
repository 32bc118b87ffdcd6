//! blkfront against the fake backend.

mod operations;
mod rig;

mod backing;
mod closing;
mod costs;
mod faults;
mod features;
mod hosts;
mod lies;
mod lifecycle;
