//! The conformance suite on each format that can be written, and on a driver from outside.

use quod_fs::driver::{Cache, Call, Cursor, Driver, Node, Place, Settings, Sink, ready};
use quod_fs::{
    Capability, Entry, Error, FileType, Identity, Kind, Metadata, Mounter, Result, Space,
};
use quod_storage::{Access, MountOptions, Storage};
use quod_tests::assert_fails;
use quod_tests::filesystems::conformance::{run, sample};
use quod_tests::filesystems::{Image, Tree, assert_same};

use crate::rig::{EXFAT, EXT2, EXT4, FAT, Rig, options};

fn conforms(command: &str, mib: u64, sector: u32) {
    let rig = Rig::over(Image::make(command, mib), sector);
    rig.with(async |files| {
        for (path, content) in sample() {
            match content {
                Some(content) => files.write(&path, &content).await?,
                None => files.create_dir(&path).await?,
            }
        }
        Ok(())
    });
    run(&rig.disk, &rig.options, &|expected: &Tree| {
        rig.image.check();
        if let Some(found) = rig.image.tree() {
            assert_same(&found, expected);
        }
    });
}

#[test]
fn fat16() {
    conforms(FAT, 16, 512);
}

#[test]
fn fat32_on_4kn() {
    conforms("mkfs.fat -F 32", 40, 4096);
}

#[test]
fn exfat() {
    conforms(EXFAT, 16, 512);
}

#[test]
fn ext2_with_1k_blocks_on_4kn() {
    conforms(EXT2, 16, 4096);
}

#[test]
fn ext4() {
    conforms(&format!("{EXT4} -b 4096"), 32, 512);
}

/// A format that Quod does not know: a line of text that lists each path with its length, which is
/// `/` for a directory, and then the contents one after the other.
struct Listed {
    cache: Cache,
    /// By node: the path, and where the content starts.
    entries: Vec<(String, u64, Metadata)>,
}

impl Listed {
    const MAGIC: &str = "listed";
    const LIST_BYTES: usize = 16 << 10;

    fn image() -> Image {
        let mut list = String::from(Self::MAGIC);
        for (path, content) in sample() {
            list += &format!(
                "\t{path}={}",
                content.map_or("/".into(), |bytes| bytes.len().to_string())
            );
        }
        let mut bytes = list.into_bytes();
        bytes.resize(Self::LIST_BYTES, b'\n');
        bytes.extend(sample().into_values().flatten().flatten());
        bytes.resize(1 << 20, 0);
        Image::holding(&bytes)
    }

    async fn mount(cache: Cache, _: &Settings) -> Result<Self> {
        let mut list = vec![0; Self::LIST_BYTES];
        cache.read_at(0, &mut list).await?;
        let list = String::from_utf8_lossy(&list);
        let list = (list.trim_end().strip_prefix(Self::MAGIC)).ok_or(Error::damaged("no list"))?;
        let (mut entries, mut start) = (Vec::new(), Self::LIST_BYTES as u64);
        for (inode, item) in (0..).zip(list.split('\t')) {
            let (path, len) = item.split_once('=').unwrap_or(("", "/"));
            let mut metadata = Metadata::new(FileType::Directory, inode);
            if let Ok(len) = len.parse() {
                (metadata.file_type, metadata.len) = (FileType::File, len);
            }
            entries.push((path.into(), start, metadata));
            start += metadata.len;
        }
        Ok(Self { cache, entries })
    }

    fn children(&self, directory: &Node) -> impl Iterator<Item = Entry> {
        let prefix = format!("{}/", self.entries[directory.id as usize].0);
        self.entries.iter().filter_map(move |(path, _, metadata)| {
            let name = path
                .strip_prefix(&prefix)
                .filter(|name| !name.contains('/'))?;
            Some(Entry::new(name.into(), *metadata))
        })
    }
}

impl Driver for Listed {
    fn kind(&self) -> Kind {
        Kind::Custom
    }

    fn supports(&self, _: Capability) -> bool {
        false
    }

    fn identity(&self) -> Call<'_, Identity> {
        ready(Ok(Identity::default()))
    }

    fn space(&self) -> Call<'_, Space> {
        ready(Ok(Space::new(self.cache.size(), 0)))
    }

    fn root(&self) -> Node {
        Node::new(0)
    }

    fn lookup<'a>(&'a self, place: Place<'a>) -> Call<'a, Option<(Node, Metadata)>> {
        let found = (self.children(place.directory)).find(|entry| entry.name_bytes() == place.name);
        ready(Ok(found.map(|entry| {
            (Node::new(entry.metadata.inode), entry.metadata)
        })))
    }

    fn metadata<'a>(&'a self, node: &'a Node) -> Call<'a, Metadata> {
        ready(Ok(self.entries[node.id as usize].2))
    }

    fn read_dir<'a>(&'a self, directory: &'a Node, cursor: &'a mut Cursor) -> Call<'a, Vec<Entry>> {
        let rest = self.children(directory).skip(cursor.position as usize);
        cursor.position += 20;
        ready(Ok(rest.take(20).collect()))
    }

    fn read<'a>(&'a self, file: &'a Node, offset: u64, mut sink: Sink<'a>) -> Call<'a, usize> {
        Box::pin(async move {
            let (_, start, metadata) = &self.entries[file.id as usize];
            let offset = offset.min(metadata.len);
            let len = (metadata.len - offset).min(sink.len() as u64);
            self.cache
                .read(start + offset..start + offset + len, &mut sink, 0)
                .await?;
            Ok(len as usize)
        })
    }

    fn unmount(&self) -> Call<'_> {
        Box::pin(async {
            self.cache.close().await;
            Ok(())
        })
    }
}

#[test]
fn a_driver_of_the_appliances_own() {
    let rig = Rig::over(Listed::image(), 512);
    assert_fails(rig.mount(), "no known format");
    run(
        &rig.disk,
        &options().driver(Mounter::new(Listed::mount)),
        &|_| unreachable!(),
    );

    let storage = Storage::new(&rig.runtime, options());
    storage.attach("xvda", rig.disk.clone()).unwrap();
    rig.runtime.run(async {
        let how = MountOptions::new(Access::Write).driver(Mounter::new(Listed::mount));
        let mount = storage.mount_with("xvda", "/own", &how).await.unwrap();
        assert_eq!(mount.file_system().kind(), Kind::Custom);
        let content = storage.read("/own/sample/page").await.unwrap();
        assert_eq!(Some(content), sample()["/sample/page"]);
        assert_fails(storage.write("/own/new", b"").await, "only reads");
        storage.unmount("/own").await.unwrap();
    });
}
