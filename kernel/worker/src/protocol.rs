//! What the tool and its worker say to each other.
//!
//! The tool sends a [`Request`], and the worker answers with [`Reply::Failed`] or with the reply
//! that the request names. Before that it may send any number of [`Reply::Note`],
//! [`Reply::Progress`] and [`Reply::Busy`]. Each message travels in one [frame](Outbox).
//!
//! Both ends are built from the same source, so the protocol has no versions and may change in any
//! release. A disk may have taken the worker over: the tool must treat every reply as hostile.

mod frame;
mod reports;
mod tree;

use alloc::{string::String, vec::Vec};

use serde::{Deserialize, Serialize};

pub use self::frame::{FrameError, Inbox, MAX_MESSAGE, MAX_PAYLOAD, Outbox};
pub use self::reports::{Backing, Content, Header, Layout, Listed, Part, QedTables, Target};
pub use self::tree::{Attributes, Entry, Item, Kind, Time};

/// What the tool asks for. Disks are named as in [`quod_storage`], and paths are absolute.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// Take the disk that was sent with this message, by this name. The reply is [`Reply::Done`].
    Attach(String),
    /// Read the header of the image on this disk. The reply is [`Reply::Header`].
    Header(String),
    /// Say what an image holds. The reply is [`Reply::Content`].
    Content(Source),
    /// List an image's partitions. The reply is [`Reply::Layout`].
    Layout(Source),
    /// Read all that an image holds. The reply is [`Reply::Verified`].
    Verify(Source),
    /// Copy an image's content. The reply is [`Reply::Done`].
    Convert {
        /// What to read.
        from: Source,
        /// The disk that holds the new, empty QED image to write.
        to: String,
    },
    /// Write an image's content in another format. The reply is [`Reply::Written`].
    WriteImage {
        /// What to read.
        from: Source,
        /// The disk that is to hold the new image.
        to: String,
        /// What to write.
        image: NewImage,
    },
    /// Check the tables of a QED image. The reply is [`Reply::QedTables`].
    CheckQed {
        /// The disk that holds it.
        disk: String,
        /// Whether to clear invalid entries.
        repair: bool,
    },
    /// Copy a QED image without its free clusters. The reply is [`Reply::Done`].
    PackQed {
        /// The disk that holds it.
        from: String,
        /// The disk that is to hold the copy.
        to: String,
    },
    /// Write an empty QED image. The reply is [`Reply::Done`].
    CreateQed {
        /// The disk that is to hold it.
        disk: String,
        /// What its header is to say.
        image: NewQed,
    },
    /// Write an empty filesystem. The reply is [`Reply::Done`].
    Mkfs {
        /// The device that is to hold it.
        device: String,
        /// Its format.
        format: NewFileSystem,
    },
    /// Mount an image's system, or one filesystem, at `/`. The reply is [`Reply::Done`].
    Mount(Source, Volume),
    /// List a directory, or one file. The replies are a [`Reply::Listed`] for each, and
    /// [`Reply::Done`].
    List(Vec<u8>),
    /// Send a file's content with its holes filled in, as [`Item::Data`], and then [`Reply::Done`].
    Read(Vec<u8>),
    /// Send the tree at each of these paths, as [`Item`]s, and then [`Reply::Done`].
    Get(Vec<Vec<u8>>),
    /// Store a tree. The reply is [`Reply::Ready`], and after the tree's [`Item`]s [`Reply::Done`].
    Put {
        /// The name of the copy, or a directory to put it in.
        path: Vec<u8>,
        /// Its name in such a directory. With none, its content goes straight in.
        name: Option<Vec<u8>>,
    },
    /// Replace the content of the file at this path by the [`Item::Data`] that follow, up to
    /// [`Item::EndOfFile`]. The reply is [`Reply::Done`].
    Write(Vec<u8>),
    /// Run the shell. Its output comes as [`Reply::Output`], and then [`Reply::Exited`].
    Shell(Commands),
    /// A part of what [`Put`](Self::Put) or [`Write`](Self::Write) stores. It has no reply, and is
    /// ignored if that request has failed meanwhile.
    Item(Item),
    /// The payload is what the user typed at the shell's prompt. It has no reply.
    Keys,
    /// Give up the request that is waiting for items or keys, if there is one. It has no reply.
    Stop,
    /// Unmount and commit everything. The reply is [`Reply::Closed`].
    Close,
}

