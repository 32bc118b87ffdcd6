//! What requests cost in calls, flushes, copies and memory. None of it depends on the machine.

use std::alloc::Layout;
use std::time::Duration;

use quod_block::{ByteOffset, RamDisk, Request, Sector};
use quod_qed::{CreateOptions, Error, Image, OpenOptions};
use quod_runtime::Runtime;
use quod_tests::crash::{Call, FaultInjector, Kind, Verdict};
use quod_tests::{Heap, temp_dir};
use quod_xtask::disk::{Access, FileDisk};

use crate::rig::{BASE, BASE_SIZE, CLUSTER, IMAGE_SIZE, L1, MIB, Rig, TABLE_SPAN};
use crate::rig::{count, figure, trim, write, zero};

#[global_allocator]
static ALLOCATOR: Heap = Heap;

/// How many calls to the lower disk `work` makes one after the other.
fn round_trips<T>(rig: &Rig, work: impl Future<Output = T>) -> u64 {
    rig.medium
        .injector()
        .intercept(|_| Verdict::Stall(Duration::from_secs(1)));
    let start = rig.runtime.now();
    rig.run(work);
    (rig.runtime.now() - start).as_secs()
}

#[test]
fn io_on_allocated_clusters_neither_copies_nor_allocates() {
    for block_size in [512, 4096] {
        let runtime = Runtime::simulated();
        let lower = RamDisk::create(&runtime, block_size, 4 * MIB / u64::from(block_size)).unwrap();
        runtime.run(async {
            quod_qed::create(&lower, &CreateOptions::new(MIB))
                .await
                .unwrap();
            let image = Image::open(&lower, &OpenOptions::default()).await.unwrap();
            let (disk, buffer) = (image.disk(), lower.buffer(MIB as usize).await.unwrap());
            write(disk, 0, MIB, 1).await.unwrap();
            let round = async |request: fn(Sector, u64, &_, usize) -> Request| {
                let requests: [_; 32] = std::array::from_fn(|index| {
                    disk.queue(request(Sector(index as u64 * 56), 56, &buffer, index << 15))
                });
                for request in requests {
                    request.await.unwrap();
                }
            };
            round(Request::write).await;

            let before = (Heap::guest_allocations(), lower.pool().bytes_copied());
            round(Request::write).await;
            round(Request::read).await;
            assert_eq!(
                (Heap::guest_allocations(), lower.pool().bytes_copied()),
                before
            );
        });
    }
}

#[test]
fn a_large_write_and_its_read_are_one_request_each() {
    let mut rig = Rig::backed(80);
    let base = FaultInjector::new(rig.backing.take().unwrap(), 512, 1);
    rig.backing = Some(base.disk());
    let image = rig.open();
    rig.fill(&image, 0, CLUSTER, 1);
    rig.calls();

    rig.fill(&image, CLUSTER, 40 * CLUSTER, 1);
    assert_eq!(rig.kinds(), [Kind::Write]);
    rig.assert_holds(&image, 0, &[(41 * CLUSTER, 1)]);
    assert_eq!(rig.kinds(), [Kind::Read]);
    assert_eq!(base.take_calls(), [], "whole clusters need no backing data");

    rig.fill(&image, 50 * CLUSTER + 512, 512, 2);
    assert_eq!(
        (rig.kinds(), base.take_calls().len()),
        (vec![Kind::Write], 1)
    );
}

#[test]
fn allocating_writes_overlap_and_a_sync_costs_two_flushes() {
    for rig in [Rig::new(80), Rig::backed(80)] {
        let image = rig.open();
        let writes = async {
            let offsets = (0..32).map(|n| n % 8 * TABLE_SPAN + n * CLUSTER);
            let writes: Vec<_> = offsets
                .map(|at| write(image.disk(), at, CLUSTER, 1))
                .collect();
            for write in writes {
                write.await.unwrap();
            }
        };
        // The L1 table; each new table beside its first cluster; all the other clusters.
        assert_eq!(round_trips(&rig, writes), 3);
        assert_eq!(count(&rig.calls(), Kind::Flush), 0);

        assert_eq!(round_trips(&rig, image.disk().flush()), 3);
        assert_eq!(count(&rig.calls(), Kind::Flush), 2);
        rig.fill(&image, 0, CLUSTER, 2);
        rig.run(image.disk().flush()).unwrap();
        assert_eq!(rig.kinds(), [Kind::Write, Kind::Flush]);
    }
}

