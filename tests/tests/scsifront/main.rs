//! scsifront against a fake backend.

mod commands;
mod disk;
mod lies;
mod lifecycle;
mod rig;
