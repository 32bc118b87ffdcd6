//! What only FAT and exFAT have: ordinary disks from other systems, and their order of writes.

use std::cell::RefCell;

use futures_util::future::join;
use quod_block::runtime::Runtime;
use quod_fs::{FileSystem, MkfsOptions, NewFileSystem, SetMetadata, Timestamp};
use quod_tests::crash::CrashDisk;
use quod_tests::filesystems::{Access, Image, ROUND_TRIP, Tree};
use quod_tests::{Heap, Rng, assert_fails, random_bytes};

use crate::rig::{EXFAT, FAT, Rig, options};

thread_local!(static WARNINGS: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) });

struct Warnings;

impl log::Log for Warnings {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        WARNINGS.with_borrow_mut(|all| all.push(record.args().to_string()));
    }

    fn flush(&self) {}
}

/// Whether mounting `rig` warns that it was not cleanly unmounted.
fn warns(rig: &Rig) -> bool {
    _ = log::set_logger(&Warnings);
    log::set_max_level(log::LevelFilter::Warn);
    WARNINGS.take();
    rig.with(async |_| Ok(()));
    (WARNINGS.take().iter()).any(|text| text.contains("not cleanly unmounted"))
}

pub fn place_of(image: &Image, needle: &[u8]) -> u64 {
    let mut slots = image.bytes();
    slots.truncate(4 << 20);
    let place = slots.chunks(32).position(|slot| slot.starts_with(needle));
    32 * place.unwrap() as u64
}

#[test]
fn every_systems_mark_of_a_crash_is_seen_and_left_for_fsck() {
    for (command, mib, at, byte) in [
        ("mkfs.fat -F 12", 2, 37, 1),
        ("mkfs.fat -F 16 -s 1", 4, 37, 1),
        ("mkfs.fat -F 32", 34, 65, 1),
        // DOS and Windows clear a bit of the FAT's second entry.
        ("mkfs.fat -F 16 -s 1 -R 1 -a", 4, 512 + 3, 0x7f),
        ("mkfs.fat -F 32 -R 32 -a", 34, 32 * 512 + 7, 0x07),
        (EXFAT, 4, 106, 2),
    ] {
        let rig = Rig::new(command, mib);
        rig.with(async |files| files.write("/f", b"x").await);
        assert!(!warns(&rig));
        rig.image.patch(at, &[byte]);
        assert!(warns(&rig));
        rig.with(async |files| files.write("/g", b"y").await);
        assert!(warns(&rig));
    }
}

#[test]
fn times_and_the_read_only_flag_are_kept_and_the_rest_is_refused() {
    for (command, nanoseconds, seconds) in
        [(FAT, 0, 1_000_000_000), (EXFAT, 120_000_000, 1_000_000_001)]
    {
        let rig = Rig::new(command, 8);
        rig.with(async |files| {
            files.write("/f", b"x").await?;
            let time = Timestamp::new(1_000_000_001, 123_456_789);
            files
                .set_metadata("/f", SetMetadata::new().modified(time).mode(0o444).uid(0))
                .await?;
            assert_fails(
                files.set_permissions("/f", 0o600).await,
                "cannot keep modes",
            );
            assert_fails(files.create_dir(b"/\xff".as_slice()).await, "not UTF-8");
            Ok(())
        });
        let found = rig.with(async |files| files.metadata("/f").await);
        assert_eq!(
            (found.mode, found.modified),
            (0o444, Timestamp::new(seconds, nanoseconds))
        );
        rig.image.check();
    }
}

/// Interleaved files have more pieces than a mount remembers, and a FAT larger than its cache.
#[test]
fn files_in_thousands_of_pieces_are_read_in_any_order() {
    for command in ["mkfs.fat -F 32", "mkfs.exfat -c 512"] {
        let (rig, content) = (Rig::new(command, 40), random_bytes(1, 3000 * 512));
        rig.with(async |files| {
            let pair = [files.create("/a").await?, files.create("/b").await?];
            // exFAT has to give this much a chain, in several steps, before it can go on elsewhere.
            pair[0].write_at(0, &content[..600 * 512]).await?;
            for (index, piece) in content.chunks(512).enumerate() {
                for file in &pair {
                    file.write_at(512 * index as u64, piece).await?;
                }
            }
            let (mut rng, mut part) = (Rng::with_seed(1), [0; 700]);
            for at in (0..200).map(|_| rng.usize(..content.len() - 700)) {
                pair[0].read_at(at as u64, &mut part).await?;
                assert!(part == content[at..][..700]);
            }
            pair[1].set_len(1000).await
        });
        let (whole, cut) = (Some(content.clone()), Some(content[..1000].to_vec()));
        rig.assert_holds(&Tree::from([("/a".into(), whole), ("/b".into(), cut)]));
    }
}

