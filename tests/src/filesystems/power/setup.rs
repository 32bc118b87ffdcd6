//! The kinds of filesystem and disk that trials run on.

use std::error::Error;

use quod_block::Disk;
use quod_fs::{FileSystem, NewFileSystem, Options};
use quod_qed::{Image as Qed, OpenOptions};
use quod_runtime::Runtime;

use super::verdict::Verdict;
use crate::Run;
use crate::crash::{Contents, CrashDisk, STALE};
use crate::filesystems::Image;

/// Who makes the filesystem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// mke2fs with these options, on this many MiB.
    Ext(&'static str, usize),
    /// mke2fs, with no journal.
    Ext2,
    /// Quod's own `mkfs`.
    OwnExt4,
    /// mkfs.fat. The seed chooses FAT12, FAT16 or FAT32.
    Fat,
    /// mkfs.exfat.
    ExFat,
}

impl Format {
    pub(super) fn is_ext(self) -> bool {
        self.is_journaled() || self == Self::Ext2
    }

    pub(super) fn is_journaled(self) -> bool {
        matches!(self, Self::Ext(..) | Self::OwnExt4)
    }
}

/// Their number is odd, so that each in turn is tried both raw and inside QED.
const JOURNALED: [Format; 7] = [
    Format::Ext("-t ext4", 3),
    Format::Ext("-t ext3", 3),
    Format::Ext("-t ext4 -O inline_data,meta_bg,^resize_inode -g 512", 3),
    Format::Ext("-t ext4 -O ^metadata_csum,^64bit,^orphan_file,uninit_bg", 3),
    Format::Ext("-t ext4 -b 4096", 8),
    Format::Ext("-t ext3 -I 128 -O ^dir_index", 3),
    Format::OwnExt4,
];

/// All that decides a trial.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// For every random choice.
    pub seed: u64,
    /// The filesystem.
    pub format: Format,
    /// Whether it lies in a QED image.
    pub in_qed: bool,
    /// The disk's block size. Sectors of 512 bytes are torn apart all the same.
    pub block_size: u32,
    /// How many changes the workload makes.
    pub steps: usize,
}

