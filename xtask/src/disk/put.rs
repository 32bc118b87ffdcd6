//! Copying a tree of this machine into a filesystem.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use quod_fs::{Capability, FileSystem, Kind, OpenOptions, SetMetadata, Special, Timestamp};
use quod_storage::path::{join, split_last};
use rustix::buffer::spare_capacity;
use rustix::io::Errno;

use super::fat;
use super::inner::{PIECE_BYTES, last_name, printable};
use super::meter::Meter;
use super::task::text;
use crate::sparse;

/// The most that Linux allows for an attribute's value, and for a file's list of names.
const MAX_ATTRIBUTE_BYTES: usize = 64 << 10;

/// Copies `source` to `path`, or into it if it is a folder. A folder that exists is merged into,
/// and anything else in the way is replaced once its successor is complete.
pub(super) async fn put(
    files: &FileSystem,
    source: &Path,
    path: &[u8],
    meter: &mut Meter,
) -> Result<()> {
    // A link to a folder is followed, as /lib is meant to be.
    let is_folder = files.metadata_bytes(path).await.is_ok_and(|it| it.is_dir());
    let target = match last_name(source.as_os_str().as_bytes()) {
        Some(name) if is_folder => join(path, name),
        None if is_folder => files.canonicalize(path).await.map_err(text)?,
        _ => path.to_vec(),
    };
    let is_fat = !files.supports(Capability::SymbolicLinks);
    if is_fat {
        fat::check_tree(source, files.kind() != Kind::ExFat)?;
    }
    let mut copy = Insertion {
        files,
        is_fat,
        steps: Vec::new(),
        first_names: HashMap::new(),
        piece: vec![0; PIECE_BYTES],
        meter,
    };
    copy.push(source.to_owned(), target, Task::Top);
    while let Some(step) = copy.steps.pop() {
        copy.take(&step).await.with_context(|| {
            format!(
                "cannot copy {} to {}",
                step.from.display(),
                printable(&step.to)
            )
        })?;
    }
    Ok(())
}

struct Step {
    from: PathBuf,
    to: Vec<u8>,
    task: Task,
}

enum Task {
    /// Copy what the user named.
    Top,
    /// Copy an entry of a folder, which this copy may have made itself.
    Entry { in_new_folder: bool },
    /// Give a folder its metadata, now that filling it can no longer change its time.
    Finish(Metadata),
}

struct Insertion<'a> {
    files: &'a FileSystem,
    is_fat: bool,
    /// What is left to do, with the next step last, so that depth costs no stack.
    steps: Vec<Step>,
    /// Where the first copy of each file with several names went, by its device and inode.
    first_names: HashMap<(u64, u64), Vec<u8>>,
    piece: Vec<u8>,
    meter: &'a mut Meter,
}

