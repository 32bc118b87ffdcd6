//! Logical volumes, on metadata that the tests write themselves.

use quod_block::{Disk, Request, Sector, conformance};
use quod_storage::{Access, MountOptions};
use quod_tests::lvm::{AREA, EXTENT, Label, group, volume};

use crate::faulty::Faulty;
use crate::rig::{MIB, Rig, changes, pattern};

fn label(rig: &Rig, disk: &Disk, id: char, text: &str) {
    rig.write(disk, 0, &Label::new(id, text).to_bytes());
}

/// The group `rl` on xvda and xvdb. `root` is on the first, `home` on the second, and `wide` on both.
fn two_disks<const N: usize>() -> (Rig, [Disk; N]) {
    let (rig, disks) = Rig::with_disks([8; N]);
    let wide = [
        (4, r#""b", 60"#),
        (32, r#""a", 40, "b", 70"#),
        (4, r#""a", 32"#),
    ];
    let volumes = [
        volume("root", &[(32, r#""a", 0"#)]),
        volume("home", &[(32, r#""b", 0"#)]),
        volume("wide", &wide),
    ];
    let text = group("rl", 'g', 1, "ab", &volumes);
    label(&rig, &disks[0], 'a', &text);
    label(&rig, &disks[1], 'b', &text);
    (rig, disks)
}

/// The text of a group `rl` on one disk, whose one volume has this `name`.
fn lone(id: char, sequence: u64, disks: &str, name: &str) -> String {
    group(
        "rl",
        id,
        sequence,
        disks,
        &[volume(name, &[(32, r#""a", 0"#)])],
    )
}

#[test]
fn a_planted_image_does_not_lead_a_loan_to_the_volume_of_another() {
    let (rig, [_, victim]) = Rig::with_disks([8, 8]);
    label(&rig, &victim, 'a', &lone('g', 1, "a", "root"));
    rig.ok("qed create xvda --backing xvdb");
    let lend = |name| rig.block_on(rig.storage.lend(name, Access::Read, "a guest"));
    quod_tests::assert_fails(lend("xvda:rl-root"), "name it as xvda.qed:rl-root");
    for name in ["xvda.qed:rl-root", "/dev/xvda.qed:rl-root", "xvdb:rl-root"] {
        lend(name).unwrap();
    }
}

#[test]
fn volumes_pass_the_conformance_suite() {
    let (rig, _) = two_disks::<2>();
    for name in ["rl-root", "rl-wide"] {
        let device = rig.block_on(rig.storage.open_device(name, Access::Write));
        rig.block_on(conformance::run(device.unwrap().disk()))
            .unwrap();
    }
}

#[test]
fn chunks_are_dealt_out_in_turn_and_zeroed_where_they_lie() {
    let (rig, [a, b]) = two_disks();
    let device = rig.block_on(rig.storage.open_device("rl-wide", Access::Write));
    let (device, mut content) = (device.unwrap(), pattern(40 * EXTENT as usize));
    rig.write(device.disk(), 0, &content);
    let chunk = |number: usize| &content[4 * EXTENT as usize + number * 8192..][..8192];
    assert!(rig.read(&a, 41 * EXTENT, 16384) == [chunk(0), chunk(2)].concat());
    assert!(rig.read(&b, 71 * EXTENT, 16384) == [chunk(1), chunk(3)].concat());
    for (start, blocks) in [(515, 3), (541, 9), (700, 1000), (500, 20), (4600, 30)] {
        let zero = Request::zero(Sector(start as u64), blocks as u64);
        rig.block_on(device.disk().queue(zero)).unwrap();
        content[start * 512..][..blocks * 512].fill(0);
        assert!(rig.read(device.disk(), 0, content.len()) == content);
    }
}

#[test]
fn a_request_within_a_chunk_takes_no_queue_and_no_copy() {
    let (rig, [below, _]) = two_disks();
    let device = rig.block_on(rig.storage.open_device("rl-root", Access::Read));
    let disk = device.as_ref().unwrap().disk();
    let buffer = rig.block_on(disk.buffer(MIB as usize)).unwrap();
    let (copied, _) = (below.pool().bytes_copied(), below.take_stats());
    let read = disk.queue(Request::read(Sector(8), 2048, &buffer, 0));
    rig.block_on(read).unwrap();
    assert!(
        disk.inspect()
            .to_string()
            .contains("remapped-requests: 1\n")
    );
    assert_eq!(below.stats().total().count, 1);
    assert!(disk.pool() == below.pool() && below.pool().bytes_copied() - copied <= MIB);
}

#[test]
fn linux_s_names_lead_to_a_volume() {
    let (rig, [disk]) = Rig::with_disks([8]);
    let volumes = [
        volume("a-b.qed", &[(32, r#""a", 0"#)]),
        volume("vm", &[(32, r#""a", 32"#)]),
    ];
    label(&rig, &disk, 'a', &group("my.vg", 'g', 1, "a", &volumes));
    rig.ok("fill /dev/my.vg/a-b.qed 0 1k 7; fill my.vg-a--b.qed 1k 1k 8");
    for name in ["/dev/mapper/my.vg-a--b.qed", "xvda:my.vg-a--b.qed"] {
        assert_eq!(rig.hash(&format!("{name} 0 4k")), rig.hash("xvda 64k 4k"));
    }
    rig.ok("qed create my.vg-vm 1M; mkfs fat my.vg-vm.qed; mount /dev/my.vg/vm /d; umount /d");
    assert!(rig.ok("lsblk").contains("\nmy.vg-vm.qed "));
    rig.fails(
        "mount rl-root /d",
        "volumes present: my.vg-a--b.qed, my.vg-vm",
    );
}

#[test]
fn a_volume_is_claimed_as_a_partition_is() {
    let (rig, _) = two_disks::<2>();
    rig.ok("mkfs fat rl-root; mkfs fat rl-wide; mount rl-root /r; mount rl-wide /w; lsblk");
    rig.ok("mkfs fat rl-home; write /w/note kept");
    rig.fails("fill xvdb 7M 1k 1", "xvdb:rl-wide is mounted on /w");
    rig.fails("fill /dev/rl/root 0 1k 1", "mounted on /r");
    rig.ok("umount rl-root");
    rig.fails("mkfs fat xvda", "mounted on /w");
    // Either disk takes the volume with it, once that is synced.
    let a = rig.block_on(rig.storage.open_device("xvda", Access::Read));
    rig.block_on(rig.storage.detach("xvda")).unwrap();
    assert!(rig.storage.mounts().is_empty());
    rig.fails(
        "mount rl-wide /w",
        "missing disk, the physical volume aaaaaa-aaaa-",
    );
    rig.ok("mount rl-home /h");
    rig.storage
        .attach("xvdc", a.unwrap().disk().clone())
        .unwrap();
    assert!(rig.ok("mount rl-wide /w; cat /w/note").starts_with("kept"));

    let writer = rig.ok("umount /w; umount /h; zero xvdb 0 4k; zero xvdc 0 4k; lsblk");
    assert!(!writer.contains("rl-"), "{writer}");
}

#[test]
fn a_sync_reaches_every_disk_of_a_volume() {
    let (rig, [_, b]) = two_disks();
    rig.block_on(rig.storage.detach("xvdb")).unwrap();
    let slow = Faulty::attach(&rig, "sda", b);
    rig.ok("mkfs fat rl-wide; mount rl-wide /d; write /d/a b; sync");
    assert_eq!(slow.unflushed.get(), 0);
}

#[test]
fn the_newest_valid_metadata_counts_wherever_it_is() {
    let (rig, [a, b, c]) = Rig::with_disks([8, 1, 1]);
    label(&rig, &a, 'a', "");
    label(&rig, &b, 'b', &lone('g', 5, "abc", "old"));
    let text = lone('g', 6, "abc", "new");
    let mut wrapped = Label::new('c', &text);
    wrapped.offset = AREA.len() - 100;
    rig.write(&c, 0, &wrapped.to_bytes());
    let before = [&a, &b, &c].map(changes);
    rig.ok("sha256 xvda:rl-new");
    rig.fails("sha256 rl-old", "volumes present: rl-new");
    assert_eq!([&a, &b, &c].map(changes), before);
    rig.ok("fill xvdc 4608 1 33; sha256 rl-old; fill xvdb 4700 1 33");
    rig.fails("mount xvdb /d", "its text has the wrong checksum");
    rig.fails("mount xvda /d", "in no group");
}

#[test]
fn groups_of_one_name_are_never_mixed() {
    let (rig, disks) = Rig::with_disks([4; 3]);
    // Two installations, and a clone of the first.
    for (disk, id) in disks.iter().zip(['g', 'h', 'g']) {
        label(&rig, disk, 'a', &lone(id, 1, "a", "root"));
    }
    rig.fails(
        "mkfs fat rl-root",
        "name one of xvda:rl-root, xvdb:rl-root, xvdc:rl-root",
    );
    for disk in ["xvda", "xvdb", "xvdc"] {
        rig.ok(&format!(
            "mkfs fat {disk}:rl-root; mount {disk} /{disk}; write /{disk}/f {disk}"
        ));
    }
    assert!(rig.ok("cat /xvdc/f").starts_with("xvdc"));
    assert!(rig.ok("lsblk").contains("\nxvdb:rl-root "));

    let (rig, _) = two_disks::<3>();
    rig.ok("cp xvdb xvdc; sha256 rl-root; sha256 xvdc:rl-home");
    for disk in ["xvda", "xvdb", "xvdc"] {
        rig.fails(&format!("sha256 {disk}:rl-wide"), "has been cloned");
    }
}

#[test]
fn a_stranger_s_group_reaches_no_other_disk() {
    let (rig, [_, other]) = two_disks();
    other.take_stats();
    rig.block_on(rig.storage.distrust("xvda")).unwrap();
    rig.fails("sha256 xvda:rl-wide", "missing disk");
    assert_eq!(other.stats().total().count, 0);
    rig.fails("sha256 xvdb:rl-wide", "missing disk");
}

#[test]
fn impossible_metadata_is_refused_by_its_cause() {
    let (rig, [disk]) = Rig::with_disks([4]);
    let volumes = [
        volume("root", &[(8, r#""a", 0"#)]),
        volume("var", &[(8, r#""a", 8"#)]),
    ];
    let text = group("rl", 'g', 1, "a", &volumes);
    for (right, wrong, cause) in [
        (r#""a", 8"#, r#""a", 7"#, "share extents"),
        (r#""a", 0"#, r#""a", 999"#, "bad or missing stripes"),
        (r#""a", 0"#, r#""a", 60"#, "cut short"),
        (r#""a", 0"#, r#""pvmove0", 0"#, "pvmove is moving"),
        (
            "start_extent = 0",
            "start_extent = 1",
            "do not fit together",
        ),
        (
            "extent_size = 128",
            "extent_size = 18446744073709551615",
            "extent_size",
        ),
        ("stripe_count = 1", "stripe_count = 0", "stripe_count"),
        ("flags = []", r#"flags = ["MISSING"]"#, "missing disk"),
        ("striped", "raid5_ls", "a RAID volume"),
        ("striped", "cache+CACHE_USES_CACHEVOL", "a cached volume"),
        ("var", "\x1b[2J", "syntax error"),
        ("var", "v\x1br", "bad or missing name"),
        ("var", "root", "a volume twice"),
        (r#""WRITE", "#, "", "read-only, as LVM has it marked so"),
    ] {
        label(&rig, &disk, 'a', &text.replace(right, wrong));
        rig.fails("rebind xvda; fill rl-root 0 1k 1", cause);
    }
}

#[test]
fn a_volume_in_a_group_with_a_system_id_is_writable() {
    let (rig, [disk]) = Rig::with_disks([4]);
    let root = volume("root", &[(8, r#""a", 0"#)]).replace(
        r#""WRITE", "VISIBLE"]"#,
        r#""VISIBLE"] flags = ["WRITE_LOCKED"]"#,
    );
    label(&rig, &disk, 'a', &group("rl", 'g', 1, "a", &[root]));
    rig.ok("fill rl-root 0 1k 1");
}

#[test]
fn mount_looks_through_volumes_and_does_not_settle_for_a_small_one() {
    let (rig, [disk]) = Rig::with_disks([8]);
    let small = volume("boot", &[(16, r#""a", 0"#)]);
    let large = volume("root", &[(64, r#""a", 16"#)]);
    let thin = [small.clone(), large.replace("striped", "thin")];
    label(&rig, &disk, 'a', &group("rl", 'g', 1, "a", &thin));
    rig.ok("mkfs fat rl-boot");
    rig.fails(
        "mount xvda /d",
        "xvda:rl-root (a thin volume, which Quod cannot read, 4 MiB)",
    );

    label(&rig, &disk, 'a', &group("rl", 'g', 2, "a", &[small, large]));
    rig.ok("mkfs fat rl-root");
    rig.fails("mount xvda /d", "several filesystems");
    let options = MountOptions::new(Access::Read).largest(true);
    for (volume, device) in [(None, "xvda:rl-root"), (Some("rl/boot"), "xvda:rl-boot")] {
        let options = options.clone().volume(volume.map(String::from));
        let mount = rig.block_on(rig.storage.mount_with("xvda", "/d", &options));
        assert_eq!(mount.unwrap().device(), device);
        rig.ok("umount xvda");
    }
}

#[test]
fn a_volume_in_an_image_backs_an_overlay_and_is_found_again() {
    let (rig, _) = Rig::with_disks([8, 2]);
    rig.ok("qed create xvda 4M");
    let image = rig.block_on(rig.storage.open_device("xvda.qed", Access::Write));
    label(&rig, image.unwrap().disk(), 'a', &lone('g', 1, "a", "root"));
    rig.ok("fill rl-root 0 1k 7; qed create xvdb 2M --backing rl-root; qed close xvda");
    assert_eq!(rig.hash("xvdb.qed"), rig.hash("rl-root"));
}
