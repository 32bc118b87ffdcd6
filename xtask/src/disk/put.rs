//! Sending a tree of this machine, or standard input, for a worker to store.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use quod_fs::Timestamp;
use quod_worker::protocol::{Attributes, Entry, Item, Kind, MAX_PAYLOAD, Reply, Request};
use rustix::buffer::spare_capacity;
use rustix::io::Errno;

use super::fat;
use super::inner::{last_name, printable};
use super::link::Until;
use super::opened::{Identity, Opened};
use super::worker::{Worker, out_of_turn};
use crate::sparse;

/// The most that Linux allows for an attribute's value, and for a file's list of names.
const MAX_ATTRIBUTE_BYTES: usize = 64 << 10;

/// What the copies get in place of what the originals have.
#[derive(clap::Args, Default)]
pub(super) struct Overrides {
    /// The owner of every copy, in numbers, as names would mean this machine's users
    #[arg(long, value_name = "UID[:GID]")]
    owner: Option<Owner>,
    /// The mode of every copy but folders, in octal
    #[arg(long, value_parser = mode)]
    mode: Option<u16>,
}

#[derive(Clone, Copy)]
struct Owner(Option<u32>, Option<u32>);

impl FromStr for Owner {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (user, group) = text.split_once(':').unwrap_or((text, ""));
        let number = |text: &str| (!text.is_empty()).then(|| text.parse()).transpose();
        match (number(user), number(group)) {
            (Ok(Some(u32::MAX)), _) | (_, Ok(Some(u32::MAX))) => Err("Linux has no id that large"),
            (Ok(user), Ok(group)) if user.or(group).is_some() => Ok(Self(user, group)),
            _ => Err("expected numbers, such as 0:42, 1000 or :42"),
        }
    }
}

fn mode(text: &str) -> Result<u16, &'static str> {
    let mode = u16::from_str_radix(text, 8).ok();
    (mode.filter(|&mode| mode <= 0o7777)).ok_or("expected an octal mode, such as 0640")
}

/// Replaces the content of the file at `path` by standard input.
pub(super) fn write(worker: &mut Worker, path: Vec<u8>) -> Result<()> {
    worker.post(&Request::Write(path))?;
    let (input, mut offset) = (rustix::stdio::stdin(), 0);
    loop {
        worker.wait(Until::Input(input))?;
        let piece = Request::Item(Item::Data { offset });
        let count = match rustix::io::read(input, worker.link.outbox.begin(&piece, MAX_PAYLOAD)?) {
            Err(Errno::INTR | Errno::AGAIN) => continue,
            count => count.context("cannot read standard input")?,
        };
        if count == 0 {
            // Ctrl-C also ends whatever fills a pipe, and that end of input must not be stored.
            worker.wait(Until::Sent)?;
            return worker.run(&Request::Item(Item::EndOfFile));
        }
        worker.link.outbox.commit(count);
        offset += count as u64;
        worker.meter.advance(0, count);
    }
}

/// Copies `source` to `path`, or into it if it is a folder. A folder that exists is merged into,
/// and anything else in the way is replaced once its successor is complete.
pub(super) fn put(
    image: &mut Opened,
    source: &Path,
    path: &[u8],
    overrides: &Overrides,
) -> Result<()> {
    let mut upload = Upload {
        images: image.identities(),
        worker: &mut image.worker,
        overrides,
        first_names: HashMap::new(),
        scratch: Vec::with_capacity(MAX_ATTRIBUTE_BYTES),
    };
    let copied = upload.tree(source, path);
    copied.with_context(|| format!("cannot copy {} to {}", source.display(), printable(path)))
}

struct Upload<'a> {
    worker: &'a mut Worker,
    /// The files that the worker is using.
    images: Vec<Identity>,
    overrides: &'a Overrides,
    /// The path from the top of the first name of each file that has several.
    first_names: HashMap<Identity, Vec<u8>>,
    scratch: Vec<u8>,
}