impl Insertion<'_> {
    fn push(&mut self, from: PathBuf, to: Vec<u8>, task: Task) {
        self.steps.push(Step { from, to, task });
    }

    async fn take(&mut self, step: &Step) -> Result<()> {
        let Step { from, to, task } = step;
        if let Task::Finish(metadata) = task {
            return self.describe(from, to, metadata).await;
        }
        let metadata = from.symlink_metadata()?;
        let is_image = self.meter.is_the_image(metadata.dev(), metadata.ino());
        ensure!(!is_image, "it is the image itself");
        let old = match self.files.symlink_metadata(to).await {
            Err(quod_fs::Error::NotFound) => None,
            old => Some(old.map_err(text)?),
        };
        if let Some(old) = old {
            // A name can be the short form that an earlier file was given, as `LONGNA~1.TXT` is.
            let is_ours = matches!(
                task,
                Task::Entry {
                    in_new_folder: true
                }
            );
            ensure!(!is_ours, "the filesystem takes its name for another file's");
            ensure!(
                old.is_dir() || !metadata.is_dir(),
                "a file or link is in the way"
            );
            ensure!(!old.is_dir() || metadata.is_dir(), "a folder is in the way");
        }
        match metadata.is_dir() {
            true => self.folder(step, metadata, old.is_none()).await?,
            false => self.replace(from, to, &metadata, old.is_some()).await?,
        }
        self.meter.advance(1, 0)
    }

    async fn folder(&mut self, step: &Step, metadata: Metadata, is_new: bool) -> Result<()> {
        let Step { from, to, task } = step;
        if is_new {
            self.files.create_dir_bytes(to).await.map_err(text)?;
        }
        // An image's root is not given the mode and owner of the user's own folder.
        if is_new || !matches!(task, Task::Top) {
            self.push(from.clone(), to.clone(), Task::Finish(metadata));
        }
        for path in fat::entries(from)?.into_iter().rev() {
            let target = join(to, path.file_name().unwrap_or_default().as_bytes());
            self.push(
                path,
                target,
                Task::Entry {
                    in_new_folder: is_new,
                },
            );
        }
        Ok(())
    }

    /// Copies anything but a folder, whole or not at all.
    async fn replace(
        &mut self,
        from: &Path,
        to: &[u8],
        metadata: &Metadata,
        exists: bool,
    ) -> Result<()> {
        let mut draft = to.to_vec();
        if exists {
            draft = join(split_last(to).0, b".quod-put");
            while self.files.symlink_metadata(&draft).await.is_ok() {
                draft.push(b'_');
            }
        }
        let mut made = self.make(from, &draft, metadata).await;
        if exists && made.is_ok() {
            made = self.files.rename_bytes(&*draft, to).await.map_err(text);
        }
        if made.is_err() {
            _ = self.files.remove_file(&draft).await;
        } else if metadata.nlink() > 1 {
            self.first_names
                .insert((metadata.dev(), metadata.ino()), to.to_vec());
        }
        made
    }

    async fn make(&mut self, from: &Path, to: &[u8], metadata: &Metadata) -> Result<()> {
        match self.first_names.get(&(metadata.dev(), metadata.ino())) {
            Some(_) if self.is_fat => self.meter.lose("hard links, which FAT lacks"),
            Some(first) => return self.files.hard_link(&**first, to).await.map_err(text),
            None => {}
        }
        if metadata.is_file() {
            self.content(from, to, metadata.len()).await?;
        } else if metadata.is_symlink() {
            let target = fs::read_link(from)?;
            let made = self.files.symlink(target.as_os_str().as_bytes(), to);
            made.await.map_err(text)?;
        } else {
            let made = self.files.create_special(to, special(metadata));
            made.await.map_err(text)?;
        }
        self.describe(from, to, metadata).await
    }

    async fn content(&mut self, from: &Path, to: &[u8], length: u64) -> Result<()> {
        let from = File::open(from)?;
        let to = self
            .files
            .open_with(to, OpenOptions::new().create_new(true));
        let to = to.await.map_err(text)?;
        let mut offset = 0;
        while let Some(data) = sparse::next_data(&from, offset..length) {
            let piece = &mut self.piece[..(data.end - data.start).min(PIECE_BYTES as u64) as usize];
            from.read_exact_at(piece, data.start)?;
            to.write_at(data.start, piece).await.map_err(text)?;
            offset = data.start + piece.len() as u64;
            self.meter.advance(0, piece.len())?;
        }
        if offset < length {
            to.set_len(length).await.map_err(text)?;
        }
        Ok(())
    }

    /// Copies the owner, mode, times and attributes, as far as the filesystem has them.
    async fn describe(&mut self, from: &Path, to: &[u8], metadata: &Metadata) -> Result<()> {
        let time = |seconds, nanoseconds: i64| Timestamp::new(seconds, nanoseconds as u32);
        let mut changes = SetMetadata::new()
            .accessed(time(metadata.atime(), metadata.atime_nsec()))
            .modified(time(metadata.mtime(), metadata.mtime_nsec()));
        let (attributes, mode) = (attributes(from)?, (metadata.mode() & 0o7777) as u16);
        if self.is_fat {
            // Every file has an owner and a mode. Only those that protect or permit something are missed.
            if mode & 0o044 != 0o044 || (metadata.is_file() && mode & 0o7111 != 0) {
                self.meter
                    .lose("private or executable modes, which FAT lacks");
            }
            if !attributes.is_empty() {
                self.meter.lose("extended attributes, which FAT lacks");
            }
        } else {
            for (name, value) in &attributes {
                let set = self.files.set_attribute(to, name, value).await;
                set.map_err(text).with_context(|| printable(name))?;
            }
            changes = changes.uid(metadata.uid()).gid(metadata.gid());
            if !metadata.is_symlink() {
                changes = changes.mode(mode);
            }
        }
        let described = self.files.set_symlink_metadata(to, changes);
        described.await.map_err(text)
    }
}

fn special(metadata: &Metadata) -> Special {
    let device = metadata.rdev();
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    match metadata.file_type() {
        kind if kind.is_char_device() => Special::CharDevice { major, minor },
        kind if kind.is_block_device() => Special::BlockDevice { major, minor },
        kind if kind.is_socket() => Special::Socket,
        _ => Special::Fifo,
    }
}

/// The extended attributes of `path` itself, by name.
fn attributes(path: &Path) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let mut names = Vec::with_capacity(MAX_ATTRIBUTE_BYTES);
    match rustix::fs::llistxattr(path, spare_capacity(&mut names)) {
        Err(Errno::NOTSUP) => {}
        listed => _ = listed?,
    }
    let names = names
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty());
    let read = |name: &[u8]| {
        let mut value = Vec::with_capacity(MAX_ATTRIBUTE_BYTES);
        rustix::fs::lgetxattr(path, name, spare_capacity(&mut value))?;
        Ok((name.to_vec(), value))
    };
    names.map(read).collect()
}
