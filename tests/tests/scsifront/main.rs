//! scsifront against a fake backend.

mod commands;
mod costs;
mod disk;
mod lies;
mod lifecycle;
mod rig;
