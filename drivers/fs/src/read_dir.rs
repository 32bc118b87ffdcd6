//! Reading a directory piece by piece.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::fmt;

use quod_block::runtime::Boxed;
use quod_fs_driver::{Cursor, Entry, Error, Result};

use crate::mount::{Open, Owner};

/// The entries of a directory, in the disk's order and without `.` and `..`. It holds only a few at
/// a time. Names that are made or removed meanwhile may or may not be seen.
pub struct ReadDir {
    owner: Rc<Owner>,
    pub(crate) directory: Rc<Open>,
    cursor: Cursor,
    /// Entries that have been read, the next one last.
    ready: Vec<Entry>,
}

impl ReadDir {
    pub(crate) fn new(owner: Rc<Owner>, directory: Rc<Open>) -> Self {
        Self {
            owner,
            directory,
            cursor: Cursor::default(),
            ready: Vec::new(),
        }
    }

    /// The next entry, or `None` at the end. Its name is never `.` or `..`, and holds no `/` and no
    /// NUL: a disk that has such a name is damaged.
    pub async fn next(&mut self) -> Result<Option<Entry>> {
        if self.ready.is_empty() {
            self.read_more().await?;
        }
        let entry = self.ready.pop();
        match entry.as_ref().map(Entry::name_bytes) {
            Some(name)
                if matches!(name, b"" | b"." | b"..")
                    || name.contains(&b'/')
                    || name.contains(&0) =>
            {
                Err(Error::Damaged(
                    "a directory holds an impossible name".into(),
                ))
            }
            _ => Ok(entry),
        }
    }

    #[inline(never)]
    fn read_more(&mut self) -> Boxed<'_, Result> {
        Box::pin(async move {
            let driver = self.owner.0.lock().await?;
            // A directory that has been removed was empty.
            if let Ok(directory) = self.directory.node() {
                let mut cursor = self.cursor.clone();
                self.ready = driver.read_dir(directory, &mut cursor).await?;
                self.ready.reverse();
                self.cursor = cursor;
            }
            Ok(())
        })
    }
}

impl fmt::Debug for ReadDir {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReadDir").finish_non_exhaustive()
    }
}
