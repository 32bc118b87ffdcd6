//! A file as a disk, whose overwrites go past ext and its cache.

use std::rc::Rc;
use std::time::Duration;

use quod_block::{ByteOffset, Disk, RamDisk, Request, Sector};
use quod_fs::{FileDisk, FileSystem, MkfsOptions, NewFileSystem, Options};
use quod_runtime::Runtime;
use quod_tests::crash::{FaultInjector, Kind, Verdict};

use crate::rig::NOW;

const SIZE: usize = 64 << 10;

/// Runs `test` with a disk of ones, whose file is part of a running transaction.
fn run(test: impl AsyncFnOnce(&FileSystem, &Disk, &FaultInjector)) {
    let runtime = Runtime::simulated();
    let ram = RamDisk::create(&runtime, 512, 16 << 11).unwrap();
    let (injector, clock) = (FaultInjector::new(ram.clone(), 512, 1), runtime.clone());
    let clock = move || Duration::from_secs(NOW) + Duration::from_nanos(clock.now().as_nanos());
    runtime.run(async {
        let mkfs = MkfsOptions::new(NewFileSystem::Ext4);
        mkfs.make(&ram, Duration::ZERO).await.unwrap();
        let options = Options::default().clock(Rc::new(clock));
        let files = FileSystem::mount(&injector.disk(), &options).await.unwrap();
        let file = FileDisk::open(files.create("/a").await.unwrap())
            .await
            .unwrap();
        file.disk().grow(SIZE as u64);
        file.disk()
            .write_at(ByteOffset(0), &[1; SIZE])
            .await
            .unwrap();
        test(&files, file.disk(), &injector).await;
    });
    runtime.cancel_all();
}

fn mapped(disk: &Disk) -> String {
    disk.inspect().get("remapped-requests").unwrap().to_string()
}

#[test]
fn an_overwrite_is_only_mapped_and_a_flush_still_covers_it() {
    run(async |files, disk, injector| {
        let modified = async || files.metadata("/a").await.unwrap().modified;
        for turn in 0..3 {
            let before = modified().await;
            disk.flush().await.unwrap();
            disk.runtime().sleep(Duration::from_secs(2)).await;
            // Only the first write after a sync goes through ext, which notes the time.
            for _ in 0..3 {
                disk.write_at(ByteOffset(0), &[2; 4096]).await.unwrap();
            }
            assert_eq!(mapped(disk), (2 * (turn + 1)).to_string());
            assert!(modified().await != before);
        }
        injector.take_calls();
        disk.flush().await.unwrap();
        assert_eq!(injector.take_calls().last().unwrap().kind, Kind::Flush);
    });
}

#[test]
fn the_cache_keeps_nothing_that_an_overwrite_replaces() {
    run(async |files, disk, injector| {
        let reader = files.open("/a").await.unwrap();
        let byte_at = async |offset| {
            let mut byte = [0];
            reader.read_at(offset, &mut byte).await.unwrap();
            byte[0]
        };
        assert_eq!(byte_at(512).await, 1);
        let buffer = disk.buffer(512).await.unwrap();
        buffer.fill(0, 512, 2);
        injector.intercept(|call| match call.kind {
            Kind::Write => Verdict::Stall(Duration::from_secs(1)),
            _ => Verdict::Proceed,
        });
        // The block is read again while one of its sectors is on its way to the disk.
        let write = disk.queue(Request::write(Sector(1), 1, &buffer, 0));
        assert_eq!(byte_at(0).await, 1);
        write.await.unwrap();
        assert_eq!((byte_at(512).await, &*mapped(disk)), (2, "1"));
    });
}

#[test]
fn a_write_never_lands_in_blocks_that_a_trim_has_freed() {
    run(async |files, disk, _| {
        disk.write_at(ByteOffset(0), &[2; SIZE]).await.unwrap();
        let trim = Request::trim(Sector(0), SIZE as u64 / 512);
        disk.queue(trim).await.unwrap();
        disk.write_at(ByteOffset(0), &[3; SIZE]).await.unwrap();
        assert_eq!(mapped(disk), "1");
        assert!(files.read("/a").await.unwrap() == [3; SIZE]);
    });
}
