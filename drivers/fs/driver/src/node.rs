//! How files are named to a format's driver, which knows no paths.

use alloc::rc::Rc;
use core::any::Any;

use crate::metadata::Special;

/// A file or directory.
#[derive(Clone, Debug)]
pub struct Node {
    /// Two nodes of one volume are the same file if they have the same id.
    pub id: u64,
    state: Option<Rc<dyn Any>>,
}

impl Node {
    /// The node of a driver that needs only the id to find the file.
    pub fn new(id: u64) -> Self {
        Self { id, state: None }
    }

    /// A node that keeps `state` alive for as long as the file is in use.
    pub fn with_state(id: u64, state: Rc<dyn Any>) -> Self {
        let state = Some(state);
        Self { id, state }
    }

    /// What it was made [with](Self::with_state), if that is a `T`.
    pub fn state<T: Any>(&self) -> Option<&T> {
        self.state.as_deref()?.downcast_ref()
    }
}

/// A name within a directory.
#[derive(Clone, Copy, Debug)]
pub struct Place<'a> {
    /// The directory.
    pub directory: &'a Node,
    /// The name, which need not be UTF-8.
    pub name: &'a [u8],
}

/// What to make.
#[derive(Clone, Copy, Debug)]
pub enum New<'a> {
    /// An empty regular file.
    File,
    /// An empty directory.
    Directory,
    /// A symbolic link to this target.
    Symlink(&'a [u8]),
    /// A device node, pipe or socket.
    Special(Special),
}

/// How far a directory has been read. Both numbers start at zero, and mean what the driver likes.
#[derive(Clone, Debug, Default)]
pub struct Cursor {
    /// Such as a block, an offset or a hash.
    pub position: u64,
    /// For a driver that needs more, such as a place within that block.
    pub detail: u64,
    /// For a driver that needs more still. It lives as long as the listing does.
    pub state: Option<Rc<dyn Any>>,
}
