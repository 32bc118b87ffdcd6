//! The shell's view of the machine that it runs on.

use core::{
    task::{Context, Poll},
    time::Duration,
};

use quod_runtime::Counters;

/// What a [`Shell`](crate::Shell) needs besides its disks.
pub trait Machine {
    /// Writes all of `bytes` to the console. A line ends with a bare `\n`.
    fn write(&self, bytes: &[u8]);

    /// Reads at least one byte from the console. Zero means that there will be no more.
    fn poll_read(&self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<usize>;

    /// The counters as they are now.
    fn counters(&self) -> Counters;

    /// The time since the kernel was entered.
    fn uptime(&self) -> Duration;

    /// Starts to serve the shell's devices and files to other guests, until the machine ends.
    #[cfg(feature = "serve")]
    fn serve(
        &self,
        _options: quod_blkback::Options,
    ) -> Result<(), alloc::boxed::Box<dyn core::error::Error>> {
        Err("only a guest of Xen can serve disks".into())
    }

    /// The disks that other guests have asked it for.
    #[cfg(feature = "serve")]
    fn served(&self) -> alloc::vec::Vec<quod_blkback::Served> {
        alloc::vec::Vec::new()
    }

    /// The pvSCSI units that are connected.
    #[cfg(feature = "pvscsi")]
    fn scsi_units(&self) -> alloc::vec::Vec<quod_scsifront::Lun> {
        alloc::vec::Vec::new()
    }
}
