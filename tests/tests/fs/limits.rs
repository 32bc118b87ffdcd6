//! Large and damaged filesystems in a small guest's heap.

use quod_fs::{MkfsOptions, NewFileSystem};
use quod_tests::Heap;
use quod_tests::Rng;
use quod_tests::assert_fails;
use quod_tests::filesystems::Image;
use quod_tests::filesystems::damage::{self, HEAP_BYTES, use_thoroughly};

use crate::rig::{EXFAT, EXT2, EXT4, FAT, Rig, seeds};

#[global_allocator]
static HEAP: Heap = Heap;

/// Spares the test the writing of a large journal.
const LARGE_EXT4: &str = "mke2fs -t ext4 -E lazy_journal_init";

#[test]
fn memory_does_not_grow_with_work() {
    for (command, heap) in [(FAT, 1 << 20), (EXFAT, 1 << 20), (LARGE_EXT4, 2 << 20)] {
        let rig = Rig::new(command, 1024);
        Heap::limited(heap, || {
            rig.with(async |files| {
                // Kept in memory, this journal would take 8 MiB.
                for index in 0..250 {
                    files.write(&format!("/{index}"), &[1; 5000]).await?;
                    files.sync().await?;
                }
                Ok(())
            });
        });
        rig.image.check();
    }
}

#[test]
fn a_large_filesystem_mounts_in_a_small_heap() {
    let rig = Rig::new(LARGE_EXT4, 60 << 10);
    Heap::limited(2 << 20, || {
        rig.with(async |files| files.write("/f", b"x").await);
    });

    let rig = Rig::over(Image::blank(40 << 30), 512);
    Heap::limited(2 << 20, || {
        let ext4 = MkfsOptions::new(NewFileSystem::Ext4);
        let made = ext4.make(&rig.disk, rig.options.now());
        rig.runtime.run(made).unwrap();
    });
}

#[test]
fn a_file_larger_than_memory_is_not_read_whole() {
    let rig = Rig::new(EXT4, 8);
    rig.with(async |files| files.create("/f").await?.set_len(1 << 30).await);
    Heap::limited(HEAP_BYTES, || {
        rig.with(async |files| {
            assert_fails(files.read("/f").await, "not enough memory");
            Ok(())
        });
    });
}

/// Uses a small filesystem that debugfs has changed by `script`.
fn use_with(command: &str, script: &str) -> quod_fs::Result {
    println!("{script}");
    let rig = Rig::new(command, 4);
    let files = "mkdir d\nmkdir d/e\nwrite /dev/null file\nsymlink link d/e";
    rig.image.debugfs(&format!("{files}\n{script}"));
    use_thoroughly(&rig.runtime, &rig.disk, false)
}

#[test]
fn absurd_claims_are_refused_by_name() {
    for (command, script, cause) in [
        (EXT4, "ssv blocks_count 8000", "larger than its disk"),
        (EXT4, "ssv inodes_count 4000000000", "inode count"),
        (EXT4, "sif <2> block[0] 0xfffff30a", "extent tree"),
        (
            EXT4,
            "sif file size 0x7000000000000000",
            "length is impossible",
        ),
        (EXT4, "sif d size 0x10000000000", "directory's length"),
        (EXT2, "sif link size 0x7fffffff", "link's length"),
        (EXT4, "sif link size 0x8000000000000003", "link's length"),
        (EXT2, "freei file", "free inode"),
    ] {
        assert_fails(use_with(command, script), cause);
    }
}

#[test]
fn absurd_sizes_cost_no_memory() {
    for (command, script) in [
        (EXT4, "sif <8> size 0x10000000000"),
        (EXT4, "sif <2> size 0x10000000000"),
        (EXT4, "sif <2> size 0xfffffc00"),
        (EXT2, "sif d blocks 0xfffffff0"),
    ] {
        let outcome = use_with(command, script);
        assert!(!matches!(outcome, Err(quod_fs::Error::OutOfMemory { .. })));
    }
}

#[test]
fn an_absurd_count_of_free_blocks_does_no_harm() {
    let rig = Rig::new(EXT2, 4);
    rig.image
        .debugfs("write /dev/null f\nssv free_blocks_hi 0xffffffff");
    rig.with(async |files| {
        let space = files.space().await?;
        assert!(space.free <= space.total);
        files.open("/f").await?.write_at(0, b"x").await
    });
}

#[test]
fn a_damaged_filesystem_is_not_written_again() {
    let rig = Rig::new(EXT4, 4);
    rig.image.debugfs("write /dev/null f\nfreei f");
    rig.with(async |files| {
        assert_eq!(files.read("/f").await?, b"");
        assert_fails(files.create("/g").await, "read-only");
        Ok(())
    });
}

#[test]
fn random_damage_is_survived() {
    (0..damage::template_count()).for_each(|template| damage::survive(&[template]));
    for seed in 0..10 * seeds().end {
        let mut rng = Rng::with_seed(seed);
        for template in (0..damage::template_count()).rev() {
            let changes = (0..8 * rng.usize(1..8)).map(|_| rng.u8(..));
            let input: Vec<_> = [template].into_iter().chain(changes).collect();
            println!("{input:?}");
            damage::survive(&input);
        }
    }
}
