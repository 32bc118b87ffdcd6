//! A filesystem as plain data, and the calls that change it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use quod_fs::{FileSystem, Result, Special};

const SECTOR: usize = 512;

/// Tells files apart, whatever their names.
pub type Id = u64;

/// The bytes of a file, which may be mostly holes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Content {
    pub len: u64,
    /// The sectors that are not all zeroes, by their offsets.
    sectors: BTreeMap<u64, [u8; SECTOR]>,
}

impl Content {
    pub fn write(&mut self, mut at: u64, mut bytes: &[u8]) {
        self.len = self.len.max(at + bytes.len() as u64);
        while !bytes.is_empty() {
            let skip = at as usize % SECTOR;
            let (part, rest) = bytes.split_at(bytes.len().min(SECTOR - skip));
            let start = at - skip as u64;
            let mut sector = self.sectors.remove(&start).unwrap_or([0; SECTOR]);
            sector[skip..][..part.len()].copy_from_slice(part);
            if sector != [0; SECTOR] {
                self.sectors.insert(start, sector);
            }
            (at, bytes) = (at + part.len() as u64, rest);
        }
    }

    pub fn set_len(&mut self, len: u64) {
        self.sectors.split_off(&len);
        self.write(len, &[0; SECTOR]);
        self.len = len;
    }

    /// Each offset at which it differs from `other`, with its own byte there.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (u64, u8)> {
        let only_there = (other.sectors.keys()).filter(|start| !self.sectors.contains_key(start));
        let sectors = self.sectors.keys().chain(only_there).map(move |start| {
            let sector = |content: &'a Self| content.sectors.get(start).unwrap_or(&[0; SECTOR]);
            (*start, sector(self), sector(other))
        });
        let differing = sectors.filter(|(_, own, other)| own != other);
        differing.flat_map(|(start, own, other)| {
            let bytes = (start..).zip(own.iter().zip(other));
            bytes.filter_map(|(at, (own, other))| (own != other).then_some((at, *own)))
        })
    }
}

/// What a file is.
#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link to this target.
    Symlink(String),
    /// A named pipe.
    Fifo,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Inode {
    pub kind: Kind,
    pub mode: u16,
    pub attributes: BTreeMap<Vec<u8>, Vec<u8>>,
    pub content: Content,
}

impl Inode {
    pub fn new(kind: Kind) -> Self {
        Self {
            mode: match kind {
                Kind::File | Kind::Fifo => 0o644,
                Kind::Directory => 0o755,
                Kind::Symlink(_) => 0o777,
            },
            attributes: BTreeMap::new(),
            content: Content::default(),
            kind,
        }
    }
}

/// All of a filesystem but its root and `lost+found`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct State {
    pub names: BTreeMap<String, Id>,
    /// Files stay here after their last name has gone, so that no id is used twice.
    pub inodes: BTreeMap<Id, Rc<Inode>>,
}

impl State {
    pub fn at(&self, path: &str) -> &Inode {
        &self.inodes[&self.names[path]]
    }

    fn change(&mut self, path: &str) -> &mut Inode {
        Rc::make_mut(self.inodes.get_mut(&self.names[path]).unwrap())
    }

    pub fn apply(&mut self, call: &Call) {
        match call {
            Call::Create(path, kind) => {
                let id = self.inodes.len() as Id;
                self.names.insert(path.clone(), id);
                self.inodes.insert(id, Rc::new(Inode::new(kind.clone())));
            }
            Call::Link(old, new) => drop(self.names.insert(new.clone(), self.names[old])),
            Call::Remove(path) => drop(self.names.remove(path)),
            Call::Rename(from, to) => {
                let moved = self.names.extract_if(.., |path, _| is_within(path, from));
                let moved = moved.map(|(path, id)| (format!("{to}{}", &path[from.len()..]), id));
                let moved = Vec::from_iter(moved);
                self.names.extend(moved);
            }
            Call::Write(path, write) => self.change(path).content.write(write.at, &write.bytes),
            Call::SetLen(path, len) => self.change(path).content.set_len(*len),
            Call::SetMode(path, mode) => self.change(path).mode = *mode,
            Call::SetAttribute(path, name, value) => {
                let (attributes, name) = (&mut self.change(path).attributes, name.as_bytes());
                match value {
                    Some(value) => attributes.insert(name.into(), value.clone()),
                    None => attributes.remove(name),
                };
            }
            Call::Sync => {}
        }
    }
}

/// Whether `path` is `top`, or lies below it.
pub fn is_within(path: &str, top: &str) -> bool {
    (path.strip_prefix(top)).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Bytes for a file.
#[derive(Clone, Debug)]
pub struct Write {
    /// Where they go.
    pub at: u64,
    /// The bytes.
    pub bytes: Vec<u8>,
    /// Whether they come from a buffer, by `write_from`, and not from a slice.
    pub from_buffer: bool,
}

impl Write {
    /// The offsets that it covers.
    pub fn range(&self) -> Range<u64> {
        self.at..self.at + self.bytes.len() as u64
    }
}

/// One call on a filesystem. Each starts with the path that it concerns.
#[derive(Clone, Debug)]
pub enum Call {
    /// Makes something new and empty.
    Create(String, Kind),
    /// Gives a file a further name.
    Link(String, String),
    /// Removes a name.
    Remove(String),
    /// Moves a name, over any file that has the new one.
    Rename(String, String),
    /// Writes to a file.
    Write(String, Write),
    /// Cuts or extends a file.
    SetLen(String, u64),
    /// Changes permissions.
    SetMode(String, u16),
    /// Sets or removes an extended attribute.
    SetAttribute(String, &'static str, Option<Vec<u8>>),
    /// Makes durable every call that has returned.
    Sync,
}

impl Call {
    /// Makes the call.
    pub async fn make(&self, files: &FileSystem) -> Result {
        match self {
            Self::Create(path, Kind::File) => files.create(path).await.map(drop),
            Self::Create(path, Kind::Directory) => files.create_dir(path).await,
            Self::Create(path, Kind::Symlink(target)) => files.symlink(target, path).await,
            Self::Create(path, Kind::Fifo) => files.create_special(path, Special::Fifo).await,
            Self::Link(old, new) => files.hard_link(old, new).await,
            Self::Remove(path) => files.remove(path).await,
            Self::Rename(from, to) => files.rename(from, to).await,
            Self::Write(path, write) => {
                let (file, Write { at, bytes, .. }) = (files.open(path).await?, write);
                if !write.from_buffer {
                    return file.write_at(*at, bytes).await;
                }
                let buffer = file.buffer(bytes.len().next_multiple_of(4096)).await?;
                buffer.write(0, bytes);
                file.write_from(*at, &buffer, 0, bytes.len()).await?;
                // The buffer is the caller's again, so nothing may still be written from it.
                buffer.fill(0, bytes.len(), 0xbb);
                Ok(())
            }
            Self::SetLen(path, len) => files.open(path).await?.set_len(*len).await,
            Self::SetMode(path, mode) => files.set_permissions(path, *mode).await,
            Self::SetAttribute(path, name, Some(value)) => {
                files.set_attribute(path, name, value).await
            }
            Self::SetAttribute(path, name, None) => files.remove_attribute(path, name).await,
            Self::Sync => files.sync().await,
        }
    }
}