/// What the worker says. All text in it is for people, and has not been escaped.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    /// The request succeeded.
    Done,
    /// The request failed, for this reason.
    Failed(String),
    /// The request's [`Source`] lacks a [`Base`]. The tool may add it, and ask again.
    NeedsBase {
        /// The device that holds the image.
        host: String,
        /// The name that is stored in that image.
        name: String,
    },
    /// Something that the user should know.
    Note(String),
    /// How far a long request has got, in bytes.
    Progress {
        /// The bytes processed so far.
        done: u64,
        /// The bytes to process in all.
        total: u64,
    },
    /// The worker has nothing to say, but is not stuck.
    Busy,
    /// An image's header, or `None` for a raw disk.
    Header(Option<Header>),
    /// What an image holds.
    Content(Content),
    /// An image's partitions.
    Layout(Layout),
    /// The first problem that reading an image met, if any.
    Verified(Option<String>),
    /// The length of the image that was written, in bytes.
    Written(u64),
    /// What a check of a QED image found.
    QedTables(QedTables),
    /// Where a tree is going to be stored.
    Ready(Target),
    /// One line of a listing.
    Listed(Listed),
    /// A part of a tree or of a file.
    Item(Item),
    /// The payload is what the shell printed.
    Output,
    /// The shell has ended.
    Exited {
        /// Whether every command succeeded.
        success: bool,
    },
    /// Everything is durable, or else why not.
    Closed(Result<(), String>),
}

/// An image, with all that is needed to read it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Source {
    /// The disk that holds it.
    pub disk: String,
    /// Whether the disk is its own content, even if it starts as an image does.
    pub raw: bool,
    /// What the backing names in its chain stand for. The worker follows no name by itself.
    pub bases: Vec<Base>,
}

/// The tool's answer to a [`Reply::NeedsBase`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Base {
    /// The device that holds the image.
    pub host: String,
    /// The name that is stored in that image.
    pub name: String,
    /// The disk that it stands for, or why there is none.
    pub disk: Result<String, String>,
}

/// Which filesystem of a disk to mount, and how.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Volume {
    /// The number of its partition, if the user gave one.
    pub partition: Option<u32>,
    /// The name of its logical volume, if the user gave one.
    pub logical: Option<String>,
    /// Whether it is to be changed.
    pub writable: bool,
    /// Whether its journal or log is left as it is.
    pub no_recovery: bool,
}

/// The header of a QED image that is to be made.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NewQed {
    /// The size of its content in bytes.
    pub size: u64,
    /// Its cluster size in bytes, unless that is the default.
    pub cluster_size: Option<u64>,
    /// The name to store for its backing file, and whether that is raw.
    pub backing: Option<(String, bool)>,
}

impl NewQed {
    /// The same, as the QED driver takes it.
    pub fn options(&self) -> quod_qed::CreateOptions {
        let mut options = quod_qed::CreateOptions::new(self.size);
        if let Some(bytes) = self.cluster_size {
            options = options.cluster_size(bytes);
        }
        if let Some((name, raw)) = &self.backing {
            options = options.backing(quod_qed::Backing::new(name, *raw));
        }
        options
    }
}

/// An image that is to be written in one pass: the wire form of a [`quod_images::NewFormat`].
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum NewImage {
    /// The content as it is.
    Raw,
    /// qcow2.
    Qcow2 {
        /// Whether to compress its clusters.
        compress: bool,
    },
    /// A dynamic VHD.
    Vhd {
        /// Its unique id.
        id: [u8; 16],
        /// When it was made, in seconds since 1970.
        created: u64,
    },
}

/// A filesystem that is to be made.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum NewFileSystem {
    /// FAT12, 16 or 32, by size.
    Fat {
        /// The size of the root directory, where that is fixed.
        root_slots: u16,
    },
    /// ext4.
    Ext4,
}

/// Where the shell's commands come from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Commands {
    /// These lines.
    Given(String),
    /// A script, as its file has it.
    Script(Vec<u8>),
    /// The prompt, which takes [`Request::Keys`].
    Typed,
}
