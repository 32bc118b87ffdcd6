//! An image on a disk, ready to mount.

use std::rc::Rc;
use std::time::Duration;

use quod_block::Disk;
use quod_block::runtime::Runtime;
use quod_fs::{FileSystem, Options, Result};
use quod_tests::filesystems::{FileDisk, Image, Tree};
pub use quod_tests::filesystems::{assert_same, tree};

/// 2021-05-06 07:08:10 UTC.
pub const NOW: u64 = 1_620_284_890;

pub const FAT: &str = "mkfs.fat";
pub const EXFAT: &str = "mkfs.exfat";
pub const EXT2: &str = "mke2fs -t ext2";
pub const EXT3: &str = "mke2fs -t ext3";
pub const EXT4: &str = "mke2fs -t ext4";
/// One of each family.
pub const EACH: [&str; 3] = [FAT, EXFAT, EXT4];

pub struct Rig {
    pub image: Image,
    pub runtime: Runtime,
    pub disk: Disk,
    pub driver: Rc<FileDisk>,
    pub options: Options,
}

impl Rig {
    pub fn new(command: &str, mib: u64) -> Self {
        println!("{command}");
        Self::over(Image::make(command, mib), 512)
    }

    pub fn over(image: Image, block_size: u32) -> Self {
        let runtime = Runtime::simulated();
        let (disk, driver) = FileDisk::open(&runtime, &image.path(), block_size);
        Self {
            options: options(),
            image,
            runtime,
            disk,
            driver,
        }
    }

    pub fn mount(&self) -> Result<FileSystem> {
        (self.runtime).run(FileSystem::mount(&self.disk, &self.options))
    }

    /// Mounts, runs `body`, and unmounts.
    #[track_caller]
    pub fn with<T>(&self, body: impl AsyncFnOnce(&FileSystem) -> Result<T>) -> T {
        let files = self.mount().unwrap();
        let value = self.runtime.run(body(&files)).unwrap();
        self.runtime.run(files.unmount()).unwrap();
        value
    }

    /// Panics unless the image is sound, and both we and an outside tool find `expected` in it.
    #[track_caller]
    pub fn assert_holds(&self, expected: &Tree) {
        self.image.check();
        assert_same(&self.with(tree), expected);
        if let Some(found) = self.image.tree() {
            assert_same(&found, expected);
        }
    }
}

/// The seeds of a random test: one, or as many as `QUOD_FS_SEEDS` asks for.
pub fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("QUOD_FS_SEEDS").map_or(1, |count| count.parse().unwrap())
}

/// The smallest cache, so that small tests evict.
pub fn options() -> Options {
    let clock = Rc::new(|| Duration::from_secs(NOW));
    let options = Options::default();
    options.cache_bytes(0).clock(clock)
}