impl Setup {
    /// A journaled filesystem. Any fourteen seeds in a row give each one, raw and inside QED.
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            format: JOURNALED[seed as usize % JOURNALED.len()],
            in_qed: seed % 2 == 1,
            block_size: if seed % 5 == 4 { 4096 } else { 512 },
            // Only a long trial fills the log, and so has a checkpoint in the middle.
            steps: if seed % 11 == 10 { 160 } else { 40 },
        }
    }

    /// Any filesystem. Of ten seeds, two give FAT, two exFAT, and the rest what [`new`](Self::new)
    /// gives, but for a rare ext2.
    pub fn any(seed: u64) -> Self {
        // Seeds that follow each other differ in whether they use QED.
        let format = match seed / 2 {
            pair if pair % 5 == 1 => Format::Fat,
            pair if pair % 5 == 3 => Format::ExFat,
            pair if pair % 50 == 0 => Format::Ext2,
            _ => return Self::new(seed),
        };
        Self {
            format,
            block_size: if seed.is_multiple_of(3) { 4096 } else { 512 },
            ..Self::new(seed)
        }
    }

    /// The same, for a filesystem that has been taken out of its image.
    pub(super) fn raw(&self) -> Self {
        Self {
            in_qed: false,
            ..*self
        }
    }

    /// The disk before the trial. Its free space holds bytes that no file may ever show.
    pub(super) fn disk(&self) -> Vec<u8> {
        let stale = |mib: usize| vec![STALE; mib << 20];
        let made = |command: &str, mib| {
            let image = Image::holding(&stale(mib));
            image.command(command).run();
            image
        };
        // A fixed hash seed keeps directories, and so the whole trial, repeatable.
        let mke2fs =
            "mke2fs -qF -N 256 -E nodiscard,hash_seed=01234567-89ab-cdef-0123-456789abcdef";
        let image = match self.format {
            Format::Ext(options, mib) => made(&format!("{mke2fs} {options}"), mib),
            Format::Ext2 => made(&format!("{mke2fs} -t ext2"), 2),
            Format::Fat => {
                let kind = ["-F 12", "-F 16 -s 1", "-F 32 -s 1"][self.seed as usize / 2 % 3];
                made(&format!("mkfs.fat --invariant -r 1024 {kind}"), 3)
            }
            Format::ExFat => made("mkfs.exfat -c 512 -b 4096", 3),
            Format::OwnExt4 => {
                let runtime = Runtime::simulated();
                let medium = CrashDisk::new(&runtime, stale(8), 512, self.seed);
                let (disk, options) = (medium.direct(), options());
                let made = runtime
                    .run(quod_fs::MkfsOptions::new(NewFileSystem::Ext4).make(&disk, options.now()));
                made.unwrap();
                Image::holding(&medium.contents())
            }
        };
        if !self.in_qed {
            return image.bytes();
        }
        let converted = Image::blank(0);
        let mut convert = image.command("qemu-img convert -O qed -o cluster_size=16k,table_size=2");
        convert.arg(converted.path()).run();
        [converted.bytes(), stale(2)].concat()
    }

    /// Mounts the filesystem on `disk`, runs `body`, and closes everything again.
    pub(super) async fn mounted<T>(
        &self,
        disk: Disk,
        body: impl AsyncFnOnce(&FileSystem) -> Result<T, Box<dyn Error>>,
    ) -> Verdict<T> {
        self.opened(disk, async |disk| {
            let files = FileSystem::mount(disk, &options()).await?;
            let value = body(&files).await?;
            files.unmount().await?;
            Ok(value)
        })
        .await
    }

    /// The bytes of the filesystem on a disk that holds `state`.
    pub(super) fn unwrap(&self, state: Contents) -> Verdict<Contents> {
        if !self.in_qed {
            return Ok(state);
        }
        // Opening it has the driver check the tables, if the image asks for that.
        let runtime = Runtime::simulated();
        let medium = CrashDisk::holding(&runtime, state, 512, self.seed);
        let opened = runtime.run(self.opened(medium.direct(), async |_| Ok(())));
        runtime.cancel_all();
        opened?;
        inside_qed(&medium.snapshot())
    }

    /// Runs `body` on the disk that holds the filesystem: `disk`, or the image on it.
    pub(super) async fn opened<T>(
        &self,
        disk: Disk,
        body: impl AsyncFnOnce(&Disk) -> Result<T, Box<dyn Error>>,
    ) -> Verdict<T> {
        let done = async {
            if !self.in_qed {
                return body(&disk).await;
            }
            let image = Qed::open(&disk, &OpenOptions::default()).await?;
            let value = body(image.disk()).await?;
            image.close().await?;
            Ok(value)
        };
        done.await.map_err(|error| error.to_string())
    }
}

/// The disk that the QED `image` holds, which has no backing file. Following the tables here shares
/// the image's pages, where a read through the driver would copy them all.
fn inside_qed(image: &Contents) -> Verdict<Contents> {
    const ZERO_CLUSTER: usize = 1;
    let number = |at, len| {
        let bytes = image.read(at..at + len).into_iter();
        bytes.rfold(0, |high, low| high << 8 | usize::from(low))
    };
    let (cluster, table_size) = (number(4, 4), number(8, 4));
    let (l1, size) = (number(40, 8), number(48, 8));
    let entries = table_size * cluster / 8;
    let place = |start: usize, len| match start.checked_add(len) {
        Some(end) if end <= image.len() && start.is_multiple_of(cluster) => Ok(start..end),
        _ => Err(format!("a QED table points to {start:#x}")),
    };
    let mut disk = Contents::zeroes(size);
    for (index, first) in (0..size).step_by(entries * cluster).enumerate() {
        let l2 = number(l1 + 8 * index, 8);
        if l2 == 0 {
            continue;
        }
        let table = image.read(place(l2, 8 * entries)?);
        for (at, entry) in (first..size).step_by(cluster).zip(table.as_chunks().0) {
            let start = u64::from_le_bytes(*entry) as usize;
            if start > ZERO_CLUSTER {
                disk.share(at, image, place(start, cluster)?);
            }
        }
    }
    Ok(disk)
}

/// The smallest cache, so that small trials evict.
pub(super) fn options() -> Options {
    Options::default().cache_bytes(0)
}
