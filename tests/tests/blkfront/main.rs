//! blkfront against the fake backend.

mod rig;

mod costs;
mod faults;
mod features;
mod lies;
mod lifecycle;
