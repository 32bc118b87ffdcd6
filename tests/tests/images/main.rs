//! qcow2 and VHD on the host, alone and under QED, with QEMU's tools as the judge.

mod chains;
mod hostile;
mod qcow2;
mod rig;
mod vhd;
mod writer;
