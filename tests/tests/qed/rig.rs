//! A small image in memory, on a disk that can be watched and disturbed.

use quod_block::{ByteOffset, Completion, Disk, RamDisk, Request, Sector};
use quod_qed::{Backing, CheckReport, CreateOptions, Error, Image, OpenOptions};
use quod_runtime::Runtime;
use quod_tests::crash::{Call, CrashDisk, Kind, STALE};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

/// The rig's geometry: the header is cluster 0 and the L1 table clusters 1 and 2.
pub const CLUSTER: u64 = 4 * KIB;
pub const L1: u64 = CLUSTER;
pub const TABLE: u64 = 2 * CLUSTER;
/// How much of the image one cached slice maps, and one table.
pub const SLICE_SPAN: u64 = 2 * MIB;
pub const TABLE_SPAN: u64 = 4 * MIB;
pub const IMAGE_SIZE: u64 = 64 * MIB;

/// What the backing disk holds, as far as it goes.
pub const BASE: u8 = 0xba;
pub const BASE_SIZE: u64 = 64 * CLUSTER;

/// Where the header's fields are.
pub mod field {
    pub const CLUSTER_SIZE: u64 = 4;
    pub const TABLE_SIZE: u64 = 8;
    pub const HEADER_SIZE: u64 = 12;
    pub const FEATURES: u64 = 16;
    pub const COMPAT: u64 = 24;
    pub const AUTOCLEAR: u64 = 32;
    pub const L1_OFFSET: u64 = 40;
    pub const IMAGE_SIZE: u64 = 48;
    pub const NAME_OFFSET: u64 = 56;
    pub const NAME_SIZE: u64 = 60;
}

pub struct Rig {
    pub runtime: Runtime,
    pub medium: CrashDisk,
    pub lower: Disk,
    pub backing: Option<Disk>,
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.runtime.cancel_all();
    }
}

impl Rig {
    /// A disk that holds `contents`.
    pub fn holding(contents: Vec<u8>, block_size: u32, seed: u64) -> Self {
        let runtime = Runtime::simulated();
        let medium = CrashDisk::new(&runtime, contents, block_size, seed);
        Self {
            lower: medium.disk(),
            medium,
            runtime,
            backing: None,
        }
    }

    /// A disk of `clusters` clusters of stale bytes.
    pub fn stale(clusters: u64, block_size: u32, seed: u64) -> Self {
        Self::holding(vec![STALE; (clusters * CLUSTER) as usize], block_size, seed)
    }

    /// An empty image with room for `room` more clusters.
    pub fn new(room: u64) -> Self {
        Self::stale(3 + room, 512, 1).with_image(IMAGE_SIZE, false)
    }

    /// The same, over a backing disk.
    pub fn backed(room: u64) -> Self {
        Self::stale(3 + room, 512, 1).with_image(IMAGE_SIZE, true)
    }

    pub fn with_image(mut self, size: u64, backed: bool) -> Self {
        let mut options = CreateOptions::new(size).cluster_size(CLUSTER).table_size(2);
        if backed {
            options = options.backing(Backing::new("base", true));
            let base = RamDisk::create(&self.runtime, 512, BASE_SIZE / 512).unwrap();
            self.run(write(&base, 0, BASE_SIZE, BASE)).unwrap();
            self.backing = Some(base);
        }
        self.run(quod_qed::create(&self.lower, &options)).unwrap();
        self
    }

    /// The same disks, had the power failed and left `contents`.
    pub fn after_crash(&self, contents: Vec<u8>) -> Self {
        let mut rig = Self::holding(contents, 512, 1);
        if self.backing.is_some() {
            let base = RamDisk::create(&rig.runtime, 512, BASE_SIZE / 512).unwrap();
            rig.run(write(&base, 0, BASE_SIZE, BASE)).unwrap();
            rig.backing = Some(base);
        }
        rig
    }

    pub fn run<F: Future>(&self, future: F) -> F::Output {
        self.runtime.run(future)
    }

    pub fn try_open(&self, options: OpenOptions) -> quod_qed::Result<Image> {
        self.run(Image::open(
            &self.lower,
            &options.backing(self.backing.clone()),
        ))
    }

    /// Opens the image for writing, and forgets the calls so far.
    pub fn open(&self) -> Image {
        let image = self.try_open(OpenOptions::default()).unwrap();
        self.calls();
        image
    }

    pub fn check(&self) -> CheckReport {
        self.run(quod_qed::check(&self.lower)).unwrap()
    }

    /// The calls to the lower disk since this was last asked.
    pub fn calls(&self) -> Vec<Call> {
        self.medium.injector().take_calls()
    }

    pub fn kinds(&self) -> Vec<Kind> {
        self.calls().iter().map(|call| call.kind).collect()
    }

    /// The little-endian word at `offset` of the lower disk.
    pub fn peek(&self, offset: u64) -> u64 {
        u64::from_le_bytes(
            *self.medium.contents()[offset as usize..]
                .first_chunk()
                .unwrap(),
        )
    }

    pub fn poke(&self, offset: u64, bytes: &[u8]) {
        self.run(self.lower.write_at(ByteOffset(offset), bytes))
            .unwrap();
    }

    /// Writes `length` times `byte` at `offset`, and waits.
    #[track_caller]
    pub fn fill(&self, image: &Image, offset: u64, length: u64, byte: u8) {
        self.run(write(image.disk(), offset, length, byte)).unwrap();
    }

    /// The image's content from `offset` on is these runs of (length, byte).
    #[track_caller]
    pub fn assert_holds(&self, image: &Image, mut offset: u64, runs: &[(u64, u8)]) {
        for &(length, byte) in runs {
            let mut found = vec![!byte; length as usize];
            self.run(image.disk().read_at(ByteOffset(offset), &mut found))
                .unwrap();
            if found != vec![byte; found.len()] {
                let at = found.iter().position(|&other| other != byte).unwrap();
                panic!(
                    "{:#x} holds {:#x}, not {byte:#x}",
                    offset + at as u64,
                    found[at]
                );
            }
            offset += length;
        }
    }
}

/// Queues a write of `length` times `byte` to a disk of 512-byte blocks.
pub fn write(disk: &Disk, offset: u64, length: u64, byte: u8) -> Completion {
    let buffer = disk.pool().try_take(length as usize).unwrap();
    buffer.fill(0, buffer.size(), byte);
    disk.queue(Request::write(
        Sector(offset / 512),
        length / 512,
        &buffer,
        0,
    ))
}

pub fn trim(disk: &Disk, offset: u64, length: u64) -> Completion {
    disk.queue(Request::trim(Sector(offset / 512), length / 512))
}

pub fn zero(disk: &Disk, offset: u64, length: u64) -> Completion {
    disk.queue(Request::zero(Sector(offset / 512), length / 512))
}

pub fn is_full(error: &quod_block::Error) -> bool {
    matches!(error.cause(), Some(Error::Full))
}

/// A number from the disk's `inspect`.
pub fn figure(disk: &Disk, key: &str) -> u64 {
    disk.inspect().get(key).unwrap().parse().unwrap()
}

pub fn count(calls: &[Call], kind: Kind) -> usize {
    calls.iter().filter(|call| call.kind == kind).count()
}
