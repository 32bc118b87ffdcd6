//! A Xen host for machines that have none: Debian's Xen and Linux under QEMU's emulation.
//!
//! A [`Tree`] is Debian, unpacked in the user's cache. A [`Host`] boots it, runs commands in it,
//! and starts a [`Guest`] from a [`Config`]; the guest ends in an [`Outcome`].

mod agent;
pub(crate) mod cache;
mod config;
mod domain;
mod guest;
mod host;
mod initramfs;
mod job;
mod machine;
mod mmdebstrap;
mod outcome;
mod qemu_xen;
mod shell;
mod system;
mod tree;
pub(crate) mod xl;

use config::Kernel;
pub use config::{Backend, Config, Disk};
pub use guest::Guest;
pub use host::{DEFAULT_LIMIT, Drive, Host, HostKind, HostOptions};
pub use job::{Finished, Job};
pub(crate) use machine::GUEST_ROOT;
pub use outcome::{Ending, Outcome};
pub use qemu_xen::kvm_emulates_xen;
pub use shell::Shell;
pub use tree::{Suite, Tree};

/// The end of a log, to quote in an error.
fn last_lines(log: &str) -> String {
    let lines: Vec<_> = log.lines().collect();
    lines[lines.len().saturating_sub(40)..].join("\n")
}
