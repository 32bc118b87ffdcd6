//! The mount table, and finding the filesystem on a device.

use alloc::{
    boxed::Box,
    format,
    rc::{Rc, Weak},
    string::String,
    vec::Vec,
};

use quod_fs::{FileSystem, Kind, Made, MkfsOptions, Mounter, NewFileSystem};
use quod_runtime::Boxed;

use crate::{
    backing::BackingChoice,
    choice::Choice,
    device::Access,
    error::{About, Error, Result},
    node::{Mode, Node, Purpose},
    path::normalize_text,
    state::{Mount, Mounted, Storage},
};

/// How [`Storage::mount_with`] finds and mounts a filesystem.
#[derive(Clone, Debug)]
#[must_use]
pub struct MountOptions {
    access: Access,
    backing: BackingChoice,
    largest: bool,
    no_recovery: bool,
    partition: Option<u32>,
    raw: bool,
    driver: Option<Mounter>,
}

impl MountOptions {
    /// As [`Storage::mount`] does it.
    pub fn new(access: Access) -> Self {
        Self {
            access,
            backing: BackingChoice::Stored,
            largest: false,
            no_recovery: false,
            partition: None,
            raw: false,
            driver: None,
        }
    }

    /// Where the backing disk comes from, as for [`Storage::open_contents_with`].
    pub fn backing(self, backing: BackingChoice) -> Self {
        Self { backing, ..self }
    }

    /// Whether to take the largest of several filesystems, which are otherwise refused.
    pub fn largest(self, largest: bool) -> Self {
        Self { largest, ..self }
    }

    /// Whether to leave out the log of XFS, as [`quod_fs::Options::no_recovery`] does. The warning
    /// is then among the [notes](Mount::notes).
    pub fn no_recovery(self, no_recovery: bool) -> Self {
        Self {
            no_recovery,
            ..self
        }
    }

    /// The number of the partition to mount, if that is not to be chosen.
    pub fn partition(self, partition: Option<u32>) -> Self {
        Self { partition, ..self }
    }

    /// Mounts with a driver of the appliance's own. It gets the whole device, or the partition
    /// that is named.
    pub fn driver(self, mounter: Mounter) -> Self {
        let driver = Some(mounter);
        Self { driver, ..self }
    }

    /// Whether to take the device as it is, even if it starts as an image does.
    pub fn raw(self, raw: bool) -> Self {
        Self { raw, ..self }
    }
}

impl Storage {
    /// Mounts the filesystem on `device` at `directory`, which can be any path.
    ///
    /// It looks through an image, and through a partition table with one filesystem in it, unless
    /// a larger partition holds something that Quod cannot read. What it passes over is logged. A
    /// device or filesystem that cannot be written is mounted read-only whatever `access` says:
    /// [`FileSystem::read_only`] tells why.
    pub async fn mount(&self, device: &str, directory: &str, access: Access) -> Result<Mount> {
        let options = MountOptions::new(access);
        let mount = self.mount_with(device, directory, &options).await?;
        for note in mount.notes() {
            log::warn!("{note}");
        }
        Ok(mount)
    }

    /// [`mount`](Self::mount) with options. It leaves [`Mount::notes`] for the caller to show.
    pub async fn mount_with(
        &self,
        device: &str,
        directory: &str,
        options: &MountOptions,
    ) -> Result<Mount> {
        let directory = normalize_text(directory)?;
        self.ensure_vacant(&directory)?;
        let mut node = match options.raw {
            true => self.resolve(device, &[]).await?,
            false => self.contents_of(device, &options.backing).await?,
        };
        if let Some(number) = options.partition {
            node = self.partition(&node, number).await?;
        }
        let choice = match options.driver {
            Some(_) => Choice {
                node,
                notes: Vec::new(),
            },
            None => Box::pin(self.choose_file_system(node, options.largest)).await?,
        };

        // Replaying a journal cannot be stopped, so the claim must outlive a dropped caller.
        let (storage, caller) = (self.clone(), Rc::new(()));
        let (wanted, options) = (Rc::downgrade(&caller), options.clone());
        let mount = async move {
            storage
                .mount_node(choice, directory, &options, &wanted)
                .await
        };
        self.0.runtime.spawn(mount).await
    }

