//! Visiting a whole tree.

use alloc::boxed::Box;
use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::fmt;

use quod_block::runtime::Boxed;

use crate::driver::memory;
use crate::names::Removal;
use crate::path::{Location, find, push_name};
use crate::tree::member::{Member, MemberKind};
use crate::{Error, File, FileSystem, FileType, Metadata, OpenOptions, PathError, ReadDir};
use crate::{Result, SetMetadata};

/// No directory takes less of a disk than this, so a walk that meets more has met some twice.
const SMALLEST_DIRECTORY: u64 = 128;
/// How many levels are entered between two checks for free memory, and the bytes that they may
/// take.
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
    files: FileSystem,
    path: Vec<u8>,
    /// The length of the start's path.
    start_len: usize,
    /// The start, until it has been returned.
    first: Option<Step>,
    /// The entry that was returned last.
    current: Option<Step>,
    /// Whether that is a directory which is to be entered next.
    is_entering: bool,
    /// The directories that are being read, from the start down.
    levels: Vec<Level>,
    /// Their inodes.
    ancestors: BTreeSet<u64>,
    directories_left: u64,
}

impl Walk {
    /// Starts at `location`, which entries and errors call `path`.
    #[inline(never)]
    pub(crate) fn at<'a>(
        files: &'a FileSystem,
        location: Location,
        path: &'a [u8],
    ) -> Boxed<'a, Result<Self>> {
        Box::pin(async move {
            let mount = files.shared();
            let (_, metadata) = find(&mount.lock().await?, &location, path.ends_with(b"/")).await?;
            Ok(Self {
                files: files.clone(),
                path: path.into(),
                start_len: path.len(),
                first: Some(Step {
                    location,
                    metadata,
                    is_leaving: false,
                }),
                current: None,
                is_entering: false,
                levels: Vec::new(),
                ancestors: BTreeSet::new(),
                directories_left: mount.disk()?.info().size() / SMALLEST_DIRECTORY,
            })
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
                        depth: self.levels.len(),
                        metadata: step.metadata,
                    }));
                }
            }
        }
    }

    /// Leaves out the content of the directory that was returned last.
    pub fn skip_directory(&mut self) {
        self.is_entering = false;
    }

    /// The filesystem that is being walked.
    pub fn file_system(&self) -> &FileSystem {
        &self.files
    }

    /// The entry that was returned last, with its link's target and its attributes. This and the
    /// next two calls follow no path, so they cost the same at any depth.
    pub async fn member(&self) -> Result<Member, PathError> {
        let described = async {
            let Step {
                location, metadata, ..
            } = self.current()?;
            let kind = match (metadata.file_type, metadata.special) {
                (_, Some(special)) => MemberKind::Special(special),
                (FileType::Directory, _) => MemberKind::Directory,
                (FileType::Symlink, _) => {
                    MemberKind::Symlink(self.files.read_link_at(location).await?)
                }
                (FileType::File, _) => MemberKind::File,
                _ => return Err(Error::NotAFile),
            };
            let mut attributes = self.files.attributes_at(location).await?;
            attributes.sort_unstable();
            Ok(Member {
                path: self.member_path().into(),
                len: if metadata.is_file() { metadata.len } else { 0 },
                kind,
                links: metadata.links,
                mode: metadata.mode,
                uid: metadata.uid,
                gid: metadata.gid,
                modified: metadata.modified,
                accessed: Some(metadata.accessed),
                attributes,
            })
        };
        described.await.map_err(|error| self.failure(error))
    }

    /// Opens the regular file that was returned last.
    pub async fn open(&self) -> Result<File, PathError> {
        let opened = async {
            let how = OpenOptions::new().follow_links(false);
            (self.files.open_at(self.current()?.location.clone(), how)).await
        };
        match opened.await {
            Ok(file) => Ok(file.with_path(&self.path)),
            Err(error) => Err(self.failure(error)),
        }
    }

    /// Changes the mode, owner or times of the entry that was returned last, even a symbolic link.
    pub async fn set_metadata(&self, changes: SetMetadata) -> Result<(), PathError> {
        let changed = async {
            let location = self.current()?.location.clone();
            self.files.set_metadata_at(location, changes, false).await
        };
        changed.await.map_err(|error| self.failure(error))
    }

    pub(crate) fn current(&self) -> Result<&Step> {
        let none = Error::InvalidInput("the walk is not at an entry");
        self.current.as_ref().ok_or(none)
    }

    pub(crate) fn path(&self) -> &[u8] {
        &self.path
    }

    /// The path of the last step from the start.
    pub(crate) fn member_path(&self) -> &[u8] {
        let rest = &self.path[self.start_len..];
        rest.strip_prefix(b"/").unwrap_or(rest)
    }

    /// `error`, as one about the last step.
    pub(crate) fn failure(&self, error: Error) -> PathError {
        PathError::new(&self.path, error)
    }

    /// Removes what `step` has come to, but a directory only on leaving it. Says whether it did.
    pub(crate) async fn remove(&self, step: Step) -> Result<bool> {
        let is_due = step.is_leaving || !step.metadata.is_dir();
        if is_due {
            self.files.remove_at(step.location, Removal::Either).await?;
        }
        Ok(is_due)
    }

    /// Like [`next`](Self::next), but it also comes to each directory again after its content.
    #[inline(never)]
    pub(crate) fn step(&mut self) -> Boxed<'_, Result<Option<Step>, PathError>> {
        Box::pin(async move {
            if let (true, Some(step)) = (self.is_entering, &self.current) {
                let entered = self.enter(step.clone()).await;
                self.is_entering = false;
                entered.map_err(|error| self.failure(error))?;
            }
            self.current = None;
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
                            self.ancestors.remove(&level.step.metadata.inode);
                            let left = self.levels.pop().map(|level| level.step);
                            end.map_err(|error| self.failure(error))?;
                            return Ok(left);
                        }
                    }
                }
            };
            (self.is_entering, self.current) = (step.metadata.is_dir(), Some(step.clone()));
            Ok(Some(step))
        })
    }

    async fn enter(&mut self, mut step: Step) -> Result {
        if self.levels.len() % LEVELS == LEVELS - 1 {
            let doubled =
                2 * (self.levels.len() + LEVELS) * size_of::<Level>() + 4 * self.path.len();
            memory::ensure(LEVELS_BYTES + doubled as u64, "so deep a tree")?;
        }
        let driver = self.files.shared().lock().await?;
        let (node, metadata) = find(&driver, &step.location, self.levels.is_empty()).await?;
        if !metadata.is_dir() {
            return Err(Error::NotADirectory);
        } else if self.directories_left == 0 || !self.ancestors.insert(metadata.inode) {
            return Err(Error::DirectoryLoop);
        }
        self.directories_left -= 1;
        (step.metadata, step.is_leaving) = (metadata, true);
        self.levels.push(Level {
            entries: ReadDir::new(self.files.0.clone(), self.files.shared().open(node)),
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
