//! What a format's library must do. It knows nodes and names; paths and policy are the volume's.

use alloc::boxed::Box;
use alloc::vec::Vec;

use crate::cache::Cache;
use crate::{FileType, Kind, Metadata, Options, ReadOnly, Result, Space};

/// A file or directory. It stays valid until it has been released as often as it was returned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Node(pub u64);

/// A name within a directory.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub directory: Node,
    pub name: &'a [u8],
}

/// Is given each name in a directory, but for `.` and `..`.
pub(crate) type Visit<'a> = dyn FnMut(&[u8], Metadata) -> Result<()> + 'a;

/// A mounted format. Its calls block. The volume has already checked that nodes have the right
/// type, that names exist or do not, and that changes are allowed.
pub(crate) trait Engine {
    fn root(&self) -> Node;
    fn lookup(&mut self, place: Place) -> Result<Option<Node>>;
    fn release(&mut self, node: Node);
    fn metadata(&mut self, node: Node) -> Result<Metadata>;
    fn list(&mut self, directory: Node, visit: &mut Visit) -> Result<()>;
    fn read_link(&mut self, link: Node) -> Result<Vec<u8>>;
    /// Reads less than `into` holds only at the end of the file.
    fn read(&mut self, file: Node, offset: u64, into: &mut [u8]) -> Result<usize>;
    fn space(&mut self) -> Result<Space>;

    /// Makes an empty file or directory.
    fn create(&mut self, place: Place, file_type: FileType) -> Result<Node>;
    fn remove(&mut self, place: Place, file_type: FileType) -> Result<()>;
    fn rename(&mut self, from: Place, to: Place) -> Result<()>;
    fn write(&mut self, file: Node, offset: u64, bytes: &[u8]) -> Result<()>;
    fn set_len(&mut self, file: Node, len: u64) -> Result<()>;

    /// Makes every change durable.
    fn sync(&mut self) -> Result<()>;
    /// Syncs, and marks the filesystem as cleanly unmounted, and as `damaged` if the format can.
    fn unmount(&mut self, damaged: bool) -> Result<()>;
}

/// Mounts a filesystem of `kind`. It sets `read_only` if it finds a reason of its own.
pub(crate) fn mount<'a>(
    kind: Kind,
    cache: &'a Cache<'a>,
    options: &'a Options,
    read_only: &mut Option<ReadOnly>,
) -> Result<Box<dyn Engine + 'a>> {
    match kind {
        #[cfg(feature = "fat")]
        Kind::Fat12 | Kind::Fat16 | Kind::Fat32 => crate::fat::mount_fat(cache, options, read_only),
        #[cfg(feature = "exfat")]
        Kind::ExFat => crate::fat::mount_exfat(cache, options, read_only),
        #[cfg(feature = "ext4")]
        Kind::Ext2 | Kind::Ext3 | Kind::Ext4 => crate::ext::mount(cache, options, read_only),
        #[cfg(not(all(feature = "fat", feature = "exfat", feature = "ext4")))]
        _ => Err(crate::Error::NotBuilt(kind)),
    }
}
