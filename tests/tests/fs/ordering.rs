//! Power cuts at every moment of changes that are easily put in an unsafe order.

use quod_block::runtime::Runtime;
use quod_fs::{FileSystem, Result};
use quod_tests::Rng;
use quod_tests::crash::CrashDisk;
use quod_tests::filesystems::Image;

use crate::rig::{EXFAT, EXT3, EXT4, FAT, Rig, options};

/// Does `work`. For each flush, shows `judge` some `samples` of what a cut just before it could
/// leave, and then what the flush made durable.
fn cut_throughout(
    image: &Image,
    samples: usize,
    work: impl AsyncFnOnce(&FileSystem) -> Result<()>,
    judge: impl Fn(Rig),
) {
    let runtime = Runtime::simulated();
    let medium = CrashDisk::new(&runtime, image.bytes(), 512, 1);
    let done = runtime.run(async {
        let files = FileSystem::mount(&medium.direct(), &options()).await?;
        work(&files).await?;
        files.unmount().await
    });
    done.unwrap();

    let (mut behind, mut ahead) = (medium.replay(), medium.replay());
    let (mut rng, mut flushes) = (Rng::with_seed(1), 0);
    for cut in 0..medium.now() {
        behind.advance_to(cut);
        ahead.advance_to(cut + 1);
        if behind.has_unflushed_writes() && !ahead.has_unflushed_writes() {
            flushes += 1;
            for replay in std::iter::repeat_n(&behind, samples).chain([&ahead]) {
                judge(Rig::over(Image::holding(&replay.crash(&mut rng)), 512));
            }
        }
    }
    assert!(flushes > 0);
}

/// An extent tree's only leaf is freed when what it holds fits in the inode.
#[test]
fn data_stays_off_a_leaf_until_its_freeing_is_committed() {
    for cut_by_us in [false, true] {
        let image = Image::make(&format!("{EXT4} -b 1024"), 4);
        let pieces = |index: usize| [(1 - index as u8 % 2) * 7; 1024];
        let content: Vec<_> = (0..11).flat_map(pieces).collect();
        image.insert("sparse", &content);
        if !cut_by_us {
            image.debugfs("punch sparse 3\nsif sparse size 3072");
        }
        let work = async |files: &FileSystem| {
            let file = files.open("/sparse").await?;
            file.set_len(3072).await?;
            file.write_at(3072, &[8; 40 << 10]).await?;
            for index in 0..6 {
                files.write(&format!("/{index}"), &[9; 1024]).await?;
            }
            Ok(())
        };
        cut_throughout(&image, 3, work, |rig| {
            let found = rig.with(async |files| files.read("/sparse").await);
            assert!(found[..3072] == content[..3072]);
            rig.image.check();
        });
    }
}

/// With 4 KiB blocks and 512-byte sectors, a list of more than thirty blocks can be torn.
#[test]
fn a_long_descriptor_is_never_torn() {
    let image = Image::make(&format!("{EXT4} -b 4096"), 8);
    let work = async |files: &FileSystem| {
        for index in 0..60 {
            files.create_dir(&format!("/{index}")).await?;
        }
        Ok(())
    };
    let first = image.block_of("<8>", 1);
    // What a journal holds once it has wrapped: neither zeroes nor a last tag.
    image.patch(first * 4096, &[0x10; 16 << 10]);
    cut_throughout(&image, 100, work, |rig| {
        // The directories are there up to some commit. One name is lost+found.
        let found = rig.with(async |files| files.list("/").await);
        let is_there = |index: usize| found.iter().any(|entry| entry.name == index.to_string());
        assert!((0..found.len() - 1).all(is_there));
    });
}

/// Without extents, each of these writes changes several blocks of the map.
#[test]
fn scattered_writes_on_ext3_are_committed_whole() {
    let image = Image::make(&format!("{EXT3} -b 1024"), 4);
    let work = async |files: &FileSystem| {
        let file = files.create("/sparse").await?;
        for index in 2..250 {
            file.write_at(index << 26, b"x").await?;
        }
        Ok(())
    };
    cut_throughout(&image, 0, work, |rig| {
        rig.with(async |files| files.list("/").await);
        rig.image.check();
    });
}

#[test]
fn a_directory_that_grows_keeps_its_synced_files() {
    for command in [FAT, &format!("{EXFAT} -c 1K")] {
        let rig = Rig::new(command, 4);
        rig.with(async |files| {
            files.create_dir("/d").await?;
            files.write("/d/kept", b"synced").await
        });
        let work = async |files: &FileSystem| {
            for index in 0..40 {
                files.create(&format!("/d/a long name {index}")).await?;
            }
            Ok(())
        };
        cut_throughout(&rig.image, 40, work, |rig| {
            assert_eq!(rig.with(async |it| it.read("/d/kept").await), b"synced");
        });
    }
}
