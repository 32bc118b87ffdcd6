//! The calls on a mounted filesystem.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;

use quod_block::{Buffer, Disk};
use quod_fs_driver::{Sink, Source};

use crate::arithmetic::Exact;
use crate::commit::Goal;
use crate::engine::Engine;
use crate::format::acl::{self, Acl, Form};
use crate::format::attribute::Attribute;

use crate::listing::Listing;
use crate::volume::{DirCursor, Rename, Search};

use crate::{
    Access, DirEntry, Error, Ino, Metadata, NewFile, Options, ReadOnly, Region, Result,
    SetMetadata, Space, memory, mount, reading, writing,
};

/// The longest value that Linux allows an attribute, and the most that are read for one file.
const LONGEST_VALUE: u32 = 64 << 10;
const MOST_VALUE_BYTES: usize = 1 << 20;

/// A mounted ext2, ext3 or ext4. Clones share it.
///
/// Calls may overlap, and any future may be dropped. A dropped change has then happened entirely or
/// not at all, except that a long write may have stored only its first part. Dropping the last
/// clone writes nothing: call [`unmount`](Self::unmount), or else the disk is left as after a power
/// cut.
#[derive(Clone)]
pub struct FileSystem(pub(crate) Rc<Engine>);

impl FileSystem {
    /// Mounts the filesystem on `disk`, and recovers it if it was not unmounted. A mount that is
    /// read-only recovers in memory.
    pub async fn mount(disk: &Disk, options: &Options) -> Result<Self> {
        Box::pin(mount::mount(disk, options)).await.map(Self)
    }

    /// Why it takes no changes, if so. That can begin at any call that finds it damaged.
    pub fn read_only(&self) -> Option<ReadOnly> {
        self.0.state.borrow().read_only.clone()
    }

