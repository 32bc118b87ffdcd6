//! Backing chains.

use quod_block::Disk;
use quod_qed::{Backing, CreateOptions};
use quod_storage::{Access, BackingChoice, Error, ImageOptions, MAX_CHAIN_DEPTH};

use crate::faulty::Faulty;
use crate::rig::{MIB, Rig, changes};

/// Writes an image on `disk` that names a backing file, as another program might have.
fn overlay(rig: &Rig, disk: &Disk, name: &str, raw: bool) {
    let options = CreateOptions::new(MIB)
        .cluster_size(4096)
        .backing(Backing::new(name, raw));
    rig.block_on(quod_qed::create(disk, &options)).unwrap();
}

#[test]
fn a_chain_is_found_again_by_its_stored_names() {
    let (rig, [_, middle, base, _]) = Rig::with_disks([2, 2, 1, 1]);
    rig.ok("fill xvdc 0 3k 1; qed create xvdb 1M --backing xvdc; fill xvdb.qed 1k 1k 2");
    rig.ok("qed create xvda 1M --backing xvdb; qed close xvdb");
    let before = [&middle, &base].map(changes);
    rig.ok("fill xvda.qed 2k 1k 3; fill xvdd 0 1k 1; fill xvdd 1k 1k 2; fill xvdd 2k 1k 3");
    assert_eq!(rig.hash("xvda.qed 0 8k"), rig.hash("xvdd 0 8k"));
    assert_eq!([&middle, &base].map(changes), before);
    assert!(
        rig.ok("inspect xvda.qed")
            .ends_with("backing-device: xvdb.qed\n")
    );
}

#[test]
fn a_missing_backing_file_is_quoted_with_the_option() {
    for name in ["/srv/base.qed", "base.qed", "xvdq", "xvdb.img"] {
        let (rig, [top, _]) = Rig::with_disks([1, 1]);
        overlay(&rig, &top, name, false);
        rig.fails("sha256 xvda.qed", &format!("\"{name}\""));
        rig.fails("mount xvda /d", "qed open xvda --backing DEV");
        rig.fails("qed open xvda --backing xvdq", "no disk xvdq");
        rig.ok("qed check xvda; fill xvdb 0 1k 5; qed open xvda --backing=xvdb");
        assert_eq!(rig.hash("xvda.qed 0 2k"), rig.hash("xvdb 0 2k"));
    }
}

#[test]
fn a_backing_disk_marked_raw_is_not_probed() {
    let (rig, [top, _]) = Rig::with_disks([1, 1]);
    rig.ok("qed create xvdb 1M");
    for (raw, expected) in [(true, "xvdb 0 1k"), (false, "xvdb.qed 0 1k")] {
        overlay(&rig, &top, "xvdb", raw);
        assert_eq!(rig.hash("xvda.qed 0 1k"), rig.hash(expected));
        rig.ok("qed open xvda --backing xvdb");
        assert_eq!(rig.hash("xvda.qed 0 1k"), rig.hash(expected));
        rig.ok("qed close xvda");
    }
}

#[test]
fn a_raw_backing_disk_stays_raw_whatever_is_later_written_to_it() {
    let (rig, _) = Rig::with_disks([1, 1]);
    rig.ok("qed create xvda 1M --backing xvdb; qed create xvdb 1M");
    assert_eq!(rig.hash("xvda.qed 0 1k"), rig.hash("xvdb 0 1k"));
}

#[test]
fn loops_are_refused_and_nothing_is_written() {
    for (first, second, raw) in [
        ("xvda", "xvda", false),
        ("xvda", "xvda", true),
        ("xvda.qed", "xvda", true),
        ("xvdb", "xvda", false),
        ("xvdb.qed", "xvda", true),
    ] {
        let (rig, disks) = Rig::with_disks([1, 1]);
        overlay(&rig, &disks[0], first, raw);
        overlay(&rig, &disks[1], second, raw);
        let before = disks.each_ref().map(changes);
        for command in [
            "lsblk; fill xvda.qed 0 1 1",
            "mount xvda /d",
            "qed open xvda --ro",
        ] {
            rig.fails(command, "is a loop");
        }
        rig.fails("qed create xvda 1M --backing xvda", "is a loop");
        assert_eq!(disks.each_ref().map(changes), before);
    }
}

#[test]
fn two_tasks_that_enter_a_loop_from_both_ends_both_fail() {
    let (rig, [a, b]) = Rig::with_disks([1, 1]);
    overlay(&rig, &a, "xvdb", false);
    overlay(&rig, &b, "xvda", false);
    let tasks = ["xvda.qed", "xvdb.qed"].map(|name| {
        let storage = rig.storage.clone();
        rig.runtime
            .spawn(async move { storage.open_device(name, Access::Write).await })
    });
    for task in tasks {
        assert!(matches!(rig.block_on(task), Err(Error::BackingLoop(_))));
    }
}

#[test]
fn a_chain_may_be_as_deep_as_the_limit_and_no_deeper() {
    let rig = Rig::new();
    rig.ok("ramdisk ram0 1M; fill ram0 0 1k 7");
    for level in 1..=MAX_CHAIN_DEPTH + 1 {
        let disk = rig.ram(MIB);
        overlay(&rig, &disk, &format!("ram{}", level - 1), false);
        rig.storage.attach(&format!("ram{level}"), disk).unwrap();
    }
    let too_deep = format!("sha256 ram{}.qed", MAX_CHAIN_DEPTH + 1);
    rig.fails(&too_deep, "more than 32 images");
    assert_eq!(
        rig.hash(&format!("ram{MAX_CHAIN_DEPTH}.qed 0 2k")),
        rig.hash("ram0 0 2k")
    );
    rig.fails(&too_deep, "more than 32 images");
}

