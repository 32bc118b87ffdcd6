//! A Xen host for machines that have none: Debian's Xen and Linux under QEMU's emulation,
//! or under Bochs as an Intel host.
//!
//! A [`Tree`] is Debian, unpacked in the user's cache. A [`Host`] boots it, runs commands in it,
//! and starts a [`Guest`] from a [`Config`]; the guest ends in an [`Outcome`].

mod agent;
mod bochs;
pub mod cache;
mod config;
mod domain;
mod frame;
mod guest;
mod host;
mod initramfs;
mod intel;
mod job;
mod linux_guest;
mod machine;
mod mmdebstrap;
mod outcome;
pub mod process;
pub mod progress;
mod qemu_xen;
mod relay;
mod shell;
mod system;
mod tree;
pub mod xl;

pub use bochs::{INSTRUCTIONS_PER_SECOND, intel_model};
use config::Kernel;
pub use config::{Backend, Config, Disk, guest_name};
pub use guest::Guest;
pub use host::{DEFAULT_LIMIT, Drive, Host, HostChoice, HostKind, HostOptions, PAIR_ADDRESSES};
pub use intel::keep;
pub use job::{Finished, Job};
pub use linux_guest::LinuxGuest;
pub use machine::GUEST_ROOT;
pub use outcome::{Ending, Outcome};
pub use qemu_xen::kvm_emulates_xen;
pub use shell::Shell;
pub use tree::{Suite, Tree};

/// Says `what` went wrong with the host whose console is in `log`.
fn trouble(log: &std::path::Path, what: &str) -> String {
    let console = std::fs::read(log).unwrap_or_default();
    let tail = last_lines(&String::from_utf8_lossy(&console));
    format!("the lab's host {what}; {} ends:\n{tail}", log.display())
}

/// The end of a log, to quote in an error.
fn last_lines(log: &str) -> String {
    let lines: Vec<_> = log.lines().collect();
    lines[lines.len().saturating_sub(40)..].join("\n")
}
