//! How files are named to a format's driver, which knows no paths.

use alloc::rc::Rc;

use crate::metadata::Special;

/// A file or directory.
#[derive(Clone)]
pub struct Node {
    pub id: u64,
    /// Keeps the id valid, in a format that has no inode numbers.
    _pin: Option<Rc<()>>,
}

impl Node {
    pub fn new(id: u64) -> Self {
        Self { id, _pin: None }
    }

    #[cfg(any(feature = "fat", feature = "exfat"))]
    pub fn pinned(id: u64, pin: Rc<()>) -> Self {
        Self {
            id,
            _pin: Some(pin),
        }
    }
}

/// A name within a directory.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub directory: &'a Node,
    pub name: &'a [u8],
}

/// What to make.
#[derive(Clone, Copy)]
pub enum New<'a> {
    File,
    Directory,
    Symlink(&'a [u8]),
    Special(Special),
}

/// How far a directory has been read.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    #[cfg(any(feature = "fat", feature = "exfat"))]
    pub slot: usize,
    #[cfg(feature = "ext4")]
    pub ext: quod_ext::DirCursor,
}