#[test]
fn discard_frees_whole_clusters_and_hands_them_down() {
    let rig = Rig::backed(8);
    let image = rig.open();
    rig.fill(&image, 0, 4 * CLUSTER, 1);
    rig.run(trim(image.disk(), 512, 3 * CLUSTER)).unwrap();
    assert_eq!(
        count(&rig.calls(), Kind::Trim),
        0,
        "the unmapping is not yet durable"
    );
    rig.run(image.disk().flush()).unwrap();

    let second = rig.peek(rig.peek(L1)) + CLUSTER;
    let expected = Call {
        kind: Kind::Trim,
        bytes: second..second + 2 * CLUSTER,
    };
    assert_eq!(rig.calls().last(), Some(&expected));
    assert_eq!(figure(image.disk(), "free-clusters"), 4);
    rig.assert_holds(
        &image,
        0,
        &[
            (CLUSTER, 1),
            (2 * CLUSTER, 0),
            (CLUSTER, 1),
            (CLUSTER, BASE),
        ],
    );
}

#[test]
fn zeroing_allocates_nothing() {
    let rig = Rig::new(0);
    let image = rig.open();
    rig.run(zero(image.disk(), 512, IMAGE_SIZE - 1024)).unwrap();
    assert_eq!(count(&rig.calls(), Kind::Write), 0);

    // Hiding a backing disk takes a table, but no data.
    let rig = Rig::backed(2);
    let image = rig.open();
    rig.run(zero(image.disk(), CLUSTER, IMAGE_SIZE - CLUSTER - 512))
        .unwrap();
    rig.run(image.close()).unwrap();
    assert_eq!(rig.check().zero_clusters, BASE_SIZE / CLUSTER - 1);
    rig.assert_holds(&rig.open(), 0, &[(CLUSTER, BASE), (BASE_SIZE, 0)]);
}

#[test]
fn opening_reads_each_table_once_in_few_round_trips() {
    for tables in [1, 10] {
        let rig = Rig::new(40);
        let image = rig.open();
        for table in 0..tables {
            rig.fill(&image, table * TABLE_SPAN, 512, 1);
        }
        rig.run(image.close()).unwrap();
        rig.calls();

        let open_and_read = async {
            let image = Image::open(&rig.lower, &OpenOptions::default())
                .await
                .unwrap();
            image
                .disk()
                .read_at(ByteOffset(0), &mut [0; 512])
                .await
                .unwrap();
        };
        // The header, the L1 table, all L2 tables, a flush, and the data.
        assert_eq!(round_trips(&rig, open_and_read), 5);
        assert_eq!(rig.calls().len() as u64, 4 + tables);

        let reader = rig
            .try_open(OpenOptions::default().read_only(true))
            .unwrap();
        rig.run(reader.close()).unwrap();
        assert_eq!(
            rig.calls(),
            [Call {
                kind: Kind::Read,
                bytes: 0..4096
            }]
        );
    }
}

