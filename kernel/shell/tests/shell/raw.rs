//! Raw access, and bad input to it.

use quod_block::RamDisk;

use crate::faulty::{Fault, Faulty};
use crate::rig::{MIB, Rig, changes, pattern};

#[test]
fn fill_and_zero_touch_exactly_their_range() {
    for block_size in [512, 4096] {
        let rig = Rig::new();
        let disk = RamDisk::create(&rig.runtime, block_size, MIB / u64::from(block_size)).unwrap();
        rig.storage.attach("xvda", disk.clone()).unwrap();
        let mut expected = pattern(MIB as usize);
        rig.write(&disk, 0, &expected);
        rig.ok("fill xvda 3 900k 0xAb; zero xvda 5000 600k; zero xvda 7 9; discard xvda 1020k 4k");
        expected[3..][..900 << 10].fill(0xab);
        expected[5000..][..600 << 10].fill(0);
        expected[7..16].fill(0);
        expected[1020 << 10..].fill(0);
        assert!(rig.read(&disk, 0, expected.len()) == expected);
        rig.ok("format xvda");
        assert!(
            rig.read(&disk, 0, expected.len())
                .iter()
                .all(|&byte| byte == 0)
        );
    }
}

#[test]
fn a_mistaken_command_names_the_mistake_and_writes_nothing() {
    let (rig, [small, _]) = Rig::with_disks([1, 2]);
    for (command, cause) in [
        ("frobnicate xvda", "unknown command \"frobnicate\""),
        ("qed frob xvda", "unknown command \"qed frob\""),
        ("qed", "`help qed`"),
        ("rm -x /d", "did not expect \"-x\"; usage: rm"),
        ("fill xvdq 0 1 1", "no disk xvdq; disks present: xvda, xvdb"),
        ("fill xvda.raw 0 1 1", "not a device name"),
        ("fill xvda.qed 0 1 1", "not a QED image"),
        ("fill xvda.p1 0 1 1", "no partition table"),
        ("fill xvda 0 2M 1", "out of range"),
        ("fill xvda 0xffffffffffffffff 2 1", "out of range"),
        ("fill xvda 0 0 1", "length is zero"),
        ("fill xvda 0 1 256", "from 0 to 255"),
        ("fill xvda 0 1XB 1", "LENGTH is \"1XB\""),
        (
            "fill xvda 0 1",
            "BYTE is missing; usage: fill DEV OFFSET LENGTH BYTE",
        ),
        ("zero xvda 0 1k 7", "did not expect \"7\""),
        ("discard xvda 0 1k --sure", "did not expect \"--sure\""),
        (
            "discard xvda 0 1k --secure",
            "does not support secure discard",
        ),
        (
            "discard xvda 1 1k",
            "OFFSET must be a multiple of the block size",
        ),
        ("format xvda xvdb", "did not expect \"xvdb\""),
        ("mkfs ntfs xvda", "fat or ext4"),
        ("mount xvda /d", "no filesystem"),
        ("cp xvdb xvda", "do not fit"),
        ("qed create xvda 1G --cluster 3000", "cluster"),
        ("qed create xvda 1G --backing", "--backing needs a value"),
        ("selftest xvda", "add --destroy"),
        ("ramdisk ram0 1G", "1 GiB of memory"),
        ("ramdisk xvdc 1M", "ram0"),
        ("echo 'a", "quote is not closed"),
        (
            "time time time time time time time time time echo",
            "inside one another",
        ),
    ] {
        rig.fails(command, cause);
    }
    assert_eq!(changes(&small), u64::from(small.stats().trim.failures > 0));
}

#[test]
fn a_read_only_disk_mounts_read_only_and_refuses_writes() {
    let (rig, [medium]) = Rig::with_disks([4]);
    rig.ok("qed create xvda 2M; mkfs fat xvda.qed; mount xvda /d; write /d/a b; umount /d");
    Faulty::attach(&rig, "sda", medium)
        .fault
        .set(Fault::ReadOnly);
    rig.fails("fill sda 0 1 1", "sda is read-only");
    rig.fails("fill sda.qed 0 1 1", "sda.qed is read-only");
    let output = rig.ok("mount sda /d; cat /d/a");
    assert!(
        output.ends_with("read-only: the disk is read-only)\nb\n"),
        "{output}"
    );
}

#[test]
fn copying_a_device_overlaps_requests_and_keeps_an_image_sparse() {
    let (rig, [host]) = Rig::with_disks([2]);
    let medium = rig.ram(16 * MIB);
    rig.write(&medium, 5 * MIB + 1, &pattern(300_000));
    let source = Faulty::attach(&rig, "sda", medium);
    rig.ok("qed create xvda 16M; cp sda xvda.qed; qed check xvda");
    assert!(source.most_in_flight.get() > 1);
    assert!(host.stats().write.bytes < 2 * MIB);
    assert_eq!(rig.hash("sda 5M 1M"), rig.hash("xvda.qed 5M 1M"));
}

#[test]
fn stats_and_inspect_describe_the_device() {
    let (rig, _) = Rig::with_disks([1]);
    let row = |output: &str, name: &str| {
        let line = output.lines().find(|line| line.starts_with(name)).unwrap();
        Vec::from_iter(line.split_whitespace().skip(1).take(3)).join(" ")
    };
    let output = rig.ok("fill xvda 0 4k 1; flush xvda; stats xvda --clear");
    assert_eq!(
        [row(&output, "write"), row(&output, "flush")],
        ["1 4096 0", "1 0 0"]
    );
    assert_eq!(row(&rig.ok("stats xvda"), "total"), "0 0 0");
    assert!(
        rig.ok("inspect xvda")
            .starts_with("device: xvda\nsize: 1048576\n")
    );
}

#[test]
fn a_ram_disk_passes_the_selftest() {
    let output = Rig::new().ok("ramdisk ram0 1M --block-size 4k; selftest ram0 --destroy");
    assert_eq!(output, "selftest ram0: ok\n");
}

#[test]
fn a_copy_of_a_disk_has_what_was_written_to_the_files_in_its_image() {
    let (rig, _) = Rig::with_disks([4, 4]);
    rig.ok("qed create xvda 4M; mkfs fat xvda.qed; mount xvda /a; write /a/f unsynced");
    assert!(
        rig.ok("cp xvda xvdb; mount xvdb /b; cat /b/f")
            .contains("unsynced")
    );
}

#[test]
fn sync_covers_raw_writes_from_before_a_mount() {
    let (rig, [host, _]) = Rig::with_disks([4, 2]);
    rig.ok("mkfs fat xvdb; qed create xvda 2M; cp xvdb xvda.qed; mount xvda /d; sync");
    let copy = rig.ram(4 * MIB);
    rig.write(&copy, 0, &rig.read(&host, 0, 4 << 20));
    rig.storage.attach("copy", copy).unwrap();
    assert_eq!(rig.hash("copy.qed"), rig.hash("xvdb"));
}
