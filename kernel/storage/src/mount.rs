//! The mount table, and finding the filesystem on a device.

use alloc::{
    boxed::Box,
    format,
    rc::{Rc, Weak},
    string::{String, ToString},
    vec::Vec,
};

use quod_fs::{Contents, FileSystem, Kind, Made, MkfsOptions, Mounter, NewFileSystem};
use quod_runtime::Boxed;

use crate::{
    backing::BackingChoice,
    choice::Candidates,
    device::Access,
    error::{About, Error, Result},
    lost_writes::Outcome,
    name::volume_of,
    node::{Mode, Node, Purpose},
    path::normalize_text,
    state::{Mount, Mounted, Storage},
    survey::Part,
};

/// How [`Storage::mount_with`] finds and mounts a filesystem.
#[derive(Clone, Debug)]
#[must_use]
pub struct MountOptions {
    access: Access,
    backing: BackingChoice,
    pub(crate) largest: bool,
    no_recovery: bool,
    partition: Option<u32>,
    volume: Option<String>,
    raw: bool,
    driver: Option<Mounter>,
    /// The code is reached only through this, so a program that never asks for it is smaller.
    system: Option<SystemMounter>,
}

type SystemMounter =
    for<'a> fn(&'a Storage, &'a Candidates, String, &'a MountOptions) -> Boxed<'a, Result<Mount>>;

