//! What was accepted is kept: room that is reserved, and memory that is set aside.

use std::alloc::Layout;
use std::task::{Context, Waker};

use quod_block::{Allocation, Buffer, Disk, Error, Extent, Request, Sector};
use quod_qed::{CreateOptions, Image, OpenOptions};
use quod_tests::crash::{Kind, STALE, Verdict};
use quod_tests::{Heap, Rng, temp_dir};
use quod_xtask::disk::{Access, FileDisk};

use crate::rig::{BASE, BASE_SIZE, CLUSTER, IMAGE_SIZE, MIB, Rig, SLICE_SPAN, TABLE_SPAN};
use crate::rig::{figure, is_full, trim, write};

fn extent(offset: u64, length: u64) -> Extent {
    Extent::new(Sector(offset / 512), length / 512)
}

fn reserve(rig: &Rig, disk: &Disk, offset: u64, length: u64) -> quod_block::Result {
    rig.run(disk.reserve(extent(offset, length)))
}

#[test]
fn reserved_room_is_kept_from_other_writes_and_costs_no_io() {
    let rig = Rig::backed(2 + 6);
    let image = rig.open();
    let disk = image.disk();
    assert_eq!(disk.room(), Some(8 * CLUSTER));
    reserve(&rig, disk, 512, 2 * CLUSTER).unwrap();
    assert_eq!(disk.room(), Some(3 * CLUSTER), "a table and three clusters");
    rig.calls();
    reserve(&rig, disk, 0, 4 * CLUSTER).unwrap();
    assert_eq!((disk.room(), rig.kinds()), (Some(2 * CLUSTER), vec![]));
    rig.assert_holds(&image, 0, &[(BASE_SIZE, BASE)]);

    // One that does not fit takes nothing.
    let refused = reserve(&rig, disk, 3 * CLUSTER, 4 * CLUSTER);
    assert!(matches!(refused, Err(Error::NoRoom)));
    assert_eq!(disk.room(), Some(2 * CLUSTER));

    rig.fill(&image, 10 * CLUSTER, 2 * CLUSTER, 1);
    for offset in [20 * CLUSTER, TABLE_SPAN] {
        assert!(is_full(&rig.run(write(disk, offset, 512, 1)).unwrap_err()));
    }
    rig.run(disk.flush()).unwrap();

    // A write that fails leaves the reservation as it was.
    rig.medium.injector().intercept(|call| match call.kind {
        Kind::Write => Verdict::Fail,
        _ => Verdict::Proceed,
    });
    assert!(!is_full(&rig.run(write(disk, 0, CLUSTER, 2)).unwrap_err()));
    rig.medium.injector().intercept(|_| Verdict::Proceed);
    assert_eq!(disk.room(), Some(0));
    rig.fill(&image, 0, 3 * CLUSTER, 2);

    // A discard ends a reservation, and what it frees can be reserved before any flush.
    rig.run(trim(disk, 2 * CLUSTER, 2 * CLUSTER)).unwrap();
    assert_eq!(disk.room(), Some(2 * CLUSTER));
    reserve(&rig, disk, 30 * CLUSTER, 2 * CLUSTER).unwrap();
    rig.fill(&image, 30 * CLUSTER, 2 * CLUSTER, 3);
    rig.run(image.close()).unwrap();
    assert_eq!(rig.check().free_clusters, 0);
}

/// Reserves, writes, discards and flushes at random and at once, on a disk that is mostly full.
fn no_reserved_write_fails(rig: &Rig, image: &Image, span: u64, seed: u64) {
    let (disk, mut rng) = (image.disk(), Rng::with_seed(seed));
    let (mut reserved, mut others, mut refusals) = (Vec::new(), Vec::new(), 0);
    for _ in 0..400 {
        let offset = rng.u64(..span / (8 * CLUSTER)) * 8 * CLUSTER + rng.u64(..16) * 512;
        let length = rng.u64(1..24) * 512;
        match rng.u8(..8) {
            0..3 => match reserve(rig, disk, offset, length) {
                Ok(()) => reserved.push((offset, length)),
                Err(Error::NoRoom) => refusals += 1,
                Err(error) => panic!("{error}"),
            },
            3 => others.push(write(disk, offset, length, 1)),
            4 => others.push(disk.flush()),
            5 => {
                let start = offset - offset % (8 * CLUSTER);
                reserved.retain(|(at, _)| !(start..start + 8 * CLUSTER).contains(at));
                rig.run(trim(disk, start, 8 * CLUSTER)).unwrap();
            }
            _ if reserved.is_empty() => {}
            _ => {
                let (offset, length) = reserved[rng.usize(..reserved.len())];
                rig.fill(image, offset, length, 2);
            }
        }
    }
    for (offset, length) in reserved {
        rig.fill(image, offset, length, 2);
    }
    rig.run(image.close()).unwrap();
    assert!(refusals > 0, "the image never ran out of room");
}

#[test]
fn a_reserved_write_never_lacks_room() {
    for seed in 0..12 {
        let rig = Rig::stale(3 + 40, 512, seed).with_image(IMAGE_SIZE, seed % 2 == 0);
        let span = [MIB, 3 * TABLE_SPAN][seed as usize % 3 / 2];
        no_reserved_write_fails(&rig, &rig.open(), span, seed);
        assert!(rig.check().is_sound());
    }
}

