//! The calls of the filesystem interface.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use quod_fs_driver::{
    Cache, Call, Capability, Cursor, Driver, Entry, Error, Identity, Kind, Metadata, Node, Place,
    Result, Settings, Sink, Space, ready,
};

use crate::directory::{self, Reader};
use crate::file::File;
use crate::volume::{Naming, Volume};

const ENTRIES_AT_ONCE: usize = 32;

struct Iso9660 {
    volume: Volume,
    root: Node,
}

/// Mounts the volume that `cache` reads.
pub async fn mount(cache: Cache, _kind: Kind, _settings: &Settings) -> Result<impl Driver + use<>> {
    let mut volume = Volume::open(cache).await?;
    let mut root = File::directory(&volume, volume.root).await?;
    // Some writers put files only into Joliet's tree. Linux then shows that one.
    if let Some(joliet) = volume.unused_joliet
        && let Ok(None) = Reader::new(&volume, &root, 0).next().await
    {
        (volume.naming, volume.root) = (Naming::Joliet, joliet);
        root = File::directory(&volume, joliet).await?;
    }
    let root = node_of(root);
    Ok(Iso9660 { volume, root })
}

fn node_of(file: File) -> Node {
    Node::with_state(file.metadata.inode, Rc::new(file))
}

fn file_of(node: &Node) -> Result<&File> {
    (node.state()).ok_or(Error::InvalidInput("the file is of another filesystem"))
}

impl Driver for Iso9660 {
    fn kind(&self) -> Kind {
        Kind::Iso9660
    }

    fn supports(&self, what: Capability) -> bool {
        use Capability::{Modes, Names, Owners, SpecialFiles, SymbolicLinks};
        matches!(self.volume.naming, Naming::RockRidge { .. })
            && matches!(what, Modes | Owners | SymbolicLinks | SpecialFiles | Names)
    }

    fn warning(&self) -> Option<&'static str> {
        // Windows's installers keep only a README in ISO 9660.
        let text = "it also has UDF, which Quod cannot read, so files may be missing";
        self.volume.has_udf.then_some(text)
    }

    fn identity(&self) -> Call<'_, Identity> {
        ready(Ok(self.volume.primary.identity()))
    }

    fn space(&self) -> Call<'_, Space> {
        let blocks = self.volume.primary.volume_blocks.get();
        ready(Ok(Space::new(self.volume.bytes(blocks.into()), 0)))
    }

    fn root(&self) -> Node {
        self.root.clone()
    }

    fn lookup<'a>(&'a self, place: Place<'a>) -> Call<'a, Option<(Node, Metadata)>> {
        Box::pin(async move {
            let parent = file_of(place.directory)?;
            let Some(child) = directory::find(&self.volume, parent, place.name).await? else {
                return Ok(None);
            };
            let file = child.open(&self.volume).await?;
            let metadata = file.metadata;
            Ok(Some((node_of(file), metadata)))
        })
    }

    fn metadata<'a>(&'a self, node: &'a Node) -> Call<'a, Metadata> {
        ready(file_of(node).map(|file| file.metadata))
    }

    fn read_dir<'a>(&'a self, directory: &'a Node, cursor: &'a mut Cursor) -> Call<'a, Vec<Entry>> {
        Box::pin(async move {
            let mut reader = Reader::new(&self.volume, file_of(directory)?, cursor.position);
            let mut entries = Vec::new();
            while entries.len() < ENTRIES_AT_ONCE
                && let Some(child) = reader.next().await?
            {
                let file = child.open(&self.volume).await?;
                entries.push(Entry::new(file.name, file.metadata));
            }
            cursor.position = reader.offset();
            Ok(entries)
        })
    }

    fn read<'a>(&'a self, file: &'a Node, offset: u64, sink: Sink<'a>) -> Call<'a, usize> {
        Box::pin(async move { file_of(file)?.read(&self.volume, offset, sink).await })
    }

    fn read_link<'a>(&'a self, link: &'a Node) -> Call<'a, Vec<u8>> {
        ready(file_of(link).and_then(|link| {
            if link.target.is_empty() || link.target.contains(&0) {
                return Err(Error::damaged("a symbolic link has no proper target"));
            }
            Ok(link.target.clone())
        }))
    }

    fn stored_name<'a>(&'a self, node: &'a Node) -> Call<'a, Option<String>> {
        let is_joliet = self.volume.naming == Naming::Joliet;
        let name = |file: &File| is_joliet.then(|| String::from_utf8_lossy(&file.name).into());
        ready(file_of(node).map(name))
    }

    fn shrink(&self) {
        self.volume.cache.shrink();
    }

    fn unmount(&self) -> Call<'_> {
        Box::pin(async move {
            self.volume.cache.close().await;
            Ok(())
        })
    }
}
