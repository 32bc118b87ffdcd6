//! Finding an operating system on a device, and mounting it as it would mount itself.

use alloc::{
    boxed::Box,
    format,
    string::{String, ToString},
    vec,
    vec::Vec,
};

use quod_fs::{FileSystem, FileType, driver::Identity};
use quod_runtime::Boxed;

use crate::{
    choice::{Candidates, is_plain},
    error::{About, Error, Result},
    fstab::{self, Entry, Source},
    mount::MountOptions,
    node::{Mode, Purpose},
    path::{display, join},
    state::{Last, Mount, Storage},
    survey::Part,
};

/// A root filesystem has at least one of these files.
const MARKS: [&str; 2] = [FSTAB, "/etc/os-release"];
const FSTAB: &str = "/etc/fstab";
const SEVERAL: &str = "several operating systems, so name a root";
const MAX_FSTAB_BYTES: u64 = 64 << 10;
/// The most root filesystems whose fstabs are kept in memory to be compared.
const MAX_ROOTS: usize = 8;
/// How many directories under a mount point are searched for a file that the mount would hide.
const MAX_SEARCHED: usize = 64;

/// A filesystem on the device, and what it can be named by.
struct Known<'a> {
    part: &'a Part,
    identity: Identity,
    /// Its `/etc/fstab`, which may be empty, if it looks like a root.
    fstab: Option<Vec<u8>>,
}

impl Known<'_> {
    fn entries(&self) -> impl Iterator<Item = Entry> {
        fstab::entries(self.fstab.as_deref().unwrap_or_default())
    }

    /// Whether `source`, in the fstab of `root`, names this filesystem.
    fn is(&self, source: &Source, root: &Self) -> bool {
        let part = self.part;
        match source {
            Source::Uuid(uuid) => self.identity.uuid.eq_ignore_ascii_case(uuid),
            Source::Label(label) => self.identity.label == *label,
            Source::PartId(id) => part.id.eq_ignore_ascii_case(id),
            Source::PartLabel(label) => part.label == *label,
            Source::Volume(name) => part.volume.as_ref() == Some(name),
            // `/dev/vda3` is on this disk only if the line for `/` calls this disk `/dev/vda` too.
            Source::Numbered(disk, number) => {
                let own = root
                    .part
                    .number
                    .map(|own| Source::Numbered(disk.clone(), own));
                let names_root =
                    |it: Entry| it.directory == b"/" && Some(&it.source) == own.as_ref();
                part.number == Some(*number) && root.entries().any(names_root)
            }
            Source::Other => false,
        }
    }
}

/// The roots among `known`, without backups. A backup has an fstab too, but that does not name the
/// backup as the root. Instead it names another root, or another root's fstab mounts the backup.
fn roots<'a>(known: &[Known<'a>]) -> Vec<&'a Part> {
    let all = || known.iter().filter(|it| it.fstab.is_some());
    let names = |root: &Known<'_>, other: &Known<'_>, as_root: bool| {
        let mut entries = root
            .entries()
            .filter(|it| (it.directory == b"/") == as_root);
        entries.any(|entry| other.is(&entry.source, root))
    };
    let is_copy = |it: &Known<'_>| {
        !names(it, it, true) && all().any(|other| names(it, other, true) || names(other, it, false))
    };
    let has_real = all().any(|it| !is_copy(it));
    let real = all().filter(|it| !has_real || !is_copy(it));
    real.map(|it| it.part).collect()
}

/// A system that is being mounted.
struct System<'a> {
    storage: &'a Storage,
    options: &'a MountOptions,
    candidates: &'a Candidates,
    known: Vec<Known<'a>>,
    /// Why a filesystem could not be looked into, if one could not.
    failure: Option<Error>,
    notes: Vec<String>,
}

impl Storage {
    /// Mounts the system among `candidates` at `directory`, or else one filesystem.
    pub(crate) fn mount_system<'a>(
        &'a self,
        candidates: &'a Candidates,
        directory: String,
        options: &'a MountOptions,
    ) -> Boxed<'a, Result<Mount>> {
        self.0.link_follower.set(Some(Self::follow_links));
        let system = System {
            storage: self,
            options,
            candidates,
            known: Vec::new(),
            failure: None,
            notes: Vec::new(),
        };
        Box::pin(system.mount(directory))
    }
}