impl Upload<'_> {
    fn tree(&mut self, source: &Path, path: &[u8]) -> Result<()> {
        let name = last_name(source.as_os_str().as_bytes()).map(Vec::from);
        let path = path.to_vec();
        let Reply::Ready(target) = self.worker.call(&Request::Put { path, name })? else {
            return Err(out_of_turn());
        };
        if !target.has_links {
            fat::check_tree(source, !target.has_large_files)?;
        }
        // What is left to do, with the next step last, so that depth costs no stack.
        let mut steps = vec![(source.to_owned(), 0)];
        while let Some((path, depth)) = steps.pop() {
            let entry = self
                .describe(source, &path, depth)
                .with_context(|| format!("{path:?}"))?;
            let kind = entry.kind.clone();
            self.send(Item::Entry(entry))?;
            match kind {
                Kind::File(length) => self.content(&path, length)?,
                Kind::Directory => {
                    let inside = fat::entries(&path)?.into_iter().rev();
                    steps.extend(inside.map(|path| (path, depth + 1)));
                }
                _ => {}
            }
            self.worker.meter.advance(1, 0);
        }
        self.worker.run(&Request::Item(Item::EndOfTree))
    }

    fn send(&mut self, item: Item) -> Result<()> {
        self.worker.post(&Request::Item(item))?;
        self.flush_if_full()
    }

    fn flush_if_full(&mut self) -> Result<()> {
        match self.worker.link.outbox.is_full() {
            true => self.worker.wait(Until::Sent),
            false => Ok(()),
        }
    }

    fn describe(&mut self, top: &Path, path: &Path, depth: usize) -> Result<Entry> {
        let metadata = path.symlink_metadata()?;
        let identity = (metadata.dev(), metadata.ino());
        ensure!(!self.images.contains(&identity), "it is the image itself");
        let time = |seconds, nanoseconds: i64| Timestamp::new(seconds, nanoseconds as u32).into();
        let Owner(uid, gid) = self.overrides.owner.unwrap_or(Owner(None, None));
        let mode = self.overrides.mode.filter(|_| !metadata.is_dir());
        let mut entry = Entry {
            depth,
            name: path.file_name().unwrap_or_default().as_bytes().to_vec(),
            kind: kind_of(path, &metadata)?,
            shared: None,
            mode: mode.unwrap_or((metadata.mode() & 0o7777) as u16),
            uid: uid.unwrap_or(metadata.uid()),
            gid: gid.unwrap_or(metadata.gid()),
            accessed: time(metadata.atime(), metadata.atime_nsec()),
            modified: time(metadata.mtime(), metadata.mtime_nsec()),
            attributes: self.attributes(path)?,
        };
        if !entry.shed_attributes().is_empty() {
            (self.worker.meter).lose("extended attributes past 512 KiB in all");
        }
        if !metadata.is_dir() && metadata.nlink() > 1 {
            match self.first_names.get(&identity) {
                Some(first) => entry.kind = Kind::HardLinkByPath(first.clone()),
                None => {
                    let inside = path.strip_prefix(top)?.as_os_str().as_bytes();
                    self.first_names.insert(identity, inside.to_vec());
                }
            }
        }
        Ok(entry)
    }

    fn content(&mut self, path: &Path, length: u64) -> Result<()> {
        let unreadable = || format!("cannot read {path:?}");
        let (file, mut offset) = (File::open(path).with_context(unreadable)?, 0);
        while offset < length
            && let Some(data) = sparse::next_data(&file, offset..length)
        {
            offset = data.start;
            while offset < data.end {
                let count = (data.end - offset).min(MAX_PAYLOAD as u64) as usize;
                let outbox = &mut self.worker.link.outbox;
                let room = outbox.begin(&Request::Item(Item::Data { offset }), count)?;
                file.read_exact_at(room, offset).with_context(unreadable)?;
                outbox.commit(count);
                offset += count as u64;
                self.worker.meter.advance(0, count);
                self.flush_if_full()?;
            }
        }
        self.send(Item::EndOfFile)
    }

    /// The extended attributes of `path` itself.
    fn attributes(&mut self, path: &Path) -> Result<Attributes> {
        self.scratch.clear();
        match rustix::fs::llistxattr(path, spare_capacity(&mut self.scratch)) {
            Err(Errno::NOTSUP) => {}
            listed => _ = listed?,
        }
        let names = self.scratch.clone();
        let names = names
            .split(|&byte| byte == 0)
            .filter(|name| !name.is_empty());
        let read = |name: &[u8]| {
            self.scratch.clear();
            rustix::fs::lgetxattr(path, name, spare_capacity(&mut self.scratch))?;
            Ok((name.to_vec(), self.scratch.clone()))
        };
        names.map(read).collect()
    }
}

fn kind_of(path: &Path, metadata: &Metadata) -> Result<Kind> {
    let device = metadata.rdev();
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    Ok(match metadata.file_type() {
        kind if kind.is_dir() => Kind::Directory,
        kind if kind.is_file() => Kind::File(metadata.len()),
        kind if kind.is_symlink() => {
            Kind::Symlink(fs::read_link(path)?.into_os_string().into_vec())
        }
        kind if kind.is_char_device() => Kind::CharDevice(major, minor),
        kind if kind.is_block_device() => Kind::BlockDevice(major, minor),
        kind if kind.is_socket() => Kind::Socket,
        _ => Kind::Fifo,
    })
}
