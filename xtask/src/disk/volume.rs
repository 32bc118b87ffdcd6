//! Mounting the filesystem in an image, wherever the user wants it parsed.

use anyhow::{Context, Result, bail};
use quod_worker::protocol::{self, Reply, Request};

use super::file::open_locked;
use super::host::Host;
use super::lock::Access;
use super::opened::{Image, Opened};
use super::worker::{Worker, out_of_turn};
use super::{guest, interrupt, room};

/// Where a filesystem is.
#[derive(clap::Args)]
pub(super) struct Volume {
    #[command(flatten)]
    pub image: Image,
    /// The partition to use [default: the disk's system, by its fstab, or else its largest filesystem]
    #[arg(long, short, value_name = "NUMBER")]
    partition: Option<u32>,
    /// The logical volume to use, such as rl-root or rl/root
    #[arg(long = "volume", value_name = "NAME")]
    logical: Option<String>,
    /// Show XFS without replaying its log. Recent changes are then missing, and it may look damaged
    #[arg(long)]
    pub norecovery: bool,
    /// Where the image is parsed
    #[arg(long, value_enum, default_value_t)]
    host: Host,
}

impl Volume {
    /// Whether nothing that the image says is to be given any power on this machine.
    pub fn is_untrusted(&self) -> bool {
        self.image.trust.untrusted || self.host == Host::Xl
    }

    /// Runs `work` with the filesystem mounted read-only.
    pub fn read<T>(&self, work: impl FnOnce(&mut Opened) -> Result<T>) -> Result<T> {
        let mut opened = self.host.read(&self.image)?;
        self.mount(&mut opened, Access::Read)?;
        work(&mut opened)
    }

    /// Runs `work` with the filesystem mounted for writing, and changes the file in place. A QED
    /// image has all the room that it can use meanwhile.
    pub fn write<T>(&self, work: impl FnOnce(&mut Opened) -> Result<T>) -> Result<T> {
        let image = &self.image;
        if self.host == Host::Xl {
            image.require_writable_format()?;
            let mut opened = guest::open(image, Access::Write)?;
            let value = self.change(&mut opened, work)?;
            return opened.worker.finish().map(|()| value);
        }
        // Starting a worker costs more than a small change does, so this one does every step.
        let mut worker = Worker::sandboxed(image.trust.timeout)?;
        image.require_writable_format_in(&mut worker)?;
        let file = open_locked(&image.file, Access::Write)?;
        let fit = || room::add_with(&mut worker, &file, !image.is_raw());
        let added = file.metadata()?.is_file().then(fit);
        let added = added.transpose().with_context(|| image.name())?;
        // It must forget the disks of those steps, or it would find each logical volume twice.
        let emptied = worker.close_disks();
        interrupt::catch();
        let opened = emptied.and_then(|()| image.open_in(worker, file.try_clone()?, Access::Write));
        let (outcome, worker) = match opened {
            Ok(mut opened) => (self.change(&mut opened, work), Some(opened.worker)),
            Err(error) => (Err(error), None),
        };
        interrupt::heed();
        // After a failure the worker may still be writing, and dropping it ends that.
        let worker = worker.filter(|_| outcome.is_ok());
        let removed = added.map_or(Ok(None), |added| added.remove_with(worker, &file));
        let synced = removed.and_then(|_| Ok(file.sync_all()?));
        outcome.and_then(|value| synced.map(|()| value))
    }

    /// Mounts, runs `work`, and unmounts.
    fn change<T>(
        &self,
        opened: &mut Opened,
        work: impl FnOnce(&mut Opened) -> Result<T>,
    ) -> Result<T> {
        let outcome = (self.mount(opened, Access::Write)).and_then(|()| work(opened));
        let closed = opened.worker.close_disks();
        match (outcome, closed.with_context(|| self.image.name())) {
            (Err(error), Err(unclosed)) => bail!("{error:#}; and then {unclosed:#}"),
            (outcome, closed) => closed.and(outcome),
        }
    }

    fn mount(&self, opened: &mut Opened, access: Access) -> Result<()> {
        let volume = protocol::Volume {
            partition: self.partition,
            logical: self.logical.clone(),
            writable: access == Access::Write,
            no_recovery: self.norecovery,
        };
        mount(opened, &volume).with_context(|| self.image.name())
    }
}

/// Has the worker mount the image's filesystem.
pub(super) fn mount(opened: &mut Opened, volume: &protocol::Volume) -> Result<()> {
    match opened.ask(|source| Request::Mount(source, volume.clone()))? {
        Reply::Done => Ok(()),
        _ => Err(out_of_turn()),
    }
}
