//! The path of file data: buffers, overlap, and what happens when room or memory runs out.

use futures_util::future::join_all;
use quod_block::Disk;
use quod_block::runtime::Runtime;

use quod_fs::FileSystem;
use quod_qed::Image as Qed;
use quod_tests::filesystems::{FileDisk, Image, ROUND_TRIP, Tree};
use quod_tests::{Heap, Run, assert_fails, random_bytes};

use crate::rig::{EACH, Rig, options};

#[test]
fn whole_blocks_in_a_buffer_are_never_copied() {
    let content = random_bytes(1, 2 << 20);
    for command in EACH {
        let rig = Rig::new(command, 64);
        rig.with(async |files| {
            let file = files.create("/f").await?;
            let (buffer, pool) = (file.buffer(content.len()).await?, rig.disk.pool());
            buffer.write(0, &content);
            let before = pool.bytes_copied();
            file.write_from(0, &buffer, 0, content.len()).await?;
            buffer.fill(0, content.len(), 0);
            assert_eq!(
                file.read_into(0, &buffer, 0, content.len()).await?,
                content.len()
            );
            // The disk in a file copies each byte once each way. The rest is metadata.
            assert!(pool.bytes_copied() - before < 2 * content.len() as u64 + (512 << 10));
            let mut found = vec![0; content.len()];
            buffer.read(0, &mut found);
            assert!(found == content);
            Ok(())
        });
    }
}

#[test]
fn reads_of_different_files_overlap() {
    let content = random_bytes(1, 100_000);
    for command in EACH {
        let rig = Rig::new(command, 64);
        let paths = || (0..40).map(|index| format!("/{index}"));
        rig.with(async |files| {
            for path in paths() {
                files.write(&path, &content).await?;
            }
            Ok(())
        });
        rig.with(async |files| {
            let mut all = Vec::new();
            for path in paths() {
                all.push(files.open(&path).await?);
            }
            let start = rig.runtime.now();
            let sizes = join_all(all.iter().map(async |file| {
                file.read_into(0, &file.buffer(65_536).await?, 0, 65_536)
                    .await
            }));
            assert!(sizes.await.iter().all(|size| matches!(size, Ok(65_536))));
            assert!(rig.runtime.now() <= start + 4 * ROUND_TRIP);
            // Together these are many times the cache.
            let copies = join_all(all.iter().map(async |file| {
                let mut found = vec![0; content.len()];
                file.read_at(0, &mut found).await.map(|_| found)
            }));
            assert!(
                copies
                    .await
                    .into_iter()
                    .all(|found| found.unwrap() == content)
            );
            Ok(())
        });
    }
}

/// A filesystem of 32 MiB inside a QED image whose device has `room` bytes to spare.
struct Thin {
    file: Image,
    runtime: Runtime,
    lower: Disk,
}

impl Thin {
    fn new(command: &str, room: u64) -> Self {
        let (raw, file) = (Image::make(command, 32), Image::blank(0));
        raw.command("qemu-img convert -O qed")
            .arg(file.path())
            .run();
        let handle = std::fs::File::options()
            .write(true)
            .open(file.path())
            .unwrap();
        handle
            .set_len(handle.metadata().unwrap().len() + room)
            .unwrap();
        let runtime = Runtime::simulated();
        let (lower, _) = FileDisk::open(&runtime, &file.path(), 512);
        Self {
            file,
            runtime,
            lower,
        }
    }

    /// Runs `body`, and returns the filesystem as QEMU then finds it.
    fn with(&self, body: impl AsyncFnOnce(&FileSystem) -> quod_fs::Result) -> Rig {
        self.runtime.run(async {
            let image = Qed::open(&self.lower, &Default::default()).await.unwrap();
            let files = FileSystem::mount(image.disk(), &options()).await.unwrap();
            body(&files).await.unwrap();
            files.unmount().await.unwrap();
            image.close().await.unwrap();
        });
        let raw = Image::blank(0);
        self.file
            .command("qemu-img convert -f qed -O raw")
            .arg(raw.path())
            .run();
        Rig::over(raw, 512)
    }
}

