//! Access by bytes, and formatting.

use std::time::Duration;

use quod_block::runtime::Runtime;
use quod_block::{ByteOffset, RamDisk};

use crate::manual::{Manual, is_injected};

#[test]
fn a_slice_longer_than_the_stage_lands_whole() {
    let runtime = Runtime::simulated();
    let disk = RamDisk::create(&runtime, 4096, 1024).unwrap();
    let data = b"a prime's worth, 23 of.".repeat(100_000);
    let mut found = vec![0xff; data.len() + 2];
    runtime.run(disk.write_at(ByteOffset(4095), &data)).unwrap();
    runtime
        .run(disk.read_at(ByteOffset(4094), &mut found))
        .unwrap();
    assert!(found == [&[0][..], &data, &[0]].concat());

    runtime.run(disk.format()).unwrap();
    runtime
        .run(disk.read_at(ByteOffset(4094), &mut found))
        .unwrap();
    assert!(found == vec![0; found.len()]);
}

#[test]
fn a_patch_whose_read_fails_writes_nothing() {
    let manual = Manual::new();
    let disk = manual.disk.clone();
    let patch = manual
        .runtime
        .spawn(async move { disk.write_at(ByteOffset(515), b"x").await });
    manual.fail("read 1+1");
    assert!(is_injected(&manual.runtime.run(patch)));
    assert_eq!(manual.disk.stats().write.count, 0);
}

#[test]
fn a_patch_waits_for_the_write_of_one_that_was_dropped() {
    let manual = Manual::new();
    let (runtime, disk) = (manual.runtime.clone(), manual.disk.clone());
    manual.runtime.spawn(async move {
        _ = runtime
            .timeout(Duration::from_secs(1), disk.write_at(ByteOffset(0), b"a"))
            .await;
        disk.write_at(ByteOffset(1), b"b").await
    });
    manual.complete("read 0+1");
    manual
        .runtime
        .run(manual.runtime.sleep(Duration::from_secs(2)));
    assert_eq!(manual.held(), ["write 0+1"]);
    manual.complete("write 0+1");
    assert_eq!(manual.held(), ["read 0+1"]);
}