/// Cuts the power at every request while `/d` grows by several clusters, and shows `judge` each
/// state. The file `/d/kept` was synced before.
fn cut_while_growing(image: &Image, judge: impl Fn(&Rig)) {
    let runtime = Runtime::simulated();
    let medium = CrashDisk::new(&runtime, image.bytes(), 512, 1);
    runtime.run(async {
        let files = FileSystem::mount(&medium.disk(), &options()).await.unwrap();
        for index in 0..12 {
            let path = format!("/d/{index} {}", "n".repeat(60));
            files
                .write(&path, b"between the directory's clusters")
                .await
                .unwrap();
            if index % 6 == 5 {
                files.sync().await.unwrap();
            }
        }
        files.unmount().await.unwrap();
    });
    let (mut replay, mut rng) = (medium.replay(), Rng::with_seed(1));
    for cut in 0..=medium.now() {
        replay.advance_to(cut);
        for _ in 0..if replay.has_unflushed_writes() { 3 } else { 0 } {
            let rig = Rig::over(Image::holding(&replay.crash(&mut rng)), 512);
            rig.with(async |files| {
                assert_eq!(files.read("/d/kept").await?, b"kept", "cut {cut}");
                files.list("/d").await
            });
            judge(&rig);
        }
    }
}

/// Fills the root of a new exFAT, which has `used` slots in use, until the next free slot is the last
/// of a sector. A short name takes three slots and a longer one four.
async fn fill_to_the_end_of_a_sector(files: &FileSystem, used: u64) -> quod_fs::Result {
    let (threes, fours) = [(0, 3), (1, 2)][used as usize - 3];
    for index in 0..threes + fours {
        let padding = if index < threes { 1 } else { 20 };
        files
            .create(&format!("/{index}{}", "f".repeat(padding)))
            .await?;
    }
    Ok(())
}

#[test]
fn a_growing_directory_never_hides_synced_files() {
    const EXFAT_512: &str = "mkfs.exfat -c 512";
    let populate = async |files: &FileSystem| {
        files.create_dir("/d").await?;
        files.write("/d/kept", b"kept").await
    };
    let rig = Rig::new("mkfs.fat -F 16 -s 1", 3);
    rig.with(populate);
    cut_while_growing(&rig.image, |_| {});

    // Our own entry for the directory lies within a sector, so its checksum is right in any state.
    let rig = Rig::new(EXFAT_512, 3);
    rig.with(async |files| files.create("/first").await?.len().await);
    let first = place_of(&rig.image, &[0x85, 2]);
    rig.with(async |files| {
        files.remove("/first").await?;
        fill_to_the_end_of_a_sector(files, first % 512 / 32).await?;
        populate(files).await
    });
    let entry = place_of(&rig.image, &[0xc1, 0, b'd', 0, 0]) - 64;
    assert_eq!(entry % 512, 0);
    cut_while_growing(&rig.image, |rig| {
        // Without the dirty flag, a wrong checksum makes it read-only.
        rig.image.patch(106, &[0]);
        rig.with(async |files| files.set_metadata("/d", SetMetadata::new()).await);
    });

    // Another system may put it across two.
    let set = rig.image.bytes()[entry as usize..][..96].to_vec();
    let last_slot = first - first % 512 + 480;
    rig.image.patch(last_slot, &set[..32]);
    rig.image.patch(entry, &[&set[32..], &[0; 32]].concat());
    rig.image.check();
    cut_while_growing(&rig.image, |_| {});
}

#[test]
fn a_directory_that_contains_itself_is_an_error() {
    let rig = Rig::new(FAT, 2);
    rig.with(async |files| files.create_dir_all("/outer/inner").await);
    let (outer, inner) = (
        place_of(&rig.image, b"OUTER      "),
        place_of(&rig.image, b"INNER      "),
    );
    let cluster = rig.image.bytes()[outer as usize + 26..][..2].to_vec();
    rig.image.patch(inner + 26, &cluster);
    rig.with(async |files| {
        assert_fails(
            files.remove_dir_all("/outer").await,
            "a directory contains itself",
        );
        Ok(())
    });
}