    async fn mount_node(
        &self,
        Choice { node, mut notes }: Choice,
        directory: String,
        options: &MountOptions,
        caller: &Weak<()>,
    ) -> Result<Mount> {
        let (access, no_recovery) = (options.access, options.no_recovery);
        let _busy = node.busy.lock().await;
        let (purpose, written_raw) = (Purpose::Mount(directory.clone()), node.written.get());
        let claim = if access == Access::Write && node.may_be_written() {
            self.claim_for_writing(&node, purpose).await?
        } else {
            self.claim(&node, Mode::Shared, purpose).await?
        };
        if written_raw {
            // From here on a sync goes through the mount, which flushes only if it has changes of
            // its own. So earlier raw writes are flushed now.
            node.disk.flush().await.about(&node.name)?;
        }
        let driver = options.driver.clone();
        let mut options = self.0.fs_options.clone().read_only(access == Access::Read);
        if let Some(driver) = driver {
            options = options.driver(driver);
        }
        let mounted = FileSystem::mount(&node.disk, &options.no_recovery(no_recovery)).await;
        let file_system = match mounted {
            Ok(file_system) => file_system,
            Err(error) => return Err(Box::pin(self.explain_refusal(&node, error)).await),
        };
        let still_wanted = match caller.strong_count() {
            0 => Err(Error::Gone(directory.clone())),
            // Another task may have taken the directory meanwhile.
            _ => self.ensure_vacant(&directory),
        };
        if let Err(error) = still_wanted {
            file_system.unmount().await.about(&node.name)?;
            return Err(error);
        }
        notes.extend(
            file_system
                .warning()
                .map(|text| format!("{}: {text}", node.name)),
        );
        let mount = Mount {
            directory: directory.clone(),
            device: node.name.clone(),
            file_system,
            notes: notes.into(),
        };
        let entry = Mounted {
            mount: mount.clone(),
            claim,
        };
        self.0.mounts.borrow_mut().insert(&directory, entry);
        Ok(mount)
    }

    /// Syncs and unmounts the filesystem at `directory`. Its open files fail from then on.
    ///
    /// It is unmounted even if the sync fails.
    pub async fn unmount(&self, directory: &str) -> Result {
        let directory = normalize_text(directory)?;
        let node = self
            .0
            .mounts
            .borrow()
            .get(&directory)
            .map(|entry| entry.claim.node.clone());
        let node = node.ok_or_else(|| self.not_mounted(directory))?;
        let storage = self.clone();
        self.run_to_completion(async move {
            let _busy = node.busy.lock().await;
            storage.unmount_node(&node).await
        })
        .await
    }

    /// Every mount, in the order of their directories.
    pub fn mounts(&self) -> Vec<Mount> {
        let mounts = self.0.mounts.borrow();
        mounts
            .iter()
            .map(|(_, entry)| entry.mount.clone())
            .collect()
    }

    /// [`mkfs`](Self::mkfs) without a label.
    pub async fn make_file_system(&self, device: &str, kind: NewFileSystem) -> Result<Kind> {
        Ok(self.mkfs(device, &MkfsOptions::new(kind)).await?.kind)
    }

    /// Writes a new, empty filesystem over whatever is on `device`, which must not be in use.
    ///
    /// Dropping the future does not stop the work, and the device stays in use until it ends.
    pub async fn mkfs(&self, device: &str, what: &MkfsOptions) -> Result<Made> {
        let node = self.resolve(device, &[]).await?;
        let claim = self
            .claim_for_writing(&node, Purpose::NewFileSystem)
            .await?;
        let (what, now) = (what.clone(), self.0.fs_options.now());
        let make = async move {
            // Holding this lock makes a close of the disk wait until the filesystem is complete.
            let _busy = node.busy.lock().await;
            node.ensure_present()?;
            let made = what.make(&node.disk, now).await;
            drop(claim);
            made.about(&node.name)
        };
        self.run_to_completion(make).await
    }

    /// Unmounts whatever is mounted from `node`, whose lock the caller holds.
    #[inline(never)]
    pub(crate) fn unmount_node<'a>(&'a self, node: &'a Node) -> Boxed<'a, Result> {
        Box::pin(async move {
            let Some(mount) = self.mounts().into_iter().find(|m| m.device == node.name) else {
                return Ok(());
            };
            let unmounted = mount.file_system.unmount().await;
            self.0.mounts.borrow_mut().remove(&mount.directory);
            match unmounted {
                // An earlier call was dropped after it had done the work.
                Err(quod_fs::Error::Unmounted) => Ok(()),
                outcome => self.remember_loss(outcome.about(&mount.directory)),
            }
        })
    }

    fn ensure_vacant(&self, directory: &str) -> Result {
        if self.0.mounts.borrow().get(directory).is_some() {
            return Err(Error::MountPoint(directory.into()));
        }
        Ok(())
    }
}