impl<'a> System<'a> {
    async fn mount(mut self, directory: String) -> Result<Mount> {
        let (chosen, root) = self.mount_root(directory).await?;
        let mut more = Vec::new();
        if let Some(table) = self.known.iter().find(|it| it.part.name == chosen.name) {
            let mut entries = Vec::from_iter(table.entries().filter(|it| it.directory != b"/"));
            // A directory sorts before those inside it.
            entries.sort_by(|a, b| a.directory.cmp(&b.directory));
            for entry in entries {
                match self.add(&entry, table, &root).await {
                    Ok((part, added)) => {
                        (self.notes).push(format!("mounted {part} on {}", added.directory()));
                        self.notes.extend_from_slice(added.notes());
                        more.push(part);
                    }
                    Err(reason) => {
                        let (source, directory) = (entry.spelling, display(&entry.directory));
                        let note = format!("not mounting {source:?} on {directory:?}: {reason}");
                        self.notes.push(note);
                    }
                }
            }
        }
        let passed_over = self.candidates.notes(chosen, &more);
        Ok(root.with_notes(self.notes).with_notes(passed_over))
    }

    /// Mounts the root, or else the usual choice, having looked into every filesystem.
    async fn mount_root(&mut self, directory: String) -> Result<(&'a Part, Mount)> {
        let Self {
            storage,
            options,
            candidates,
            ..
        } = *self;
        let mount =
            |part| storage.mount_at(part, directory.clone(), options, Some(directory.clone()));
        let file_systems = || candidates.parts.iter().filter(|it| it.is_file_system());
        // A lone filesystem is the root, so it need not be mounted once more just for a look.
        if let (Ok(only), ..=1) = (candidates.choose(false), file_systems().count()) {
            let root = mount(only).await?;
            self.look_into(only, Some(root.file_system())).await?;
            return Ok((only, root));
        }
        for part in file_systems() {
            self.look_into(part, None).await?;
        }
        let chosen = match roots(&self.known)[..] {
            [] => match (candidates.choose(options.largest)?, self.failure.take()) {
                // The unreadable filesystem may be the root, and the largest only its `/home`.
                (largest, Some(error)) if !self.was_chosen_before(largest) => {
                    return Err(candidates.failure(error));
                }
                (largest, _) => largest,
            },
            [root] => root,
            _ => return Err(candidates.refusal(SEVERAL)),
        };
        let root = mount(chosen).await;
        Ok((chosen, root.map_err(|error| candidates.failure(error))?))
    }

    /// Makes `part` known. Unless it is `mounted` already, it is mounted for a moment, read-only.
    async fn look_into(&mut self, part: &'a Part, mounted: Option<&FileSystem>) -> Result {
        let read = async |files: &FileSystem| (files.identity().await, read_fstab(files).await);
        let looked = async {
            if let Some(files) = mounted {
                return Ok(read(files).await);
            }
            let storage = self.storage;
            let node = storage.resolve(&part.name, &[]).await?;
            let _claim = storage.claim(&node, Mode::Shared, Purpose::Device).await?;
            let options = storage.fs_options(self.options).read_only(true);
            let files = FileSystem::mount(&node.disk, &options).await;
            let files = files.about(&part.name)?;
            let found = read(&files).await;
            files.unmount().await.about(&part.name).map(|()| found)
        };
        let (identity, fstab) = match looked.await {
            Ok((identity, fstab)) => (
                identity.ok(),
                fstab.about(&format!("{}: {FSTAB}", part.name)),
            ),
            Err(error) => (None, Err(error)),
        };
        let fstab = fstab.unwrap_or_else(|error| {
            self.notes.push(format!("could not look into {error}"));
            self.failure = Some(error);
            None
        });
        self.known.push(Known {
            part,
            identity: identity.unwrap_or_default(),
            fstab,
        });
        match self.known.iter().filter(|it| it.fstab.is_some()).count() {
            ..=MAX_ROOTS => Ok(()),
            _ => Err(self.candidates.refusal(SEVERAL)),
        }
    }

