//! Visiting a whole tree.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::fmt;

use quod_fs_driver::{Error, Metadata, Result, memory};

use crate::error::PathError;
use crate::mount::Owner;
use crate::path::{Location, find, push_name};
use crate::read_dir::ReadDir;

/// No directory takes less of a disk than this, so a walk that meets more has met some twice.
const SMALLEST_DIRECTORY: u64 = 128;
/// How many levels are entered between two looks at the free memory, and what they may take.
const LEVELS: usize = 16;
const LEVELS_BYTES: u64 = 256 << 10;

/// One file or directory of a [`Walk`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WalkEntry {
    /// Its path, which starts with the one that the walk was given.
    pub path: Vec<u8>,
    /// How many directories lie between it and the start: 0 for the start itself.
    pub depth: usize,
    /// What it is. A symbolic link is not followed.
    pub metadata: Metadata,
}

impl WalkEntry {
    /// The last name of its path, which is empty for the root.
    pub fn name(&self) -> &[u8] {
        let mut names = self.path.rsplit(|&byte| byte == b'/');
        names.find(|name| !name.is_empty()).unwrap_or_default()
    }
}

/// What a walk has come to. [`Walk::path`] is its path.
#[derive(Clone)]
pub(crate) struct Step {
    pub location: Location,
    pub metadata: Metadata,
    /// It is a directory, and all that it holds has been visited.
    pub is_leaving: bool,
}

struct Level {
    entries: ReadDir,
    step: Step,
    path_len: usize,
}

/// A directory and all that is below it, each directory before its content. Symbolic links are not
/// followed. Depth costs heap and no stack, and is not limited by [`MAX_PATH`](crate::MAX_PATH).
pub struct Walk {
    owner: Rc<Owner>,
    pub(crate) path: Vec<u8>,
    /// The start, until it has been returned.
    first: Option<Step>,
    /// The directory that was returned last, which is to be entered next.
    entering: Option<Step>,
    /// The directories that are being read, from the start down.
    levels: Vec<Level>,
    directories_left: u64,
}

impl Walk {
    pub(crate) async fn new(owner: Rc<Owner>, path: &[u8]) -> Result<Self> {
        let location = Location::new(path)?;
        let (_, metadata) = find(&owner.0.lock().await?, &location, path.ends_with(b"/")).await?;
        Ok(Self {
            path: path.into(),
            first: Some(Step {
                location,
                metadata,
                is_leaving: false,
            }),
            entering: None,
            levels: Vec::new(),
            directories_left: owner.0.disk()?.info().size() / SMALLEST_DIRECTORY,
            owner,
        })
    }

    /// The next entry, or `None` at the end. An error concerns one directory, and a further call
    /// goes on without the rest of that. One that contains itself is [`Error::DirectoryLoop`].
    pub async fn next(&mut self) -> Result<Option<WalkEntry>, PathError> {
        loop {
            match self.step().await? {
                Some(step) if step.is_leaving => {}
                step => {
                    return Ok(step.map(|step| WalkEntry {
                        path: self.path.clone(),
                        depth: self.depth(),
                        metadata: step.metadata,
                    }));
                }
            }
        }
    }

    /// Leaves out the content of the directory that was returned last.
    pub fn skip_directory(&mut self) {
        self.entering = None;
    }

    pub(crate) fn depth(&self) -> usize {
        self.levels.len()
    }

    /// The name of the last step within its directory, unless that was the start.
    pub(crate) fn name(&self) -> Option<&[u8]> {
        let name = &self.path[self.levels.last()?.path_len..];
        Some(name.strip_prefix(b"/").unwrap_or(name))
    }

    /// Another name in the directory of the last step.
    pub(crate) fn sibling(&self, name: &[u8]) -> Option<Location> {
        Some(Location::within(
            &self.levels.last()?.entries.directory,
            name,
        ))
    }

    /// Like [`next`](Self::next), but it also comes to each directory again after its content.
    pub(crate) async fn step(&mut self) -> Result<Option<Step>, PathError> {
        if let Some(step) = self.entering.clone() {
            let entered = self.enter(step).await;
            self.entering = None;
            entered.map_err(|error| PathError::new(&self.path, error))?;
        }
        let step = match (self.first.take(), self.levels.last_mut()) {
            (Some(first), _) => first,
            (None, None) => return Ok(None),
            (None, Some(level)) => {
                self.path.truncate(level.path_len);
                match level.entries.next().await {
                    Ok(Some(entry)) => {
                        push_name(&mut self.path, entry.name_bytes());
                        Step {
                            location: Location::within(
                                &level.entries.directory,
                                entry.name_bytes(),
                            ),
                            metadata: entry.metadata,
                            is_leaving: false,
                        }
                    }
                    end => {
                        let left = self.levels.pop().map(|level| level.step);
                        end.map_err(|error| PathError::new(&self.path, error))?;
                        return Ok(left);
                    }
                }
            }
        };
        self.entering = step.metadata.is_dir().then(|| step.clone());
        Ok(Some(step))
    }

    async fn enter(&mut self, mut step: Step) -> Result {
        if self.levels.len() % LEVELS == LEVELS - 1 {
            let doubled =
                2 * (self.levels.len() + LEVELS) * size_of::<Level>() + 4 * self.path.len();
            memory::ensure(LEVELS_BYTES + doubled as u64, "so deep a tree")?;
        }
        let engine = self.owner.0.lock().await?;
        let (node, metadata) = find(&engine, &step.location, self.levels.is_empty()).await?;
        let mut ancestors = self.levels.iter().map(|level| level.step.metadata.inode);
        if !metadata.is_dir() {
            return Err(Error::NotADirectory);
        } else if self.directories_left == 0 || ancestors.any(|inode| inode == metadata.inode) {
            return Err(Error::DirectoryLoop);
        }
        self.directories_left -= 1;
        (step.metadata, step.is_leaving) = (metadata, true);
        self.levels.push(Level {
            entries: ReadDir::new(self.owner.clone(), self.owner.0.open(node)),
            step,
            path_len: self.path.len(),
        });
        Ok(())
    }
}

impl fmt::Debug for Walk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Walk").finish_non_exhaustive()
    }
}
