//! `quod disk create`.

use std::fs::{File, Metadata};
use std::io::{Seek, SeekFrom};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use quod_worker::protocol::{NewQed, Reply, Request};

use super::file::open_locked;
use super::folder::{self, FileSystem};
use super::lock::Access;
use super::naming;
use super::opened::{DISK, Format, Image, Opened, Trust};
use super::qed::{MAX_DEFAULT_ROOM, size_with_room};
use super::size::Size;
use super::worker::{Worker, out_of_turn};
use crate::draft::Draft;

/// What the worker that converts an image calls the new one.
const NEW: &str = "new";

/// An image to make.
#[derive(clap::Args, Clone, Debug, Default)]
pub struct Create {
    /// The image to make
    pub file: PathBuf,
    /// A folder whose files it is to hold, or a raw, QED, qcow2 or VHD image to convert
    #[arg(long, value_name = "PATH")]
    pub from: Option<PathBuf>,
    /// The size that the guest sees, such as 2G [default: by what --from or --backing needs]
    #[arg(long, required_unless_present_any = ["from", "backing"])]
    pub size: Option<Size>,
    /// The filesystem for a folder [default: fat]
    #[arg(long, requires = "from")]
    pub fs: Option<FileSystem>,
    /// The cluster size [default: 64k]
    #[arg(long, value_name = "SIZE")]
    pub cluster: Option<Size>,
    /// The name to store for a backing disk: a file, as seen from the new image's folder, or a
    /// guest's disk such as xvdb. With --from, the backing file of the image to convert
    #[arg(long, value_name = "NAME")]
    pub backing: Option<String>,
    /// Record that the backing disk is raw, whatever it holds
    #[arg(long, requires = "backing", conflicts_with = "from")]
    pub backing_raw: bool,
    /// Replace the file if it exists
    #[arg(long)]
    pub force: bool,
}

/// What a new image is to hold.
enum Content<'a> {
    Nothing,
    Folder(&'a Path),
    /// An image, and the size of its content.
    Image(Box<Opened>, u64),
}

/// A file that a new image is to replace. It stays locked meanwhile.
pub(super) struct Replaced {
    pub metadata: Metadata,
    _lock: File,
}

impl Replaced {
    /// What is at `path`, if anything. It is refused without `force`.
    pub fn at(path: &Path, force: bool) -> Result<Option<Self>> {
        let (name, Ok(metadata)) = (path.display(), path.symlink_metadata()) else {
            return Ok(None);
        };
        ensure!(force, "{name} exists; --force replaces it");
        ensure!(metadata.is_file(), "{name} is not a regular file");
        let _lock = open_locked(path, Access::Write)?;
        Ok(Some(Self { metadata, _lock }))
    }
}

impl Create {
    /// Makes the image. The file appears whole or not at all.
    pub fn run(&self) -> Result<()> {
        self.run_with(&Trust::default())
    }

    /// `trust` is for the image that is converted, or that is to be the backing file.
    pub(super) fn run_with(&self, trust: &Trust) -> Result<()> {
        let replaced = Replaced::at(&self.file, self.force)?;
        let metadata = replaced.as_ref().map(|replaced| &replaced.metadata);
        (self.content(trust))
            .and_then(|content| self.build(content, metadata, trust))
            .and_then(|draft| draft.publish(self.force))
            .with_context(|| format!("cannot create {}", self.file.display()))?;
        naming::warn_if_misnamed(&self.file, "qed");
        Ok(())
    }

    /// A draft of `file` that holds the `size` bytes of `source`.
    pub(super) fn copy_of(
        source: Opened,
        size: u64,
        file: &Path,
        replaced: Option<&Metadata>,
    ) -> Result<Draft> {
        let create = Self {
            file: file.to_owned(),
            ..Self::default()
        };
        create.build(
            Content::Image(Box::new(source), size),
            replaced,
            &Trust::default(),
        )
    }

