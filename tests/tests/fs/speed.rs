//! What the cache is for, counted in round trips, requests and pages, which no machine's speed changes.

use quod_tests::filesystems::ROUND_TRIP;
use quod_tests::random_bytes;

use crate::rig::{EXFAT, EXT4, FAT, Rig};

fn round_trips(rig: &Rig) -> u64 {
    rig.runtime.now().as_nanos() / ROUND_TRIP.as_nanos() as u64
}

#[test]
fn mounting_takes_few_round_trips() {
    for (command, mib, most) in [
        (FAT, 64, 1),
        (FAT, 1024, 1),
        (EXFAT, 64, 3),
        (EXT4, 1024, 4),
    ] {
        let mut rig = Rig::new(command, mib);
        rig.options = rig.options.cache_bytes(1 << 20);
        rig.with(async |_| Ok(()));
        assert!(round_trips(&rig) <= most, "{}", round_trips(&rig));
    }
}

#[test]
fn a_copy_keeps_the_disk_busy_with_large_requests() {
    const MIB: u64 = 16;
    let content = random_bytes(1, (MIB << 20) as usize);
    for command in [FAT, EXFAT, EXT4] {
        let mut rig = Rig::new(command, 1024);
        rig.options = rig.options.cache_bytes(4 << 20);
        rig.with(async |files| files.write("/from", &content).await);
        rig.disk.take_stats();
        let start = round_trips(&rig);
        rig.with(async |files| {
            let (from, to) = (files.open("/from").await?, files.create("/to").await?);
            assert_eq!(to.copy_from(&from, 0, u64::MAX).await?, MIB << 20);
            Ok(())
        });
        let (trips, stats) = (round_trips(&rig) - start, rig.disk.stats());
        println!("{trips} round trips: {stats:?}");
        assert!(trips <= MIB + 25);
        assert!(stats.total().count <= 8 * MIB + 60);
        assert!(stats.total().bytes <= (2 * MIB + 3) << 20);
        assert!(rig.driver.most_pages.get() <= 1024);
        assert!(rig.with(async |files| files.read("/to").await) == content);
    }
}

#[test]
fn small_sequential_calls_become_large_requests() {
    let content = random_bytes(1, 2 << 20);
    for command in [FAT, EXT4] {
        let mut rig = Rig::new(command, 1024);
        rig.options = rig.options.cache_bytes(4 << 20);
        let offsets = || (0..content.len()).step_by(8192);
        rig.with(async |files| {
            let file = files.create("/f").await?;
            for at in offsets() {
                file.write_at(at as u64, &content[at..][..8192]).await?;
            }
            Ok(())
        });
        rig.with(async |files| {
            let (file, mut part) = (files.open("/f").await?, [0; 8192]);
            for at in offsets() {
                file.read_at(at as u64, &mut part).await?;
                assert!(part == content[at..][..8192]);
            }
            Ok(())
        });
        let stats = rig.disk.stats();
        println!("{} round trips: {stats:?}", round_trips(&rig));
        assert!(stats.read.count <= 40 && stats.write.count <= 40);
    }
}
