//! Runs a guest on this machine's own Xen, for `--host xl`.
//!
//! It needs xl and Linux's Xen devices, but no QEMU and no Xen library. The guest is not trusted:
//! what it prints is escaped, what it shares is checked, and every wait for it can be ended.
//!
//! Call [`check_host`], open each [`Disk`], and start a [`Launch`]. The [`Guest`] then ends in an
//! [`Outcome`], and leaves nothing behind.

mod console;
mod disk;
mod domain;
mod guest;
mod kernel;
mod launch;
mod loop_device;
mod record;
mod signals;
mod store;
mod supervisor;
mod system;
mod users;
mod vchan;

use std::fs;

use anyhow::{Result, ensure};

pub use self::console::Console;
pub use self::disk::Disk;
pub use self::guest::{Guest, Outcome};
pub use self::kernel::{Kernel, embed_stock_kernel};
pub use self::launch::Launch;
pub use self::record::guard;

/// The bit of Xen's features that only dom0 has.
const XENFEAT_DOM0: u128 = 1 << 11;

/// Says what this machine lacks for running guests, and clears what killed runs have left on it.
pub fn check_host() -> Result<()> {
    let features = fs::read_to_string("/sys/hypervisor/properties/features").ok();
    let features = features.and_then(|hex| u128::from_str_radix(hex.trim(), 16).ok());
    let xen = match features {
        None => Some("Xen, which this machine is not running"),
        Some(features) if features & XENFEAT_DOM0 == 0 => Some("Xen's dom0, and this is a guest"),
        Some(_) => None,
    };
    let root = (!rustix::process::geteuid().is_root()).then_some("root, which you are not");
    let missing = Vec::from_iter(xen.into_iter().chain(root));
    ensure!(
        missing.is_empty(),
        "--host xl needs {}",
        missing.join("; it also needs ")
    );
    record::clear_abandoned()
}
