//! The path of file data: buffers, overlap, and what happens when room or memory runs out.

use futures_util::future::join_all;
use quod_block::Disk;
use quod_block::runtime::Runtime;
use quod_fs::io::{Read, Seek, SeekFrom, Write};
use quod_fs::{FileSystem, OpenOptions};
use quod_qed::Image as Qed;
use quod_tests::filesystems::{FileDisk, Image, ROUND_TRIP, Tree};
use quod_tests::{Heap, Rng, Run, assert_fails, random_bytes};

use crate::rig::{EACH, EXT4, FAT, Rig, options};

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
            assert_fails(
                file.read_into(0, &buffer, 1, content.len()).await,
                "out of range",
            );
            Ok(())
        });
    }
}

#[test]
fn buffers_and_slices_see_each_others_writes() {
    let noise = random_bytes(1, 300_000);
    for (command, sector) in [
        (FAT, 512),
        (FAT, 4096),
        (EACH[1], 512),
        (EXT4, 512),
        (EXT4, 4096),
    ] {
        let (rig, mut rng) = (
            Rig::over(Image::make(command, 16), sector),
            Rng::with_seed(2),
        );
        let mut model = Vec::new();
        rig.with(async |files| {
            let file = files.create("/f").await?;
            let buffer = file.buffer(noise.len() + 8192).await?;
            for _ in 0..300 {
                let unit = [1, 512, 4096, 4096][rng.usize(..4)];
                let at = rng.usize(..=model.len().min(600_000) + 5000) / unit * unit;
                let len = (rng.usize(1..200_000) >> rng.u8(..8))
                    .max(1)
                    .next_multiple_of(unit);
                let (offset, bytes) = (rng.usize(..2) * unit, &noise[rng.usize(..90_000)..][..len]);
                let mut found = vec![0; len];
                let read = match rng.u8(..9) {
                    choice @ ..4 => {
                        buffer.write(offset, bytes);
                        match choice % 2 {
                            0 => file.write_at(at as u64, bytes).await?,
                            _ => file.write_from(at as u64, &buffer, offset, len).await?,
                        }
                        model.extend(vec![0; (at + len).saturating_sub(model.len())]);
                        model[at..at + len].copy_from_slice(bytes);
                        continue;
                    }
                    4 => {
                        file.set_len(at as u64).await?;
                        model.resize(at, 0);
                        continue;
                    }
                    5..7 => file.read_at(at as u64, &mut found).await?,
                    _ => {
                        let read = file.read_into(at as u64, &buffer, offset, len).await?;
                        buffer.read(offset, &mut found);
                        read
                    }
                };
                assert!(found[..read] == model[at.min(model.len())..model.len().min(at + len)]);
            }
            Ok(())
        });
        rig.assert_holds(&Tree::from([("/f".into(), Some(model))]));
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

#[test]
fn appends_do_not_mix_and_a_stream_names_its_file() {
    for command in EACH {
        Rig::new(command, 8).with(async |files| {
            let lines = (0..8).map(async |byte| files.append("/log", &[byte; 5000]).await);
            join_all(lines)
                .await
                .into_iter()
                .collect::<Result<(), _>>()?;
            let log = files.read("/log").await?;
            assert!(log.len() == 40_000 && log.chunks(5000).all(|line| line == [line[0]; 5000]));

            let new = OpenOptions::new().create_new(true);
            assert_fails(files.open_with("/log", new).await, "already exists");
            let mut stream = files.open_with("/s", new).await?.into_stream();
            stream.write_all(b"hello world").await?;
            assert_eq!(stream.seek(SeekFrom::End(-5)).await?, 6);
            let mut word = [0; 9];
            assert_eq!(stream.read(&mut word).await?, 5);
            assert_eq!(word[..5], *b"world");
            assert_fails(
                stream.seek(SeekFrom::Current(-12)).await,
                "/s: the position",
            );
            let mut stream = stream.appending();
            stream.rewind().await?;
            stream.write_all(b"!").await?;
            stream.flush().await?;
            assert_eq!(files.read("/s").await?, b"hello world!");
            assert_fails(
                stream.write_all(&vec![1; 9 << 20]).await,
                "/s: no space left",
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