#[test]
fn a_chain_that_forms_a_loop_is_damage() {
    let rig = Rig::new("mkfs.fat -F 16 -s 1 -R 1 -a", 3);
    rig.image.insert("f", &[7; 1500]);
    // The third cluster leads back to the first, which is number 2.
    rig.image.patch(512 + 4 * 2, &[2, 0]);
    rig.with(async |files| {
        assert_fails(files.remove("/f").await, "forms a loop");
        assert_fails(files.create("/g").await, "read-only");
        Ok(())
    });
}

#[test]
fn a_loop_is_found_before_the_file_repeats_itself_to_its_end() {
    let rig = Rig::new("mkfs.fat -F 16 -s 1 -R 1 -a", 3);
    rig.image.insert("f", &[7; 50 * 512]);
    // The tenth cluster leads back to the fifth.
    rig.image.patch(512 + 11 * 2, &[6, 0]);
    rig.with(async |files| {
        assert_fails(files.read("/f").await, "forms a loop");
        Ok(())
    });
}

#[test]
fn a_broken_chain_of_the_up_case_table_leaves_the_volume_readable() {
    let rig = Rig::new("mkfs.exfat -c 512", 3);
    rig.with(async |files| files.write("/f", b"x").await);
    let bytes = rig.image.bytes();
    let number = |at: usize| u64::from(u32::from_le_bytes(*bytes[at..].first_chunk().unwrap()));
    let first = number(place_of(&rig.image, &[0x82, 0, 0, 0]) as usize + 20);
    rig.image.patch(512 * number(80) + 4 * first, &[0; 4]);
    rig.with(async |files| {
        assert_eq!(files.read("/F").await?, b"x");
        assert_fails(files.create("/g").await, "up-case table is damaged");
        Ok(())
    });
}

#[test]
fn a_large_directory_does_not_take_the_last_of_the_heap() {
    let rig = Rig::new(FAT, 8);
    rig.with(async |files| {
        files.create_dir("/d").await?;
        for index in 0..600 {
            files.create(&format!("/d/a long name {index}")).await?;
        }
        Ok(())
    });
    let files = rig.mount().unwrap();
    let look_up = || rig.runtime.run(files.metadata("/d/missing"));
    assert_fails(Heap::limited(200 << 10, look_up), "the directory's index");
    assert_fails(look_up(), "no such file");
}

#[test]
fn a_buffer_is_free_when_its_call_returns_from_a_mount_that_has_failed() {
    let rig = Rig::new(FAT, 8);
    rig.with(async |files| files.write("/f", &[7; 4096]).await);
    let files = rig.mount().unwrap();
    rig.runtime.run(async {
        let file = files.open("/f").await.unwrap();
        let buffer = file.buffer(4096).await.unwrap();
        // The next request is the only slow one.
        file.read_into(0, &buffer, 0, 4096).await.unwrap();
        files.create("/g").await.unwrap();
        (rig.driver).fail_when(|access| matches!(access, Access::Write(_)));
        rig.driver.delay.set(50 * ROUND_TRIP);
        let read = async {
            let outcome = file.read_into(0, &buffer, 0, 4096).await;
            assert_fails(outcome, "injected fault");
            assert!(buffer.is_unique());
        };
        let write = async {
            rig.runtime.sleep(ROUND_TRIP).await;
            rig.driver.delay.set(ROUND_TRIP);
            // Whole segments of a stream are written at once.
            _ = files.append("/g", &[7; 200_000]).await;
        };
        join(read, write).await;
    });
}

#[test]
fn the_largest_options_are_taken_as_far_as_they_can_be() {
    let mut rig = Rig::over(Image::blank(64 << 20), 512);
    rig.options = rig.options.cache_bytes(usize::MAX);
    let what = MkfsOptions::new(NewFileSystem::Fat).root_entries(u16::MAX);
    (rig.runtime.run(what.make(&rig.disk, rig.options.now()))).unwrap();
    rig.with(async |files| files.write("/f", b"x").await);
    rig.image.check();
    assert_eq!(rig.image.bytes()[17..19], 65_408u16.to_le_bytes());
}

#[test]
fn the_check_of_a_long_chain_lets_other_tasks_run() {
    let rig = Rig::new("mkfs.exfat -c 512", 40);
    rig.with(async |files| {
        let file = files.create("/f").await?;
        file.set_len(33 << 20).await?;
        files.sync().await?;
        // All that this needs is in memory, so it waits for nothing.
        let mut cut = std::pin::pin!(file.set_len(0));
        assert!(futures_util::FutureExt::now_or_never(&mut cut).is_none());
        cut.await
    });
    rig.image.check();
}