    /// Mounts under `root` what `entry` of its `table` names, or says why not.
    async fn add(
        &self,
        entry: &Entry,
        table: &Known<'_>,
        root: &Mount,
    ) -> core::result::Result<(&'a Part, Mount), String> {
        let mut meant = self.known.iter().filter(|it| it.is(&entry.source, table));
        let part = match (meant.next(), meant.next()) {
            (Some(only), None) => only.part,
            (Some(_), Some(_)) => return Err("several filesystems have that name".into()),
            (None, _) => return Err(why_missing(&entry.source, &self.candidates.parts)),
        };
        let (storage, text) = (self.storage, |error: Error| error.to_string());
        let path = join(root.directory().as_bytes(), &entry.directory);
        let path = storage
            .follow_links(root.directory(), &path, Last::Target)
            .await;
        let directory = String::from_utf8(path.map_err(text)?).ok();
        let directory = directory.filter(|name| !name.contains(char::is_control));
        let directory = directory.ok_or("the directory's name is not plain text")?;
        let (under, inner) = storage.locate_bytes(directory.as_bytes()).map_err(text)?;
        // The directory must exist, as in Linux, or a walk of the tree would miss the mount.
        let covered = under.file_system().metadata(&inner).await;
        if !covered.is_ok_and(|found| found.is_dir()) {
            return Err("there is no such directory".into());
        }
        if self.was_chosen_before(table.part)
            && under.device == root.device
            && holds_files(root.file_system(), inner).await
        {
            return Err(format!(
                "it would hide files of the root; name {} to see it",
                part.name
            ));
        }
        let mounted = storage.mount_at(part, directory, self.options, root.system.clone());
        Ok((part, mounted.await.map_err(text)?))
    }

    /// Whether `root` is the largest ext or FAT partition, which is what releases without fstab
    /// support mount. For compatibility, a path that names a file there must name the same file
    /// here.
    fn was_chosen_before(&self, root: &Part) -> bool {
        let mut plain = self.candidates.parts.iter().filter(|part| is_plain(part));
        self.options.largest && is_plain(root) && plain.all(|part| part.size <= root.size)
    }
}

/// Why no filesystem among `parts` is `source`.
fn why_missing(source: &Source, parts: &[Part]) -> String {
    let named = parts.iter().find(|part| match source {
        Source::PartId(id) => part.id.eq_ignore_ascii_case(id),
        Source::Volume(name) => part.volume.as_ref() == Some(name),
        _ => false,
    });
    match (named, source) {
        (Some(part), _) => format!("that is {part}"),
        (_, Source::Numbered(..) | Source::Other) => {
            "that name does not say which device it is".into()
        }
        _ => "no filesystem that Quod reads on this disk has that name".into(),
    }
}

/// The content of `/etc/fstab` in `files`, or `None` if `files` is not a root filesystem.
async fn read_fstab(files: &FileSystem) -> quod_fs::Result<Option<Vec<u8>>> {
    let mut is_root = false;
    for mark in MARKS {
        is_root = is_root || files.symlink_metadata(mark).await.is_ok();
    }
    if !is_root {
        return Ok(None);
    }
    match files.metadata(FSTAB).await {
        Ok(found) if found.len > MAX_FSTAB_BYTES => Err(quod_fs::Error::FileTooLarge),
        Ok(found) if found.file_type == FileType::File => files.read(FSTAB).await.map(Some),
        Ok(_) | Err(quod_fs::Error::NotFound) => Ok(Some(Vec::new())),
        Err(error) => Err(error),
    }
}

/// Whether there is more than empty directories under the directory `top`.
async fn holds_files(files: &FileSystem, top: Vec<u8>) -> bool {
    let (mut pending, mut seen) = (vec![top], 0);
    while let Some(directory) = pending.pop() {
        let Ok(mut entries) = files.read_dir(&directory).await else {
            continue;
        };
        while let Ok(Some(entry)) = entries.next().await {
            seen += 1;
            if !entry.metadata.is_dir() || seen > MAX_SEARCHED {
                return true;
            }
            pending.push(join(&directory, entry.name_bytes()));
        }
    }
    false
}