#[test]
fn what_does_not_fit_an_image_fails_and_the_rest_is_kept() {
    let noise = random_bytes(1, 4 << 20);
    for command in EACH {
        for room in [0, 64 << 10, 1 << 20] {
            println!("{command} with {room} bytes of room");
            let mut expected = Tree::new();
            let after = Thin::new(command, room).with(async |files| {
                assert_eq!(files.space().await?.room, Some(room));
                assert_fails(files.write("/big", &noise).await, "room");
                for index in 0..40 {
                    let (directory, path) = (format!("/{index}"), format!("/{index}/f"));
                    let made = files.create_dir(&directory).await;
                    if let Err(error) = made.and(files.write(&path, &noise[..30_000]).await) {
                        assert!(!matches!(error, quod_fs::Error::WriteFailed(_)), "{error}");
                    }
                }
                files.sync().await?;
                expected = crate::rig::tree(files).await?;
                Ok(())
            });
            assert!(
                expected
                    .values()
                    .flatten()
                    .all(|content| noise.starts_with(content))
            );
            after.assert_holds(&expected);
        }
    }
}

#[test]
fn removing_files_gives_an_image_its_room_back() {
    let noise = random_bytes(1, 3 << 20);
    for command in EACH {
        let after = Thin::new(command, 5 << 20).with(async |files| {
            for _ in 0..4 {
                files.write("/big", &noise).await?;
                files.sync().await?;
                let before = files.space().await?.room.unwrap();
                files.remove("/big").await?;
                files.sync().await?;
                assert!(files.space().await?.room.unwrap() > before + (2 << 20));
            }
            // Without a sync between them too.
            files.write("/big", &noise).await?;
            files.write("/big", &noise).await
        });
        after.assert_holds(&Tree::from([("/big".into(), Some(noise.clone()))]));
    }
}

#[test]
fn the_cache_gives_back_its_memory_in_a_shortage() {
    for command in EACH {
        let mut rig = Rig::new(command, 64);
        rig.options = rig.options.cache_bytes(4 << 20);
        rig.with(async |files| {
            files.write("/f", &vec![7; 3 << 20]).await?;
            files.sync().await?;
            files.read("/f").await?;
            assert!(rig.disk.pool().page_count() > 200);
            rig.runtime.sleep(ROUND_TRIP * 5).await;
            rig.runtime.report_shortage();
            rig.runtime.sleep(ROUND_TRIP).await;
            rig.disk.pool().shrink();
            assert!(
                rig.disk.pool().page_count() < 100,
                "{}",
                rig.disk.pool().page_count()
            );
            assert!(files.read("/f").await? == vec![7; 3 << 20]);
            Ok(())
        });
    }
}

#[test]
fn what_was_accepted_is_synced_when_no_page_is_left() {
    let page = std::alloc::Layout::from_size_align(4096, 4096).unwrap();
    let noise = random_bytes(1, 400_000);
    for command in EACH {
        let rig = Rig::new(command, 16);
        let mut expected = Tree::new();
        rig.with(async |files| {
            files.write("/before", &noise).await?;
            rig.runtime.report_shortage();
            rig.runtime.sleep(ROUND_TRIP).await;
            Heap::refuse(Some(page));
            // Another user takes every idle page.
            let taken: Vec<_> =
                std::iter::from_fn(|| rig.disk.pool().try_take(4096).ok()).collect();
            if let Err(error) = files.write("/during", &noise).await {
                assert!(error.to_string().contains("memory"), "{error}");
            }
            let synced = files.sync().await;
            Heap::refuse(None);
            drop(taken);
            synced?;
            files.write("/after", b"x").await?;
            expected = crate::rig::tree(files).await?;
            Ok(())
        });
        assert_eq!(expected["/before"], Some(noise.clone()));
        rig.assert_holds(&expected);
    }
}