impl MountOptions {
    /// As [`Storage::mount`] does it.
    pub fn new(access: Access) -> Self {
        Self {
            access,
            backing: BackingChoice::Stored,
            largest: false,
            no_recovery: false,
            partition: None,
            volume: None,
            raw: false,
            driver: None,
            system: None,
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

    /// Whether to leave out a journal or log, as [`quod_fs::Options::no_recovery`] does. The warning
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

    /// The logical volume on the device to mount, as `rl-root`, `rl/root` or a path in `/dev`.
    pub fn volume(self, volume: Option<String>) -> Self {
        Self { volume, ..self }
    }

    /// Whether to look for an operating system's root, and mount under it what its `/etc/fstab`
    /// names on the same device. Symbolic links lead from one of these mounts to another, and
    /// unmounting the root unmounts them all.
    ///
    /// Two systems are refused. With none, or with a partition or volume given, one filesystem is
    /// mounted as usual.
    pub fn system(self, system: bool) -> Self {
        let system = system.then_some::<SystemMounter>(Storage::mount_system);
        Self { system, ..self }
    }

    /// Whether to take the device as it is, even if it starts as an image does.
    pub fn raw(self, raw: bool) -> Self {
        Self { raw, ..self }
    }

    fn names_one(&self) -> bool {
        self.partition.is_some() || self.volume.is_some()
    }
}

impl Storage {
    /// Mounts the filesystem on `device` at `directory`, which can be any path.
    ///
    /// It looks through an image, and through partitions and volumes with one filesystem in them,
    /// unless a larger one holds something that Quod cannot read. What it passes over is logged. A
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
        self.choose_and_mount(device, directory, options).await
    }

    #[inline(never)]
    fn choose_and_mount<'a>(
        &'a self,
        device: &'a str,
        directory: &'a str,
        options: &'a MountOptions,
    ) -> Boxed<'a, Result<Mount>> {
        Box::pin(async move {
            let directory = normalize_text(directory)?;
            self.ensure_vacant(&directory)?;
            let mut node = match options.raw {
                true => self.resolve(device, &[]).await?,
                false => self.contents_of(device, &options.backing).await?,
            };
            if let Some(number) = options.partition {
                node = self.partition(&node, number).await?;
            }
            if let Some(name) = &options.volume {
                let volume = volume_of(name).or_else(|| volume_of(&format!("/dev/{name}")));
                let volume = volume.as_ref().unwrap_or(name);
                node = self.volume(Some(node), volume, &[]).await?;
            }
            let candidates = match options.driver {
                Some(_) => Candidates::only(&node, Contents::Unknown),
                None => self.candidates(&node).await?,
            };
            if let Some(mount_system) = options.system.filter(|_| !options.names_one()) {
                return mount_system(self, &candidates, directory, options).await;
            }
            let chosen = candidates.choose(options.largest)?;
            let mount = self.mount_at(chosen, directory, options, None).await;
            let mount = mount.map_err(|error| candidates.failure(error))?;
            Ok(mount.with_notes(candidates.notes(chosen, &[])))
        })
    }

    /// Mounts the filesystem that is directly on `part`, perhaps as a part of a `system`.
    #[inline(never)]
    pub(crate) fn mount_at<'a>(
        &'a self,
        part: &'a Part,
        directory: String,
        options: &'a MountOptions,
        system: Option<String>,
    ) -> Boxed<'a, Result<Mount>> {
        Box::pin(async move {
            let node = self.resolve(&part.name, &[]).await?;
            // Replaying a journal cannot be stopped, so the claim must outlive a dropped caller.
            let (storage, options, caller) = (self.clone(), options.clone(), Rc::new(()));
            let wanted = Rc::downgrade(&caller);
            let mount = async move {
                let mount = storage.mount_node(&node, directory, &options, system, &wanted);
                mount.await
            };
            self.0.runtime.spawn(mount).await
        })
    }

    /// What a filesystem is mounted with.
    pub(crate) fn fs_options(&self, options: &MountOptions) -> quod_fs::Options {
        let all = (self.0.fs_options.clone())
            .read_only(options.access == Access::Read)
            .no_recovery(options.no_recovery);
        match options.driver.clone() {
            Some(driver) => all.driver(driver),
            None => all,
        }
    }

    async fn mount_node(
        &self,
        node: &Rc<Node>,
        directory: String,
        options: &MountOptions,
        system: Option<String>,
        caller: &Weak<()>,
    ) -> Result<Mount> {
        let access = options.access;
        let _busy = node.busy.lock().await;
        let (purpose, written_raw) = (Purpose::Mount(directory.clone()), node.written.get());
        let claim = if access == Access::Write && node.may_be_written() {
            self.claim_for_writing(node, purpose).await?
        } else {
            self.claim(node, Mode::Shared, purpose).await?
        };
        if written_raw {
            // From here on a sync goes through the mount, which flushes only if it has changes of
            // its own. So earlier raw writes are flushed now.
            node.disk.flush().await.about(&node.name)?;
        }
        let mounted = FileSystem::mount(&node.disk, &self.fs_options(options)).await;
        let file_system = match mounted {
            Ok(file_system) => file_system,
            Err(error) => return Err(Box::pin(self.explain_refusal(node, error)).await),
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
        let warning = (file_system.warning()).map(|text| format!("{}: {text}", node.name));
        let mount = Mount {
            directory: directory.as_str().into(),
            device: node.name.as_str().into(),
            file_system,
            notes: Rc::default(),
            system,
        };
        let entry = Mounted {
            mount: mount.clone(),
            claim,
        };
        self.0.mounts.borrow_mut().insert(&directory, entry);
        let is_refused = access == Access::Write && node.protection().is_some();
        let refusal = is_refused.then(|| node.write_refusal().to_string());
        Ok(mount.with_notes(warning.into_iter().chain(refusal).collect()))
    }

    /// Syncs and unmounts the filesystem at `directory`. Its open files fail from then on.
    ///
    /// It is refused while one of its files is in use as a device. It is unmounted even if the sync
    /// fails.
    pub async fn unmount(&self, directory: &str) -> Result {
        let directory = normalize_text(directory)?;
        let is_meant = |mount: &Mount| {
            mount.directory() == directory || mount.system.as_ref() == Some(&directory)
        };
        let nodes: Vec<_> = (self.0.mounts.borrow().iter().rev())
            .filter(|(_, entry)| is_meant(&entry.mount))
            .map(|(_, entry)| entry.claim.node.clone())
            .collect();
        if nodes.is_empty() {
            return Err(self.not_mounted(directory));
        }
        let storage = self.clone();
        self.run_to_completion(async move {
            for node in &nodes {
                storage.close_files_on(node).await?;
            }
            let mut outcome = Outcome::new(&storage, Ok(()));
            for node in nodes {
                let _busy = node.busy.lock().await;
                outcome.add(storage.unmount_node(&node).await);
            }
            outcome.take()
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
    #[deprecated(note = "use `mkfs`")]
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
            let Some(mount) = self.mounts().into_iter().find(|m| m.device() == node.name) else {
                return Ok(());
            };
            let unmounted = mount.file_system.unmount().await;
            self.0.mounts.borrow_mut().remove(&mount.directory);
            match unmounted {
                // An earlier call was dropped after it had done the work.
                Err(quod_fs::Error::Unmounted) => Ok(()),
                outcome => self.remember_loss(outcome.about(mount.directory())),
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