#[test]
fn an_untrusted_image_cannot_reach_another_disk() {
    let (rig, [top, secret]) = Rig::with_disks([1, 1]);
    overlay(&rig, &top, "xvdb", true);
    let options = ImageOptions::default().backing(BackingChoice::Refuse);
    let refused = rig.block_on(rig.storage.open_image("xvda", &options));
    assert!(matches!(refused, Err(Error::BackingRefused { .. })));
    assert_eq!(secret.stats().total().count, 0);
}

#[test]
fn a_stored_name_is_escaped_even_outside_the_shell() {
    let (rig, [top]) = Rig::with_disks([1]);
    overlay(&rig, &top, "\x1b[2J\n", true);
    let error = rig.block_on(rig.storage.open_device("xvda.qed", Access::Read));
    assert!(!error.unwrap_err().to_string().contains(char::is_control));
}

#[test]
fn an_image_s_name_stands_for_its_disk_unless_it_holds_another() {
    let (rig, _) = Rig::with_disks([4]);
    let has_size = |device: &str, size: u64| {
        let report = rig.ok(&format!("inspect {device}"));
        report.contains(&format!("\nsize: {size}\n"))
    };
    rig.ok("qed create xvda 1M; qed resize xvda.qed 2M");
    rig.ok("qed create xvda.qed 1M; qed resize xvda.qed 3M; fill xvda.qed.qed 2M 1 1");
    assert!(has_size("xvda.qed", 2 * MIB) && has_size("xvda.qed.qed", 3 * MIB));
}

#[test]
fn an_image_inside_an_image_can_be_a_backing_disk() {
    let (rig, _) = Rig::with_disks([2, 4]);
    rig.ok("qed create xvdb 3M; qed create xvdb.qed 1M; fill xvdb.qed.qed 0 1k 7");
    rig.ok("qed create xvda 1M --backing xvdb.qed.qed");
    assert_eq!(rig.hash("xvda.qed"), rig.hash("xvdb.qed.qed"));
}

#[test]
fn an_image_inside_an_untrusted_one_cannot_reach_another_disk_either() {
    let (rig, [_, secret]) = Rig::with_disks([4, 1]);
    rig.ok("qed create xvda 2M; qed create xvda.qed 1M --backing xvdb; qed close xvda");
    let before = secret.stats().total().count;
    let options = ImageOptions::default().backing(BackingChoice::Refuse);
    drop(
        rig.block_on(rig.storage.open_image("xvda", &options))
            .unwrap(),
    );
    rig.ok("ramdisk ram0 1M; qed create ram0 2M --backing xvda.qed");
    for command in [
        "sha256 xvda.qed.qed",
        "qed open xvda.qed --ro",
        "sha256 ram0.qed.qed",
    ] {
        rig.fails(command, "none is allowed");
    }
    assert_eq!(secret.stats().total().count, before);
}

#[test]
fn all_that_lies_under_a_backing_disk_is_flushed_first() {
    let (rig, _) = Rig::with_disks([2, 2]);
    let base = Faulty::attach(&rig, "sda", rig.ram(2 * MIB));
    rig.ok(
        "qed create xvdb 1M; fill xvdb.qed 0 1k 7; qed close xvdb; cp xvdb sda; fill sda 1M 1k 1",
    );
    assert_ne!(base.unflushed.get(), 0);
    rig.ok("qed create xvda 1M --backing sda");
    assert_eq!(base.unflushed.get(), 0);
}

#[test]
fn a_stored_name_may_be_a_path_as_linux_has_it() {
    let (rig, [top, _]) = Rig::with_disks([1, 1]);
    overlay(&rig, &top, "/dev/xvdb", true);
    rig.ok("fill xvdb 0 1k 5");
    assert_eq!(rig.hash("xvda.qed 0 2k"), rig.hash("xvdb 0 2k"));
}

#[test]
fn a_chain_converts_to_one_image_with_the_same_content() {
    let (rig, _) = Rig::with_disks([2, 1, 4]);
    rig.ok("fill xvdb 1k 100k 1; qed create xvda 64M --backing xvdb; fill xvda.qed 63k 2k 2");
    for (how, suffix) in [
        ("qcow2", "qcow2"),
        ("qcow2 --compress", "qcow2"),
        ("vhd", "vhd"),
    ] {
        let said = rig.ok(&format!("convert {how} xvda.qed xvdc"));
        assert!(said.starts_with("xvdc: wrote "), "{said}");
        assert_eq!(
            rig.hash(&format!("xvdc.{suffix} 0 2M")),
            rig.hash("xvda.qed 0 2M")
        );
        rig.ok("qed close xvdc");
    }
    rig.fails("convert vhd xvda.qed xvdc --compress", "qcow2, to compress");
    rig.fails("convert qcow2 xvdc xvdc", "overwrite its own source");
    rig.fails("convert qcow2 xvda.qed xvdb", "xvdb");
    rig.fails(
        "fill xvdc 0 4M 3; qed close xvda; convert vhd xvdc xvda",
        "xvda: ",
    );
}
