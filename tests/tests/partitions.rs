//! Partition tables that sfdisk made, whole and damaged.

use std::fs;

use quod_block::partition::{Error, Scheme, Table};
use quod_block::runtime::Runtime;
use quod_block::{ByteOffset, DeviceFlags, Disk, RamDisk, Request, Sector, conformance};
use quod_tests::{Run, temp_dir, tool};

const SIZE: usize = 8 << 20;
const MBR: &str = "label: dos\n2048,1024,c,*\n3072,8192,5\n5120,1024\n8192,2048\n";
const GPT: &str =
    "label: gpt\nfirst-lba: 34\nstart=256,size=128,type=U\nstart=384,size=512,name=\"données\"\n";

fn image(block_size: u32, script: &str) -> Vec<u8> {
    let folder = temp_dir();
    let (path, input) = (folder.path().join("disk"), folder.path().join("script"));
    fs::write(&path, vec![0; SIZE]).unwrap();
    fs::write(&input, script).unwrap();
    tool("sfdisk")
        .args(["--quiet", "--no-reread", "--no-tell-kernel"])
        .arg(format!("--sector-size={block_size}"))
        .arg(&path)
        .stdin(fs::File::open(input).unwrap())
        .run();
    fs::read(path).unwrap()
}

fn formatted(command: &[&str]) -> Vec<u8> {
    let folder = temp_dir();
    let path = folder.path().join("disk");
    fs::write(&path, vec![0; SIZE]).unwrap();
    tool(command[0]).args(&command[1..]).arg(&path).run();
    fs::read(path).unwrap()
}

fn load(image: &[u8], block_size: u32) -> Disk {
    let runtime = Runtime::simulated();
    let blocks = image.len() as u64 / u64::from(block_size);
    let disk = RamDisk::create(&runtime, block_size, blocks).unwrap();
    runtime.run(disk.write_at(ByteOffset(0), image)).unwrap();
    disk
}

fn table(disk: &Disk) -> Result<Option<Table>, Error> {
    let outcome = disk.runtime().run(Table::read(disk));
    outcome.map_err(|error| *error.cause().unwrap())
}

fn layout(disk: &Disk) -> Vec<(u32, u64, u64, bool)> {
    let table = table(disk).unwrap().unwrap();
    let entries = table.partitions().iter();
    entries
        .map(|entry| {
            (
                entry.number(),
                entry.extent().start.0,
                entry.extent().blocks,
                entry.is_bootable(),
            )
        })
        .collect()
}

fn open(disk: &Disk, index: usize) -> Result<Disk, Error> {
    let outcome = table(disk).unwrap().unwrap().partitions()[index].open();
    outcome.map_err(|error| *error.cause().unwrap())
}

/// Sets the start and size of one of an MBR's or EBR's entries.
fn set_entry(record: &mut [u8], slot: usize, start: u32, blocks: u32) {
    record[454 + 16 * slot..][..8]
        .copy_from_slice(&[start.to_le_bytes(), blocks.to_le_bytes()].concat());
}

#[test]
fn logical_partitions_count_from_five() {
    let disk = load(&image(512, MBR), 512);
    assert_eq!(
        layout(&disk),
        [
            (1, 2048, 1024, true),
            (5, 5120, 1024, false),
            (6, 8192, 2048, false)
        ]
    );
    assert!(
        open(&disk, 0)
            .unwrap()
            .info()
            .flags
            .contains(DeviceFlags::BOOT_PARTITION)
    );
    assert!(
        !open(&disk, 1)
            .unwrap()
            .info()
            .flags
            .contains(DeviceFlags::BOOT_PARTITION)
    );
}

#[test]
fn partitions_conform_and_stay_in_their_place() {
    for block_size in [512, 4096] {
        let before = image(block_size, GPT);
        let disk = load(&before, block_size);
        assert_eq!(layout(&disk), [(1, 256, 128, true), (2, 384, 512, false)]);
        let table = table(&disk).unwrap().unwrap();
        assert_eq!(
            (table.scheme(), table.partitions()[1].name()),
            (Scheme::Gpt, "données")
        );

        disk.runtime()
            .run(conformance::run(&open(&disk, 1).unwrap()))
            .unwrap();
        let mut after = vec![0; SIZE];
        disk.runtime()
            .run(disk.read_at(ByteOffset(0), &mut after))
            .unwrap();
        let (start, end) = (384 * block_size as usize, 896 * block_size as usize);
        assert!(after[..start] == before[..start] && after[end..] == before[end..]);
        assert!(after[start..][..512] != [0; 512] && after[end - 512..end] != [0; 512]);
    }
}

#[test]
fn buffers_pass_through_without_a_copy() {
    let disk = load(&image(512, MBR), 512);
    let part = open(&disk, 0).unwrap();
    let buffer = disk.runtime().run(part.buffer(8192)).unwrap();
    let copied = disk.pool().bytes_copied();
    disk.runtime()
        .run(part.queue(Request::write(Sector(3), 16, &buffer, 0)))
        .unwrap();
    assert!(buffer.pool() == &disk.pool());
    assert_eq!(disk.pool().bytes_copied(), copied);
}

