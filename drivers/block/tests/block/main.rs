//! The block interface, over RAM disks and over a device that the tests answer by hand.

mod bytes;
mod conformance;
mod manual;
mod queue;
mod session;
mod shortcuts;
