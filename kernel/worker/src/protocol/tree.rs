//! A tree of files, as a series of messages. It is the same in both directions.
//!
//! The worker's messages have no paths. An entry gives one name and its depth, so a tree cannot
//! speak of anything outside itself, and an entry costs the same at any depth.

use alloc::vec::Vec;

use quod_fs::Timestamp;
use serde::{Deserialize, Serialize};

/// Extended attributes, as names and values.
pub type Attributes = Vec<(Vec<u8>, Vec<u8>)>;

/// The most bytes of attributes that an entry carries, so that it fits a frame.
const MAX_ATTRIBUTE_BYTES: usize = super::MAX_MESSAGE / 2;

/// One step through a tree.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Item {
    /// The next entry. A directory comes before its content.
    Entry(Entry),
    /// The payload is a piece of the last entry's content. Pieces come in ascending order, and
    /// what lies between them is a hole.
    Data {
        /// Where in the file it starts.
        offset: u64,
    },
    /// The last entry, which is a [`Kind::File`], has no more pieces.
    EndOfFile,
    /// The tree has no more entries.
    EndOfTree,
}

/// A file of any type.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// 0 for the top of the tree. Any other lies in the last directory whose depth is one less.
    pub depth: usize,
    /// Its name in that directory.
    pub name: Vec<u8>,
    /// What it is.
    pub kind: Kind,
    /// If it has other names, the number by which a later [`Kind::HardLink`] refers to it.
    pub shared: Option<u64>,
    /// Its permissions, with the set-ID and sticky bits.
    pub mode: u16,
    /// The user that owns it.
    pub uid: u32,
    /// The group that owns it.
    pub gid: u32,
    /// When it was last read.
    pub accessed: Time,
    /// When its content last changed.
    pub modified: Time,
    /// Its extended attributes.
    pub attributes: Attributes,
}

impl Entry {
    /// Takes out the attributes for which a frame has no room, and returns them.
    pub fn shed_attributes(&mut self) -> Attributes {
        let mut total = 0;
        let overflows = |(name, value): &(Vec<u8>, Vec<u8>)| {
            total += name.len() + value.len() + size_of::<u64>();
            total > MAX_ATTRIBUTE_BYTES
        };
        let first = self.attributes.iter().position(overflows);
        first.map_or_else(Vec::new, |first| self.attributes.split_off(first))
    }
}

/// The type of an [`Entry`], and what goes with that type.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    /// A directory.
    #[default]
    Directory,
    /// A regular file of this length. In a tree, its [`Item::Data`] follow.
    File(u64),
    /// A symbolic link to this path.
    Symlink(Vec<u8>),
    /// From the worker: another name for the earlier entry that has this number as
    /// [`Entry::shared`].
    HardLink(u64),
    /// From the tool: another name for the earlier entry with this path from the top. So a guest
    /// need not remember the paths.
    HardLinkByPath(Vec<u8>),
    /// A named pipe.
    Fifo,
    /// A socket.
    Socket,
    /// A character device with this major and minor number.
    CharDevice(u32, u32),
    /// A block device with this major and minor number.
    BlockDevice(u32, u32),
}

/// The wire form of a [`Timestamp`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Time(i64, u32);

impl From<Timestamp> for Time {
    fn from(time: Timestamp) -> Self {
        Self(time.unix_seconds(), time.nanoseconds())
    }
}

impl From<Time> for Timestamp {
    fn from(Time(seconds, nanoseconds): Time) -> Self {
        Self::new(seconds, nanoseconds)
    }
}