#[test]
fn a_gpt_survives_the_loss_of_either_copy_but_not_both() {
    let whole = image(512, GPT);
    let (header, entries, backup) = (512 + 40, 1024 + 40, SIZE - 512 + 40);
    let damaged = |offsets: &[usize]| {
        let mut image = whole.clone();
        offsets.iter().for_each(|&offset| image[offset] ^= 1);
        load(&image, 512)
    };
    for offset in [header, entries, backup] {
        assert_eq!(layout(&damaged(&[offset])), layout(&damaged(&[])));
    }
    let error = table(&damaged(&[entries, backup])).unwrap_err().to_string();
    assert_eq!(
        error,
        "damaged partition table: GPT partition entry array CRC mismatch"
    );
    assert_eq!(
        table(&load(&whole, 4096)).unwrap_err(),
        Error::WrongBlockSize(4096)
    );
    for (made_for, disk) in [(4096, 512), (4096, 2048), (2048, 512), (1024, 4096)] {
        let error = table(&load(&image(made_for, GPT), disk)).unwrap_err();
        assert_eq!(
            error.to_string(),
            format!("the GPT is for {made_for}-byte blocks, but this disk's have {disk} bytes")
        );
    }
    assert_eq!(
        layout(&load(&[whole, vec![0; 1 << 20]].concat(), 512)).len(),
        2,
        "a grown disk"
    );
}

#[test]
fn a_filesystem_is_not_a_table_but_its_remains_do_not_hide_one() {
    for command in [
        &["mkfs.fat"][..],
        &["mkfs.fat", "--mbr=y"],
        &["mkfs.exfat"],
        &["mke2fs", "-q"],
    ] {
        assert!(
            table(&load(&formatted(command), 512)).unwrap().is_none(),
            "{command:?}"
        );
    }
    let mut reused = image(512, MBR);
    reused[..446].copy_from_slice(&formatted(&["mkfs.fat"])[..446]);
    assert_eq!(layout(&load(&reused, 512)).len(), 3);
    let cut = load(&reused[..3072 * 512], 512);
    assert_eq!(layout(&cut)[0], (1, 2048, 1024, true));
    assert!(table(&load(&[0; 512], 512)).unwrap().is_none());
}

#[test]
fn entries_that_could_harm_others_do_not_open() {
    let whole = image(512, MBR);
    for (start, blocks, error) in [
        (0, 1024, Error::Misplaced(1)),
        (2048, u32::MAX, Error::Overlap(1, 5)),
        (2048, 3073, Error::Overlap(1, 5)),
    ] {
        let mut image = whole.clone();
        set_entry(&mut image, 0, start, blocks);
        let disk = load(&image, 512);
        assert_eq!(open(&disk, 0).unwrap_err(), error);
        open(&disk, 2).unwrap();
        // Linux mounts them all, so they can be read.
        let part = table(&disk).unwrap().unwrap().partitions()[0].open_read_only();
        let written = disk
            .runtime()
            .run(part.unwrap().write_at(ByteOffset(0), b"x"));
        assert!(matches!(written, Err(quod_block::Error::ReadOnly)));
    }
}

#[test]
fn a_broken_chain_of_logical_partitions_keeps_what_came_before() {
    let whole = image(512, MBR);
    let numbers = |image: &[u8]| Vec::from_iter(layout(&load(image, 512)).iter().map(|p| p.0));
    let mut looped = whole.clone();
    set_entry(&mut looped[3072 * 512..], 1, 0, 1);
    assert_eq!(numbers(&looped), [1, 5]);
    let mut unsigned = whole.clone();
    unsigned[6144 * 512 + 510] = 0;
    assert_eq!(numbers(&unsigned), [1, 5]);
    // What the lost record described is still listed, so that it is missed.
    let cut = load(&whole[..6144 * 512], 512);
    assert_eq!(open(&cut, 2).unwrap_err(), Error::PastEnd(6));
}

#[test]
fn logical_partitions_need_not_be_in_order() {
    let script = "label: dos\n2048,14336,5\n4096,1024\n12288,1024\n8192,1024\n";
    let starts = layout(&load(&image(512, script), 512)).into_iter();
    assert!(
        starts
            .map(|p| (p.0, p.1))
            .eq([(5, 4096), (6, 12288), (7, 8192)])
    );
}

#[test]
fn a_partition_that_passes_the_end_of_the_disk_ends_there() {
    for (script, last, stated) in [(MBR, 2, 11264 * 512), (GPT, 1, SIZE as u64)] {
        let whole = image(512, script);
        let (_, start, blocks, _) = layout(&load(&whole, 512))[last];
        let cut = load(&whole[..(start as usize + 100) * 512], 512);
        let table = table(&cut).unwrap().unwrap();
        assert_eq!(table.stated_size(), stated);
        assert_eq!(table.partitions()[last].stated_size(), blocks * 512);
        assert_eq!(open(&cut, last).unwrap().info().block_count, 100);
    }
}

#[test]
fn ids_are_those_that_linux_gives() {
    let id = |script| {
        let table = table(&load(&image(512, script), 512)).unwrap().unwrap();
        table.partitions()[0].id().to_owned()
    };
    assert_eq!(id("label: dos\nlabel-id: 0x0badf00d\n,\n"), "0badf00d-01");
    assert_eq!(
        id("label: gpt\nuuid=01234567-89AB-4DEF-8123-456789ABCDEF\n"),
        "01234567-89ab-4def-8123-456789abcdef"
    );
}

#[test]
fn rebinding_follows_growth_and_stops_at_a_move() {
    let disk = load(&image(512, "label: dos\n2048,1024\n"), 512);
    let (part, runtime) = (open(&disk, 0).unwrap(), disk.runtime());
    let rewrite = |script| {
        runtime
            .run(disk.write_at(ByteOffset(0), &image(512, script)[..512]))
            .unwrap()
    };

    rewrite("label: dos\n2048,4096\n");
    runtime.run(part.rebind()).unwrap();
    assert_eq!(part.info().block_count, 4096);

    rewrite("label: dos\n4096,4096\n");
    for outcome in [
        runtime.run(part.rebind()),
        runtime.run(part.write_at(ByteOffset(0), b"x")),
    ] {
        assert_eq!(outcome.unwrap_err().cause(), Some(&Error::Moved(1)));
    }
}
