//! A disk that fails.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use quod_fs::{FileSystem, Result};
use quod_tests::filesystems::{Access, Image};
use quod_tests::{Run, assert_fails, random_bytes};

use crate::rig::{EACH, EXT4, FAT, Rig};

#[test]
fn a_failed_write_behind_is_never_forgotten() {
    for command in EACH {
        for sync_unasked in [false, true] {
            let rig = Rig::new(command, 16);
            let files = rig.mount().unwrap();
            rig.runtime.run(async {
                let file = files.create("/f").await.unwrap();
                file.write_at(0, b"accepted").await.unwrap();
                let mut first = true;
                rig.driver.fail_when(move |access| {
                    matches!(access, Access::Write(_)) && std::mem::take(&mut first)
                });
                if sync_unasked {
                    rig.runtime.sleep(Duration::from_secs(10)).await;
                }
                assert_fails(file.sync().await, "injected fault");
                assert_fails(files.sync().await, "may be lost");
                assert_fails(files.read("/f").await, "injected fault");
                assert_fails(files.unmount().await, "injected fault");
            });
            rig.with(async |files| files.list("/").await);
        }
    }
}

#[test]
fn a_bad_sector_fails_only_the_reads_that_need_it() {
    for command in [FAT, EXT4] {
        let rig = Rig::new(command, 16);
        let content = random_bytes(1, 1 << 20);
        rig.image.insert("f", &content);
        let image = rig.image.bytes();
        let mut sectors = image.chunks(512);
        let bad = 512
            * sectors
                .position(|sector| *sector == content[600 << 10..][..512])
                .unwrap();
        rig.driver.fail_when(
            move |access| matches!(access, Access::Read(range) if range.contains(&(bad as u64))),
        );
        rig.with(async |files| {
            let (file, mut part) = (files.open("/f").await?, [0; 8192]);
            for at in (0..content.len()).step_by(part.len()) {
                let read = file.read_at(at as u64, &mut part).await;
                if at == 600 << 10 {
                    assert_fails(read, "injected fault");
                } else {
                    assert!(read.is_ok() && part == content[at..][..part.len()], "{at}");
                }
            }
            files.write("/still writable", b"x").await
        });
    }
}

async fn session(rig: &Rig, content: &[u8]) -> Result<()> {
    let files = FileSystem::mount(&rig.disk, &rig.options).await?;
    let work = async {
        files.create_dir("/d").await?;
        files.write("/d/new", content).await?;
        files.sync().await?;
        files.remove("/doomed").await?;
        files.rename("/d/new", "/new").await
    };
    let outcome = work.await;
    outcome.and(files.unmount().await)
}

#[test]
fn a_fault_at_any_request_is_reported_or_harmless() {
    let content = random_bytes(1, 100_000);
    for command in [FAT, EXT4] {
        let image = Image::make(command, 3);
        image.insert("kept", &content);
        image.insert("doomed", &content);
        let pristine = image.bytes();
        for victim in 0.. {
            let rig = Rig::over(Image::holding(&pristine), 512);
            let requests = Rc::new(Cell::new(0));
            let counter = requests.clone();
            rig.driver.fail_when(move |access| {
                let index = counter.replace(counter.get() + 1);
                // A read that fails once is tried again, so its successor fails too.
                index == victim || index == victim + 1 && matches!(access, Access::Read(_))
            });
            let outcome = rig.runtime.run(session(&rig, &content));
            rig.driver.fail_when(|_| false);
            let succeeded = outcome.is_ok();
            if !succeeded {
                assert_fails(outcome, "injected fault");
            }
            rig.with(async |files| {
                assert!(files.read("/kept").await? == content);
                assert!(!succeeded || files.read("/new").await? == content);
                Ok(())
            });
            if succeeded || command == EXT4 {
                rig.image.check();
            } else {
                // Its status is 1 if it has mended something, and one repair can call for another.
                for _ in 0..2 {
                    rig.image.command("fsck.fat -a").output().unwrap();
                }
                rig.image.command("fsck.fat -n").run();
            }
            if requests.get() <= victim {
                assert!(succeeded && victim > 10);
                break;
            }
        }
    }
}