#[test]
fn a_reservation_in_an_image_in_an_image_binds_both() {
    for seed in 0..4 {
        let rig = Rig::new(40);
        let outer = rig.open();
        let options = CreateOptions::new(MIB).cluster_size(CLUSTER).table_size(2);
        rig.run(quod_qed::create(outer.disk(), &options)).unwrap();
        let inner = rig.run(Image::open(outer.disk(), &OpenOptions::default()));
        no_reserved_write_fails(&rig, &inner.unwrap(), MIB, seed);
    }
}

#[test]
fn reservations_too_scattered_to_record_get_their_place_at_once() {
    const COUNT: u64 = 200;
    let rig = Rig::stale(5 + 5 * COUNT, 512, 1);
    let options = CreateOptions::new(1 << 34).cluster_size(CLUSTER);
    rig.run(quod_qed::create(&rig.lower, &options)).unwrap();
    let image = rig.open();
    let offsets = (0..COUNT).map(|n| n * 32 * MIB);
    for offset in offsets.clone() {
        reserve(&rig, image.disk(), offset, 512).unwrap();
    }
    assert_eq!(image.disk().room(), Some(0));
    assert!((1..COUNT).contains(&figure(image.disk(), "reserved-clusters")));
    for offset in offsets {
        rig.fill(&image, offset, 512, 1);
        rig.assert_holds(&image, offset, &[(512, 1), (CLUSTER - 512, 0)]);
    }
}

#[test]
fn a_dropped_reservation_leaves_the_image_usable() {
    let rig = Rig::new(8);
    let image = rig.open();
    let mut call = Box::pin(image.disk().reserve(extent(0, CLUSTER)));
    let polled = call.as_mut().poll(&mut Context::from_waker(Waker::noop()));
    assert!(polled.is_pending());
    drop(call);
    rig.fill(&image, 0, CLUSTER, 1);
    rig.run(image.close()).unwrap();
    assert_eq!(rig.check().free_clusters, 5);
}

#[test]
fn allocation_knows_zeroes_through_the_backing_disk() {
    let rig = Rig::backed(8);
    let image = rig.open();
    rig.run(trim(image.disk(), CLUSTER, CLUSTER)).unwrap();
    rig.fill(&image, MIB, CLUSTER, 1);
    rig.run(image.close()).unwrap();

    let image = rig.try_open(OpenOptions::default().read_only(true));
    let disk = image.unwrap().disk().clone();
    let at = |offset| rig.run(disk.allocation(extent(offset, IMAGE_SIZE - offset)));
    let (data, zero) = (Allocation::data, Allocation::zero);
    for (offset, expected) in [
        (512, data(7)),
        (CLUSTER, zero(8)),
        (2 * CLUSTER, data(BASE_SIZE / 512 - 16)),
        (BASE_SIZE, zero((MIB - BASE_SIZE) / 512)),
        (MIB, data(8)),
        (TABLE_SPAN, zero(TABLE_SPAN / 512)),
    ] {
        assert_eq!(at(offset).unwrap(), expected, "at {offset}");
    }
    assert_eq!(disk.room(), None);
}

#[test]
fn writes_and_commits_need_no_memory_that_the_open_did_not_take() {
    let offsets = || (0..24).map(|n| n * SLICE_SPAN + 512);
    let page = Layout::from_size_align(4096, 4096).unwrap();
    let slice = Layout::new::<[u8; 4096]>();
    // The simulator's disk allocates what looks like a slice for each write, so a file stands in.
    let (folder, mut in_file) = (temp_dir(), Rig::stale(1, 512, 1));
    let path = folder.path().join("image");
    std::fs::write(&path, vec![STALE; MIB as usize]).unwrap();
    in_file.lower = FileDisk::open(&in_file.runtime, &path, Access::Write).unwrap();
    // With I/O pages refused there are many changed slices; with slices refused, very few.
    for (rig, refused) in [
        (Rig::backed(80), page),
        (in_file.with_image(IMAGE_SIZE, true), slice),
    ] {
        let image = rig.open();
        let (disk, pool) = (image.disk(), image.disk().pool());
        let payload = pool.try_take(512).unwrap();
        payload.fill(0, 512, 7);

        Heap::refuse(Some(page));
        let hoard: Vec<Buffer> = std::iter::from_fn(|| pool.try_take(1).ok()).collect();
        Heap::refuse(Some(refused));
        let start = rig.runtime.now();
        let writes: Vec<_> = offsets()
            .map(|at| disk.queue(Request::write(Sector(at / 512), 1, &payload, 0)))
            .collect();
        let results: Vec<_> = writes.into_iter().map(|write| rig.run(write)).collect();
        let flushed = rig.run(disk.flush());
        Heap::refuse(None);
        drop(hoard);
        assert!(results.iter().all(Result::is_ok), "{results:?}");
        flushed.unwrap();
        assert!((rig.runtime.now() - start).as_secs() < 1);

        // The first is not closed, so a second finds only what the flush wrote.
        let image = rig.open();
        rig.assert_holds(&image, 0, &[(512, BASE), (512, 7), (3072, BASE)]);
        for offset in offsets().skip(1) {
            rig.assert_holds(&image, offset - 512, &[(512, 0), (512, 7), (3072, 0)]);
        }
    }
}
