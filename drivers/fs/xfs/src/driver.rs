//! The calls of the filesystem interface.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::Range;

use quod_fs_driver::{
    Attributes, Cache, Call, Capability, Cursor, Driver, Entry, Error, Identity, Kind, Metadata,
    Node, Place, Result, Settings, Sink, Space, ready,
};

use crate::bytes::require;
use crate::fork::Fork;
use crate::inode::{Inode, Side};
use crate::volume::Volume;
use crate::{attributes, directory, file};

struct Xfs {
    volume: Volume,
    root: Node,
}

/// Mounts the volume that `cache` reads.
pub async fn mount(cache: Cache, _kind: Kind, settings: &Settings) -> Result<impl Driver + use<>> {
    let volume = Volume::open(cache, settings).await?;
    let root = volume.inode(volume.superblock.root.get()).await?;
    require(root.metadata.is_dir(), "the root is not a directory")?;
    let root = node_of(root);
    Ok(Xfs { volume, root })
}

fn node_of(inode: Inode) -> Node {
    Node::with_state(inode.metadata.inode, Rc::new(inode))
}

fn inode_of(node: &Node) -> Result<&Inode> {
    (node.state()).ok_or(Error::InvalidInput("the file is of another filesystem"))
}

impl Xfs {
    fn fork<'a>(&'a self, node: &'a Node, side: Side) -> Result<Fork<'a>> {
        Ok(Fork {
            volume: &self.volume,
            inode: inode_of(node)?,
            side,
        })
    }
}

impl Driver for Xfs {
    fn kind(&self) -> Kind {
        Kind::Xfs
    }

    fn supports(&self, _what: Capability) -> bool {
        true
    }

    fn warning(&self) -> Option<&'static str> {
        self.volume.warning
    }

    fn identity(&self) -> Call<'_, Identity> {
        ready(Ok(self.volume.superblock.identity()))
    }

    fn space(&self) -> Call<'_, Space> {
        Box::pin(self.volume.space())
    }

    fn root(&self) -> Node {
        self.root.clone()
    }

    fn lookup<'a>(&'a self, place: Place<'a>) -> Call<'a, Option<(Node, Metadata)>> {
        Box::pin(async move {
            let parent = self.fork(place.directory, Side::Data)?;
            let Some(number) = directory::find(parent, place.name).await? else {
                return Ok(None);
            };
            let inode = self.volume.inode(number).await?;
            let metadata = inode.metadata;
            Ok(Some((node_of(inode), metadata)))
        })
    }

    fn metadata<'a>(&'a self, node: &'a Node) -> Call<'a, Metadata> {
        ready(inode_of(node).map(|inode| inode.metadata))
    }

    fn read_dir<'a>(&'a self, directory: &'a Node, cursor: &'a mut Cursor) -> Call<'a, Vec<Entry>> {
        Box::pin(async move {
            // The cursor moves only on success, so that no name is lost to a dropped call.
            let mut position = cursor.position;
            let names = directory::list(self.fork(directory, Side::Data)?, &mut position).await?;
            let mut entries = Vec::with_capacity(names.len());
            for (name, number) in names {
                entries.push(Entry::new(name, self.volume.inode(number).await?.metadata));
            }
            cursor.position = position;
            Ok(entries)
        })
    }

    fn read<'a>(&'a self, file: &'a Node, offset: u64, sink: Sink<'a>) -> Call<'a, usize> {
        Box::pin(async move { file::read(self.fork(file, Side::Data)?, offset, sink).await })
    }

    fn read_link<'a>(&'a self, link: &'a Node) -> Call<'a, Vec<u8>> {
        Box::pin(async move { file::read_link(self.fork(link, Side::Data)?).await })
    }

    fn attributes<'a>(&'a self, node: &'a Node) -> Call<'a, Attributes> {
        Box::pin(async move { attributes::list(self.fork(node, Side::Attributes)?).await })
    }

    fn next_data<'a>(&'a self, file: &'a Node, offset: u64) -> Call<'a, Option<Range<u64>>> {
        Box::pin(async move { file::next_data(self.fork(file, Side::Data)?, offset).await })
    }

    fn shrink(&self) {
        self.volume.blocks.borrow_mut().clear();
        self.volume.cache.shrink();
    }

    fn unmount(&self) -> Call<'_> {
        Box::pin(async move {
            self.volume.cache.close().await;
            Ok(())
        })
    }
}
