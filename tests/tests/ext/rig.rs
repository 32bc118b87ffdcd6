//! An image on a disk, ready to mount.

use std::rc::Rc;
use std::time::Duration;

use quod_block::Disk;
use quod_block::runtime::Runtime;
use quod_ext::{Access, DirCursor, DirEntry, FileSystem, FileType, Ino, NewFile, Options, Result};
use quod_tests::filesystems::{FileDisk, Image, Tree};

pub const ROOT: Ino = Ino::ROOT;
pub const ACCESS: Access = Access {
    mode: 0o755,
    uid: 0,
    gid: 0,
};

pub struct Rig {
    pub image: Image,
    pub runtime: Runtime,
    pub disk: Disk,
    pub options: Options,
}

/// The smallest cache, so that small tests evict.
pub fn options() -> Options {
    let mut options = Options::new(Rc::new(|| Duration::new(1_620_284_890, 123)));
    options.cache_bytes = 0;
    options
}

impl Rig {
    /// What mke2fs makes with `arguments`.
    pub fn new(arguments: &str, mib: u64) -> Self {
        println!("mke2fs {arguments}");
        Self::over(Image::make(&format!("mke2fs -F {arguments}"), mib), 512)
    }

    pub fn over(image: Image, sector_size: u32) -> Self {
        let runtime = Runtime::simulated();
        let (disk, _) = FileDisk::open(&runtime, &image.path(), sector_size);
        let options = options();
        Self {
            image,
            runtime,
            disk,
            options,
        }
    }

    pub fn mount(&self) -> Result<FileSystem> {
        self.runtime
            .run(FileSystem::mount(&self.disk, &self.options))
    }

    /// Mounts, runs `body`, unmounts, and has e2fsck check the result.
    #[track_caller]
    pub fn with<T>(&self, body: impl AsyncFnOnce(&FileSystem) -> Result<T>) -> T {
        let files = self.mount().unwrap();
        let value = self.runtime.run(body(&files)).unwrap();
        self.runtime.run(files.unmount()).unwrap();
        self.image.check();
        value
    }
}

/// Makes a file in the root directory.
pub async fn make(files: &FileSystem, name: &str, content: &[u8]) -> Result<Ino> {
    let file = files
        .create(ROOT, name.as_bytes(), NewFile::File, ACCESS)
        .await?;
    files.write(file, 0, content).await.map(|()| file)
}

pub async fn find(files: &FileSystem, path: &str) -> Result<Ino> {
    let mut ino = ROOT;
    for name in path.split('/').filter(|name| !name.is_empty()) {
        ino = files.lookup(ino, name.as_bytes()).await?.expect(path);
    }
    Ok(ino)
}

pub async fn content(files: &FileSystem, file: Ino) -> Result<Vec<u8>> {
    let mut bytes = vec![0xaa; files.metadata(file).await?.len as usize + 1];
    let length = files.read(file, 0, &mut bytes).await?;
    bytes.truncate(length);
    Ok(bytes)
}

pub async fn list(files: &FileSystem, directory: Ino) -> Result<Vec<DirEntry>> {
    let (mut all, mut cursor) = (Vec::new(), DirCursor::default());
    loop {
        match files.read_dir(directory, &mut cursor).await? {
            none if none.is_empty() => return Ok(all),
            some => all.extend(some),
        }
    }
}

/// Every file and directory, but for `lost+found`.
pub async fn tree(files: &FileSystem) -> Result<Tree> {
    let (mut tree, mut folders) = (Tree::new(), vec![(String::new(), ROOT)]);
    while let Some((folder, ino)) = folders.pop() {
        for entry in list(files, ino).await? {
            assert_eq!(files.lookup(ino, &entry.name).await?, Some(entry.ino));
            let path = format!("{folder}/{}", String::from_utf8_lossy(&entry.name));
            let old = match files.metadata(entry.ino).await?.file_type {
                FileType::File => tree.insert(path, Some(content(files, entry.ino).await?)),
                FileType::Directory if path != "/lost+found" => {
                    folders.push((path.clone(), entry.ino));
                    tree.insert(path, None)
                }
                _ => None,
            };
            assert!(old.is_none(), "a name was listed twice");
        }
    }
    Ok(tree)
}

/// Compares without printing whole files.
#[track_caller]
pub fn assert_same(found: &Tree, expected: &Tree) {
    assert!(found.keys().eq(expected.keys()), "{:?}", found.keys());
    for (path, content) in expected {
        assert!(found[path] == *content, "{path} differs");
    }
}
