//! One entry of a tree, apart from where it is kept.

use alloc::vec::Vec;

use crate::{Special, Timestamp};

/// What a [`Member`] is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MemberKind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link with this target.
    Symlink(Vec<u8>),
    /// Another name for the earlier member that has this path.
    HardLink(Vec<u8>),
    /// A device node, pipe or socket.
    Special(Special),
}

/// One entry of a tree, with all that a faithful copy keeps but a file's content. It comes from a
/// [`Walk`](crate::Walk), an [archive](crate::tar::Reader) or the caller.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// Its path from the top of the tree, as in `etc/passwd`. That of the top itself is empty.
    pub path: Vec<u8>,
    /// What it is.
    pub kind: MemberKind,
    /// The length of a regular file, with its holes.
    pub len: u64,
    /// How many names it has, or 1 if that is not known.
    pub links: u32,
    /// Its permissions, up to `0o7777`.
    pub mode: u16,
    /// The user that owns it.
    pub uid: u32,
    /// The group that owns it.
    pub gid: u32,
    /// When its content last changed.
    pub modified: Timestamp,
    /// When it was last read, if that is known.
    pub accessed: Option<Timestamp>,
    /// Its extended attributes, as whole names and values.
    pub attributes: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Member {
    /// A member that is empty, dates from 1970, and belongs to root with the mode that a umask of
    /// 022 gives.
    pub fn new(path: impl Into<Vec<u8>>, kind: MemberKind) -> Self {
        Self {
            path: path.into(),
            mode: match kind {
                MemberKind::Directory => 0o755,
                MemberKind::Symlink(_) => 0o777,
                _ => 0o644,
            },
            kind,
            len: 0,
            links: 1,
            uid: 0,
            gid: 0,
            modified: Timestamp::default(),
            accessed: None,
            attributes: Vec::new(),
        }
    }

    /// Whether it is a directory.
    pub fn is_dir(&self) -> bool {
        self.kind == MemberKind::Directory
    }
}

/// `path` below `directory`, either of which may be empty.
pub(crate) fn join(directory: &[u8], path: &[u8]) -> Vec<u8> {
    let has_gap = !directory.is_empty() && !directory.ends_with(b"/") && !path.is_empty();
    [directory, &b"/"[..usize::from(has_gap)], path].concat()
}

/// The path of the directory that holds a member, and the member's name in it.
pub(crate) fn split(path: &[u8]) -> (&[u8], &[u8]) {
    match path.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => (&path[..slash], &path[slash + 1..]),
        None => (b"", path),
    }
}

/// Whether `path` is `directory` or lies below it. Every path lies below the empty one.
pub(crate) fn is_within(path: &[u8], directory: &[u8]) -> bool {
    let rest = path.strip_prefix(directory);
    directory.is_empty() || matches!(rest, Some([] | [b'/', ..]))
}