    fn build(&self, content: Content, replaced: Option<&Metadata>, trust: &Trust) -> Result<Draft> {
        let backing = self.backing.as_deref().filter(|_| self.from.is_none());
        let backing = backing.map(|name| self.backing(name, trust));
        let (backing, backing_size) = backing.transpose()?.unzip();
        let needed = match &content {
            Content::Nothing => backing_size.unwrap_or(0),
            Content::Folder(folder) => folder::size_for(folder)?,
            Content::Image(_, size) => *size,
        };
        let size = self.size.map_or(needed, |size| size.0);
        if let Content::Image(..) = content {
            ensure!(size >= needed, "its content needs --size {needed} or more");
        }

        let image = NewQed {
            size,
            cluster_size: self.cluster.map(|Size(bytes)| bytes),
            backing,
        };
        let header = image
            .options()
            .header()
            .map_err(|error| anyhow!("{error}"))?;
        let draft = Draft::beside(&self.file)?;
        replaced.map_or(Ok(()), |replaced| draft.resemble(replaced))?;
        let filled = match content {
            Content::Nothing => 0,
            _ => needed.min(MAX_DEFAULT_ROOM),
        };
        let length = size_with_room(header.fully_allocated_size(), header.empty_size() + filled);
        (draft.file()).set_len(length.next_multiple_of(header.cluster_size()))?;

        let (worker, file) = (Worker::sandboxed(None)?, draft.file().try_clone()?);
        let mut opened = Image::at(&draft.path()).open_in(worker, file, Access::Write)?;
        let disk = DISK.to_owned();
        opened.worker.run(&Request::CreateQed { disk, image })?;
        match content {
            Content::Nothing => opened.worker.close()?,
            Content::Folder(folder) => {
                let (name, size) = (folder.display(), Size(size));
                folder::fill(&mut opened, folder, self.fs.unwrap_or_default())
                    .with_context(|| format!("cannot put {name} on a disk of {size}"))?;
                opened.worker.close()?;
            }
            Content::Image(mut source, _) => {
                source.worker.attach(NEW, draft.file(), Access::Write)?;
                let to = || NEW.to_owned();
                let Reply::Done = source.ask(|from| Request::Convert { from, to: to() })? else {
                    return Err(out_of_turn());
                };
                source.worker.close()?;
                opened.require_alone(Format::Qed)?;
            }
        }
        Ok(draft)
    }

    fn content(&self, trust: &Trust) -> Result<Content<'_>> {
        let from = match &self.from {
            None => return Ok(Content::Nothing),
            Some(folder) if folder.is_dir() => {
                ensure!(
                    self.backing.is_none() && trust.format.is_none(),
                    "--backing and --format are for an image, and {} is a folder",
                    folder.display()
                );
                return Ok(Content::Folder(folder));
            }
            Some(file) => file,
        };
        let name = from.display();
        ensure!(
            self.fs.is_none(),
            "--fs is for a folder, and {name} is not one"
        );
        let image = Image {
            file: from.clone(),
            bases: Vec::from_iter(self.backing.as_ref().map(PathBuf::from)),
            trust: trust.clone(),
        };
        let (source, size) = naming::open_to_convert(&image, "--format")?;
        Ok(Content::Image(Box::new(source), size))
    }

    /// The name of the backing disk and whether it is raw, and that disk's size. With `--size`, it
    /// need not be a file that is here.
    fn backing(&self, name: &str, trust: &Trust) -> Result<((String, bool), u64)> {
        let path = self.file.with_file_name(name);
        let base = Image {
            trust: trust.clone(),
            ..Image::at(&path)
        };
        let is_raw = self.backing_raw || base.is_raw();
        let inspect = || -> Result<(bool, u64)> {
            let length = open_locked(&path, Access::Read)?.seek(SeekFrom::End(0))?;
            let header = (!is_raw).then(|| base.read()?.header());
            Ok(match header.transpose()?.flatten() {
                // A fixed VHD starts as its content does, so QEMU too takes it for raw.
                Some(header) => (header.is_fixed, header.size),
                None => (true, length.next_multiple_of(512)),
            })
        };
        let real = |path: &Path| path.canonicalize().ok();
        ensure!(
            !self.file.exists() || real(&path) != real(&self.file),
            "an image cannot be its own backing file"
        );
        // Later commands will trust the new overlay, and so would follow any backing name that is
        // stored in its untrusted base.
        if trust.untrusted && !is_raw {
            let stored = base.read()?.header()?.and_then(|header| header.backing);
            if let Some(stored) = stored {
                bail!(
                    "{name} is untrusted, and names the backing file {:?}",
                    stored.name
                );
            }
        }
        let (is_raw, size) = match self.size {
            // A device of this machine may happen to have the name of a guest's disk.
            Some(_) if !path.is_file() => (is_raw, 0),
            Some(_) => inspect().unwrap_or((is_raw, 0)),
            None => inspect().context(
                "cannot size it by its backing file, which is named from the new image's folder \
                 (--size takes any name)",
            )?,
        };
        Ok(((name.to_owned(), is_raw), size))
    }
}
