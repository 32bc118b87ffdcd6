//! What a guest is made of.

use std::time::Duration;

use super::console::Console;
use super::disk::Disk;
use super::kernel::Kernel;

/// A guest to be given to [`Guest::start`](super::Guest::start).
pub struct Launch {
    /// What it boots.
    pub kernel: Kernel,
    /// Its `xvda`, `xvdb`, ...
    pub disks: Vec<Disk>,
    /// The kernel's options, each `KEY=VALUE`.
    pub options: Vec<String>,
    /// What follows `--` on the kernel's command line.
    pub commands: Option<String>,
    /// Its boot module.
    pub script: Option<Vec<u8>>,
    /// Its memory in MiB, if not [what its disks need](Self::needed_mib).
    pub memory_mib: Option<u64>,
    /// How long it may run. After that it is shut down, and the run fails.
    pub timeout: Option<Duration>,
    /// What becomes of its console.
    pub console: Console,
}

impl Launch {
    /// A guest with no disks, no timeout and a hidden console.
    pub fn new(kernel: Kernel) -> Self {
        Self {
            kernel,
            disks: Vec::new(),
            options: Vec::new(),
            commands: None,
            script: None,
            memory_mib: None,
            timeout: None,
            console: Console::Hidden,
        }
    }

    /// The memory for the stock kernel, and for an image's tables and a mount's cache on each disk.
    /// Those have limits of their own, so the size of a disk does not matter.
    pub fn needed_mib(&self) -> u64 {
        24 + 8 * self.disks.len() as u64
    }

    pub(super) fn command_line(&self) -> String {
        let commands = self.commands.iter().map(|text| format!("-- {text}"));
        Vec::from_iter(self.options.iter().cloned().chain(commands)).join(" ")
    }
}
