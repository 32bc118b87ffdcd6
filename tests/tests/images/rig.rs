//! A workshop whose files are attached to a `Storage` under their own names.

use std::ops::Deref;

use quod_block::{ByteOffset, Disk, Extent, RamDisk, Request, Sector};
use quod_runtime::Runtime;
use quod_storage::{Access, Device, Storage};
use quod_tests::Rng;
use quod_tests::images::Workshop;

pub const MIB: u64 = 1 << 20;

pub struct Rig {
    pub runtime: Runtime,
    pub storage: Storage,
    workshop: Workshop,
}

impl Deref for Rig {
    type Target = Workshop;

    fn deref(&self) -> &Workshop {
        &self.workshop
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.runtime.cancel_all();
    }
}

impl Rig {
    pub fn new() -> Self {
        let runtime = Runtime::simulated();
        let options = quod_fs::Options::default();
        Self {
            storage: Storage::new(&runtime, options),
            runtime,
            workshop: Workshop::default(),
        }
    }

    pub fn wait<F: Future>(&self, future: F) -> F::Output {
        self.runtime.run(future)
    }

    /// Attaches a copy of the file `name` as a disk with blocks of this size, padded to a whole one.
    pub fn attach_with(&self, name: &str, block_size: u32) -> Disk {
        let bytes = self.read(name);
        let blocks = bytes.len().div_ceil(block_size as usize) as u64;
        let disk = RamDisk::create(&self.runtime, block_size, blocks).unwrap();
        self.wait(disk.write_at(ByteOffset(0), &bytes)).unwrap();
        self.wait(self.storage.detach(name)).unwrap();
        self.storage.attach(name, disk.clone()).unwrap();
        disk.take_stats();
        disk
    }

    pub fn attach(&self, name: &str) -> Disk {
        self.attach_with(name, 512)
    }

    pub fn open(&self, name: &str) -> quod_storage::Result<Device> {
        self.wait(self.storage.open_device(name, Access::Read))
    }

    pub fn read_all(&self, disk: &Disk) -> quod_block::Result<Vec<u8>> {
        let mut bytes = vec![0xcc; disk.info().size() as usize];
        self.wait(disk.read_at(ByteOffset(0), &mut bytes))?;
        Ok(bytes)
    }

    /// The device `name` holds `expected`: read in many overlapping pieces at once, read whole, and
    /// by what it says is zero. Returns how many bytes that is.
    #[track_caller]
    pub fn assert_reads(&self, name: &str, expected: &[u8], what: &str) -> u64 {
        let device = self
            .open(name)
            .unwrap_or_else(|error| panic!("{what}: {error}"));
        let (disk, sectors) = (device.disk(), expected.len() as u64 / 512);
        assert_eq!(disk.info().size(), expected.len() as u64, "{what}");
        let part = |extent: Extent| {
            &expected[extent.start.0 as usize * 512..extent.end().0 as usize * 512]
        };

        let mut rng = Rng::with_seed(sectors);
        let start_read = |_| {
            let start = rng.u64(..sectors);
            let blocks = rng.u64(1..300).min(sectors - start);
            let buffer = disk.pool().try_take(512 + blocks as usize * 512).unwrap();
            buffer.fill(0, buffer.size(), 0xcc);
            let read = disk.queue(Request::read(Sector(start), blocks, &buffer, 512));
            (Extent::new(Sector(start), blocks), buffer, read)
        };
        for (extent, buffer, read) in Vec::from_iter((0..40).map(start_read)) {
            self.wait(read)
                .unwrap_or_else(|error| panic!("{what}: {error}"));
            let mut found = vec![0; buffer.size()];
            buffer.read(0, &mut found);
            assert!(
                found[..512] == [0xcc; 512] && found[512..] == *part(extent),
                "{what}: {extent:?}"
            );
        }
        assert!(self.read_all(disk).unwrap() == expected, "{what}");

        let (mut rest, mut zeroes) = (Extent::new(Sector(0), sectors), 0);
        while rest.blocks > 0 {
            let found = self.wait(disk.allocation(rest)).unwrap();
            let bytes = part(rest.take_front(found.blocks));
            if found.is_zero {
                assert!(bytes == vec![0; bytes.len()], "{what}: before {rest:?}");
                zeroes += bytes.len() as u64;
            }
        }
        zeroes
    }

    /// The image in the file `name` reads as QEMU reads it. Returns how much it knows to be zero.
    #[track_caller]
    pub fn assert_as_qemu(&self, name: &str, format: &str, what: &str) -> u64 {
        let suffix = if format == "vpc" { "vhd" } else { format };
        self.assert_reads(
            &format!("{name}.{suffix}"),
            &self.content(name, format),
            what,
        )
    }
}