/// Makes an image in a sparse file, writes a sector at each of `offsets`, and reads them back
/// after opening it again. Returns the most memory that took.
fn scatter(options: &CreateOptions, file_size: u64, offsets: &[u64]) -> u64 {
    let folder = temp_dir();
    let path = folder.path().join("sparse.qed");
    std::fs::File::create(&path)
        .unwrap()
        .set_len(file_size)
        .unwrap();
    let runtime = Runtime::simulated();
    let lower = FileDisk::open(&runtime, &path, Access::Write).unwrap();
    let work = async {
        quod_qed::create(&lower, options).await.unwrap();
        let image = Image::open(&lower, &OpenOptions::default()).await.unwrap();
        for &offset in offsets {
            image
                .disk()
                .write_at(ByteOffset(offset), &offset.to_le_bytes())
                .await
                .unwrap();
        }
        image.close().await.unwrap();
        drop(image);

        let image = Image::open(&lower, &OpenOptions::default().read_only(true))
            .await
            .unwrap();
        for &offset in offsets {
            let mut found = [1; 16];
            image
                .disk()
                .read_at(ByteOffset(offset), &mut found)
                .await
                .unwrap();
            assert_eq!(u128::from_le_bytes(found), offset.into());
        }
        assert_eq!(
            quod_qed::check(&lower).await.unwrap().data_clusters,
            offsets.len() as u64
        );
    };
    Heap::peak_of(|| runtime.run(work))
}

#[test]
fn a_sparse_64_tib_image_on_a_huge_disk_needs_little_memory() {
    let offsets: Vec<_> = (1..=200)
        .map(|n| (64 << 40) / 200 / 512 * 512 * n - 512)
        .collect();
    let peak = scatter(&CreateOptions::new(64 << 40), 8 << 40, &offsets);
    assert!(peak < 3 * MIB / 2, "{peak}");
}

#[test]
fn the_largest_clusters_need_little_memory() {
    for cluster in [8 * MIB, 16 * MIB, 32 * MIB, 64 * MIB] {
        let options = CreateOptions::new(1 << 42)
            .cluster_size(cluster)
            .table_size(1);
        let peak = scatter(&options, 6 * cluster, &[cluster / 2, (1 << 42) - 512]);
        assert!(peak < MIB, "{peak}");
    }
}

#[test]
fn many_small_allocating_writes_at_once_need_little_memory() {
    let folder = temp_dir();
    let path = folder.path().join("sparse.qed");
    std::fs::File::create(&path)
        .unwrap()
        .set_len(32 * MIB)
        .unwrap();
    let runtime = Runtime::simulated();
    let lower = FileDisk::open(&runtime, &path, Access::Write).unwrap();
    let work = async {
        quod_qed::create(&lower, &CreateOptions::new(256 * MIB))
            .await
            .unwrap();
        let image = Image::open(&lower, &OpenOptions::default()).await.unwrap();
        let writes: Vec<_> = (0..256)
            .map(|n| write(image.disk(), n * MIB, 512, 1))
            .collect();
        for write in writes {
            write.await.unwrap();
        }
    };
    // A page for each write's own buffer, and 1 MiB for merging.
    let peak = Heap::peak_of(|| runtime.run(work));
    assert!(peak < 4 * MIB, "{peak}");
}

#[test]
fn a_cache_that_cannot_grow_evicts() {
    let rig = Rig::new(40);
    let image = rig.open();
    for table in 0..8 {
        rig.fill(&image, table * TABLE_SPAN, 512, 1);
    }
    rig.run(image.close()).unwrap();

    let image = rig
        .try_open(OpenOptions::default().read_only(true))
        .unwrap();
    rig.assert_holds(&image, 0, &[(512, 1)]);
    // That is the memory for a cached slice.
    Heap::refuse(Some(Layout::new::<[u8; 4096]>()));
    for table in 0..8 {
        rig.assert_holds(&image, table * TABLE_SPAN, &[(512, 1)]);
    }
    Heap::refuse(None);
    assert_eq!(figure(image.disk(), "cached-slices"), 2);
}

#[test]
fn a_map_that_would_pass_its_limit_refuses_only_writing() {
    let rig = Rig::new(8);
    let refused = rig.try_open(OpenOptions::default().map_bytes(100));
    assert!(matches!(refused, Err(Error::MapTooLarge { limit: 100 })));
    let reader = rig.try_open(OpenOptions::default().map_bytes(100).read_only(true));
    rig.assert_holds(&reader.unwrap(), 0, &[(CLUSTER, 0)]);
}
