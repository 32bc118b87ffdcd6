//! `quod::fs`, and files by path.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::time::Duration;

use quod::block::RamDisk;
use quod::fs::{
    self, Body, Contents, Coroutine, Entry, File, FileSystem, FileType, Kind, MAX_PATH, Metadata,
    NewFileSystem, Options, ReadOnly, Space, Stacks, Timestamp,
};
use quod::storage::{Error, Mount};
use quod::{Access, Storage, System};

struct NoStacks;

impl Stacks for NoStacks {
    fn coroutine(&self, _bytes: usize, _body: Box<Body>) -> Option<Box<dyn Coroutine>> {
        None
    }
}

pub async fn run(system: &System) -> quod::Result {
    let options = Options::new(Rc::new(NoStacks)).read_only(true);
    let options = options
        .cache_bytes(1 << 20)
        .clock(Rc::new(|| Duration::ZERO));
    let empty = Storage::new(system.runtime(), options);
    let absent = empty.open_device("xvda", Access::Read).await;
    assert!(matches!(absent, Err(Error::NoSuchDisk { .. })));
    let relative = empty.read("a").await;
    assert!(matches!(relative, Err(Error::RelativePath(_))));

    let storage = system.storage();
    for format in [NewFileSystem::Fat, NewFileSystem::Ext4] {
        let disk = RamDisk::create(storage.runtime(), 512, 16384)?;
        assert_eq!(fs::probe(&disk).await?, Contents::Blank);
        storage.attach("ram", disk.clone())?;
        let kind: Kind = storage.make_file_system("ram", format).await?;
        assert_eq!(fs::probe(&disk).await?, Contents::FileSystem(kind));
        assert_eq!(kind == Kind::Ext4, format == NewFileSystem::Ext4);

        let mount: Mount = storage.mount("ram", "/d", Access::Write).await?;
        assert_eq!((mount.directory(), mount.device()), ("/d", "ram"));
        by_path(storage).await?;
        in_one_filesystem(mount.file_system()).await?;
        storage.sync().await?;
        storage.unmount("/d").await?;
        let late = mount.file_system().read("/b").await;
        assert!(matches!(late, Err(fs::Error::Unmounted)));

        let mount = storage.mount("ram", "/d", Access::Read).await?;
        assert_eq!(mount.file_system().read_only(), Some(&ReadOnly::Requested));
        assert_eq!(storage.read("/d/b").await?, b"one");
        let refused = storage.write("/d/b", "two").await;
        assert!(matches!(
            refused,
            Err(Error::File(_, fs::Error::ReadOnly(_)))
        ));
        storage.unmount("/d").await?;
        storage.detach("ram").await?;
    }
    assert!(storage.mounts().is_empty());
    Ok(storage.close_all().await?)
}

async fn by_path(storage: &Storage) -> quod::Result {
    assert!(
        storage
            .read("/d/a")
            .await
            .is_err_and(|it| it.is_not_found())
    );
    storage.create_dir("/d/folder").await?;
    storage.write("/d/folder/a", "one").await?;
    storage.write("/d/folder/Z", Vec::new()).await?;
    let entries: Vec<Entry> = storage.list("/d/folder").await?;
    assert!(entries.iter().map(|it| &it.name).eq(["Z", "a"]));
    let facts: Metadata = entries[1].metadata;
    assert_eq!((facts.file_type, facts.len), (FileType::File, 3));
    assert_eq!(facts, storage.metadata("/d/folder/a").await?);
    let modified: Timestamp = facts.modified;
    assert!(modified.unix_seconds() > 1_700_000_000 && modified > Timestamp::default());
    assert_eq!(modified.to_string().len(), "2026-12-20 01:03:00".len());
    let full = storage.remove("/d/folder").await;
    assert!(matches!(full, Err(Error::File(_, fs::Error::NotEmpty))));
    storage.rename("/d/folder/a", "/d/b").await?;
    assert_eq!(storage.locate("/d/b")?.1, "/b");

    let source: File = storage.open("/d/b").await?;
    assert!(source.is_same_file(&storage.open_or_create("/d/b").await?));
    let copy = storage.create("/d/c").await?;
    assert!(copy.is_empty().await?);
    assert_eq!(copy.copy_from(&source, 0, u64::MAX).await?, 3);
    copy.write_at(5, b"five").await?;
    copy.set_len(8).await?;
    copy.sync().await?;
    let mut content = [1; 16];
    assert_eq!(copy.read_at(0, &mut content).await?, 8);
    assert_eq!((&content[..8], copy.len().await?), (&b"one\0\0fiv"[..], 8));
    Ok(())
}

async fn in_one_filesystem(files: &FileSystem) -> quod::Result {
    let before: Space = files.space().await?;
    files.write("/large", &[7; 100_000]).await?;
    files.sync().await?;
    let after = files.space().await?;
    assert!(after.free < before.free && after.total == before.total);
    files.rename("/large", "/c").await?;
    assert_eq!(files.metadata("/c").await?.len, 100_000);
    files.remove("/c").await?;

    assert!(matches!(files.open("/c").await, Err(fs::Error::NotFound)));
    let folder = files.create("/folder").await;
    assert!(matches!(folder, Err(fs::Error::IsADirectory)));
    let again = files.create_dir("/folder").await;
    assert!(matches!(again, Err(fs::Error::AlreadyExists)));
    let link = files.read_link("/b").await;
    assert!(matches!(link, Err(fs::Error::NotALink)));
    let long = files.list(&"/".repeat(MAX_PATH + 1)).await;
    assert!(matches!(long, Err(fs::Error::PathTooLong)));
    Ok(())
}
