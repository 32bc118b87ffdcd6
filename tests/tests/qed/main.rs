//! QED on the host: against QEMU's tools, a crash simulator, failing disks and damaged images.

mod bad_input;
mod costs;
mod crashes;
mod faults;
mod format;
mod in_a_file;
mod model;
mod qemu;
mod races;
mod rig;
mod thin;
mod tool;