    /// Why it does not show the latest changes, which are in its journal, if so.
    pub fn warning(&self) -> Option<&'static str> {
        self.0.state.borrow().warning
    }

    /// Its label, which may be empty.
    pub fn label(&self) -> Vec<u8> {
        let name = self.0.state.borrow().volume.superblock.volume_name;
        name.into_iter().take_while(|byte| *byte != 0).collect()
    }

    /// Its UUID.
    pub fn uuid(&self) -> [u8; 16] {
        self.0.state.borrow().volume.superblock.uuid
    }

    /// How full it is. A thin disk under it may have less [room](Disk::room) than this.
    pub fn space(&self) -> Space {
        let volume = &self.0.state.borrow().volume;
        let (geometry, summary) = (&volume.geometry, volume.summary);
        Space {
            block_size: geometry.block_size as u32,
            total: geometry.bytes(geometry.blocks),
            free: geometry.bytes(summary.free_blocks),
            inodes: geometry.inodes,
            free_inodes: summary.free_inodes,
        }
    }

    /// Whether it has changes that are not yet durable.
    pub fn is_dirty(&self) -> bool {
        self.0.state.borrow().is_dirty()
    }

    /// Gives back the memory of whatever it has cached and could read again.
    pub fn shrink(&self) {
        self.0.state.borrow_mut().shrink();
    }

    /// Makes every change durable.
    pub async fn sync(&self) -> Result {
        self.0.commit(Goal::Commit).await
    }

    /// Syncs, and marks the filesystem as clean. Every later call fails.
    pub async fn unmount(&self) -> Result {
        self.free_orphans().await;
        self.0.commit(Goal::Unmount).await
    }

    /// Frees the blocks that a removal or a truncation has left. The removal or truncation stands
    /// even if this fails. So the error is ignored here: the next change tries again, and reports
    /// it.
    async fn free_orphans(&self) {
        if self.0.state.borrow().volume.summary.last_orphan != 0 {
            _ = Box::pin(self.0.change(|_| Ok(()))).await;
        }
    }

    /// What `name` stands for in `directory`. It knows `.` and `..`.
    pub async fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        let mut search = Search::new(directory, name);
        self.0
            .inspect(|state| state.volume.lookup(&mut search))
            .await
    }

    /// What an inode says about its file.
    pub async fn metadata(&self, ino: Ino) -> Result<Metadata> {
        self.0.inspect(|state| state.volume.metadata(ino)).await
    }

    /// Changes a file's permissions, owner or times. Its access control list follows its permissions.
    pub async fn set_metadata(&self, ino: Ino, changes: &SetMetadata) -> Result {
        self.0
            .change(|state| state.volume.set_metadata(ino, changes))
            .await
    }

    /// The next few entries of `directory`, without `.` and `..`. There are none only at its end.
    /// A name that is neither made nor removed during a listing comes exactly once.
    pub async fn read_dir(&self, directory: Ino, cursor: &mut DirCursor) -> Result<Vec<DirEntry>> {
        let mut entries = Vec::new();
        while entries.is_empty() && !cursor.is_at_end() {
            entries = self
                .0
                .inspect(|state| state.volume.list(directory, cursor))
                .await?;
        }
        Ok(entries)
    }

    /// [`read_dir`](Self::read_dir), in the order in which the entries' inodes are quickest to read.
    pub(crate) async fn list(
        &self,
        directory: Ino,
        listing: &mut Listing,
    ) -> Result<Vec<DirEntry>> {
        listing.next(&self.0, directory).await
    }

    /// The target of a symbolic link.
    pub async fn read_link(&self, link: Ino) -> Result<Vec<u8>> {
        self.0.inspect(|state| state.volume.read_link(link)).await
    }

    /// Makes a file of any type, under a name that `directory` does not have yet. If that is
    /// set-group-id, the file gets its group instead of the one in `access`, and a directory also
    /// gets that bit.
    pub async fn create(
        &self,
        directory: Ino,
        name: &[u8],
        new: NewFile<'_>,
        access: Access,
    ) -> Result<Ino> {
        let mut search = Search::new(directory, name);
        self.0
            .change(|state| state.volume.create(&mut search, new, access))
            .await
    }

    /// Gives `target`, which is not a directory, another name.
    pub async fn link(&self, directory: Ino, name: &[u8], target: Ino) -> Result {
        let mut search = Search::new(directory, name);
        self.0
            .change(|state| state.volume.link(&mut search, target))
            .await
    }

    /// Removes a name of a file, or an empty directory. With its last name a file is gone: its
    /// number gives [`Error::NotFound`], until a new file gets it.
    pub async fn remove(&self, directory: Ino, name: &[u8]) -> Result {
        let (mut search, mut emptiness) = (Search::new(directory, name), DirCursor::default());
        self.0
            .change(|state| state.volume.remove(&mut search, &mut emptiness))
            .await?;
        self.free_orphans().await;
        Ok(())
    }

    /// Moves a name, replacing a file with a file or an empty directory with a directory.
    pub async fn rename(
        &self,
        from_directory: Ino,
        from: &[u8],
        to_directory: Ino,
        to: &[u8],
    ) -> Result {
        let mut rename = Rename::new(
            Search::new(from_directory, from),
            Search::new(to_directory, to),
        );
        self.0
            .change(|state| state.volume.rename(&mut rename))
            .await?;
        self.free_orphans().await;
        Ok(())
    }

    /// Fills `into` from `offset`, and says how many bytes it read: fewer only at the end of the file.
    pub async fn read(&self, file: Ino, offset: u64, into: &mut [u8]) -> Result<usize> {
        reading::read(&self.0, file, offset, Sink::Slice(into)).await
    }

    /// [`read`](Self::read) into `length` bytes of a buffer, from its byte `at` on. Whole blocks come
    /// straight from the disk, with no copy.
    pub async fn read_into(
        &self,
        file: Ino,
        offset: u64,
        buffer: &Buffer,
        at: usize,
        length: usize,
    ) -> Result<usize> {
        check_range(buffer, at, length)?;
        reading::read(&self.0, file, offset, Sink::Buffer(buffer, at, length)).await
    }

    /// Writes `bytes` at `offset`. They are copied, and reach the disk later. After an error, such
    /// as a full disk, some front part of them has been written.
    pub async fn write(&self, file: Ino, offset: u64, bytes: &[u8]) -> Result {
        writing::write(&self.0, file, offset, Source::Slice(bytes)).await
    }

    /// [`write`](Self::write) from `length` bytes of a buffer, from its byte `at` on. Whole blocks go
    /// straight to the disk, with no copy, and it returns when the disk has taken them.
    pub async fn write_from(
        &self,
        file: Ino,
        offset: u64,
        buffer: &Buffer,
        at: usize,
        length: usize,
    ) -> Result {
        check_range(buffer, at, length)?;
        writing::write(&self.0, file, offset, Source::Buffer(buffer, at, length)).await
    }

    /// Shortens a file, or lengthens it with a hole.
    pub async fn set_len(&self, file: Ino, length: u64) -> Result {
        writing::set_len(&self.0, file, length).await?;
        self.free_orphans().await;
        Ok(())
    }

    /// Frees the blocks that lie wholly within `range` of a file, if that has extents. The blocks
    /// stay if splitting an extent takes room that the filesystem lacks.
    pub async fn punch_hole(&self, file: Ino, range: core::ops::Range<u64>) -> Result {
        match writing::punch_hole(&self.0, file, range).await {
            Err(crate::Error::NoSpace) => Ok(()),
            outcome => outcome,
        }
    }

    /// The data or the hole at `offset`, or `None` from the end of the file on. The next region may
    /// be of the same kind.
    pub async fn region(&self, file: Ino, offset: u64) -> Result<Option<Region>> {
        self.0
            .inspect(|state| reading::region(state, file, offset))
            .await
    }

    /// The name and the value of each extended attribute, as Linux's `getxattr` gives them.
    pub async fn attributes(&self, ino: Ino) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let (mut shown, mut total) = (Vec::new(), 0);
        for attribute in self.0.inspect(|state| state.volume.attributes(ino)).await? {
            let Some(name) = attribute.key().name() else {
                continue;
            };
            let is_acl = attribute.key().is_acl();
            let mut value = match attribute.value_inode {
                0 => attribute.value,
                _ => Box::pin(self.large_value(ino, &attribute, &mut total)).await?,
            };
            if is_acl && acl::is_empty(&value) {
                continue;
            } else if is_acl {
                value = Acl::decode(&value, Form::Disk)
                    .ok_or(acl::DAMAGED)?
                    .encode(Form::Portable);
            }
            shown.push((name, value));
        }
        Ok(shown)
    }

    /// A value that `ea_inode` keeps as the content of a file. `total` adds up their lengths.
    async fn large_value(
        &self,
        owner: Ino,
        attribute: &Attribute,
        total: &mut usize,
    ) -> Result<Vec<u8>> {
        let purpose = "a file's attributes";
        let length = attribute.value_length.min(LONGEST_VALUE) as usize;
        *total = total.plus(length);
        if *total > MOST_VALUE_BYTES {
            return Err(Error::OutOfMemory {
                purpose,
                bytes: *total as u64,
            });
        }
        let mut value = memory::zeroes(length, purpose)?;
        self.read(Ino(attribute.value_inode), 0, &mut value).await?;
        self.0
            .inspect(|state| state.volume.check_large_value(owner, attribute, &value))
            .await?;
        Ok(value)
    }

    /// Sets an extended attribute, as Linux's `setxattr` takes it. An access control list also sets
    /// the file's permissions.
    pub async fn set_attribute(&self, ino: Ino, name: &[u8], value: &[u8]) -> Result {
        self.replace_attribute(ino, name, Some(value)).await
    }

    /// Removes an extended attribute.
    pub async fn remove_attribute(&self, ino: Ino, name: &[u8]) -> Result {
        self.replace_attribute(ino, name, None).await
    }

    pub(crate) async fn replace_attribute(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Result {
        self.0
            .change(|state| state.volume.set_attribute(ino, name, value))
            .await
    }
}

fn check_range(buffer: &Buffer, at: usize, length: usize) -> Result {
    let [offset, length, size] = [at, length, buffer.size()].map(|bytes| bytes as u64);
    match offset.saturating_add(length) <= size {
        true => Ok(()),
        false => Err(quod_block::Error::OutOfBuffer {
            offset,
            length,
            size,
        }
        .into()),
    }
}

quod_block::runtime::debug_by_name!(FileSystem);
