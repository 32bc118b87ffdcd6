//! Partitions by name, and `mount` looking through a table.

use quod_storage::{Access, MountOptions};

use crate::faulty::Faulty;
use crate::rig::{MIB, Rig};

/// An MBR with `count` partitions of 2 MiB, from 1 MiB on.
fn table(count: u32) -> [u8; 512] {
    let mut sector = [0; 512];
    for index in 0..count {
        let entry = &mut sector[446 + 16 * index as usize..];
        entry[4] = 0x83;
        entry[8..12].copy_from_slice(&(2048 + 4096 * index).to_le_bytes());
        entry[12..16].copy_from_slice(&4096u32.to_le_bytes());
    }
    sector[510..].copy_from_slice(&[0x55, 0xaa]);
    sector
}

/// A QED image on xvda with two blank partitions.
fn partitioned() -> Rig {
    let (rig, _) = Rig::with_disks([8]);
    rig.ok("qed create xvda 8M");
    let image = rig
        .block_on(rig.storage.open_device("xvda.qed", Access::Write))
        .unwrap();
    rig.write(image.disk(), 0, &table(2));
    rig
}

#[test]
fn mount_takes_the_only_filesystem_and_otherwise_lists_them() {
    let rig = partitioned();
    rig.fails(
        "mount xvda /d",
        "no filesystem in its partitions: xvda.qed.p1 (",
    );
    let mounted = rig.ok("mkfs fat xvda.qed.p2; mount xvda /d; mount; umount /d");
    assert!(mounted.contains("xvda.qed.p2 on /d"));
    rig.ok("mkfs fat xvda.qed.p1");
    rig.fails(
        "mount xvda /d",
        "name one: xvda.qed.p1 (fat12, 2 MiB), xvda.qed.p2 (fat12, 2 MiB)",
    );
    rig.fails(
        "mount xvda.qed.p3 /d",
        "partitions present: xvda.qed.p1, xvda.qed.p2",
    );

    let listing = rig.ok("mount xvda.qed.p1 /d; lsblk");
    let names = listing.lines().filter_map(|line| line.split(' ').next());
    assert!(names.eq(["NAME", "xvda", "xvda.qed", "xvda.qed.p1", "xvda.qed.p2"]));
    assert!(
        listing.contains("2 MiB    512  -      /d     fat12\n"),
        "{listing}"
    );
}

#[test]
fn a_partition_in_use_protects_its_disk_but_not_its_neighbour() {
    let rig = partitioned();
    rig.ok("mkfs fat xvda.qed.p1; qed close xvda; cp xvda.qed.p1 xvda.qed.p2; qed close xvda");
    rig.ok("mount xvda.qed.p1 /a --ro; mount xvda.qed.p2 /b; write /b/x y; umount /b");
    rig.ok("format xvda.qed.p2; rebind xvda.qed; ls /a");
    for device in ["xvda", "xvda.qed", "xvda.qed.p1"] {
        rig.fails(&format!("format {device}"), "mounted on /a");
    }
    rig.fails("cp xvda.qed.p2 xvda.qed", "overwrite its own source");
}

#[test]
fn the_table_is_read_again_after_a_raw_write_or_a_rebind() {
    let (rig, [disk]) = Rig::with_disks([8]);
    rig.write(&disk, 0, &table(1));
    rig.ok("fill xvda.p1 0 1 9; mkfs fat xvda.p1; mount xvda /d");
    assert_ne!(rig.read(&disk, MIB, 1), [0]);

    rig.write(&disk, 0, &table(2));
    rig.fails("wait xvda.p2", "no partition xvda.p2");
    rig.fails("rebind xvda", "xvda.p1 is mounted on /d");
    rig.ok("umount /d; rebind xvda; wait xvda.p2");
    rig.fails("zero xvda 0 512; wait xvda.p1", "no partition table");
}

#[test]
fn a_mount_that_races_with_the_table_s_writer_is_never_lost() {
    let (rig, [medium]) = Rig::with_disks([8]);
    rig.write(&medium, 0, &table(2));
    rig.ok("mkfs fat xvda.p1");
    let mut outcomes = Vec::new();
    for step in 0..12 {
        Faulty::attach(&rig, "sda", medium.clone());
        let writer = rig.block_on(rig.storage.open_device("sda", Access::Write));
        rig.after(0.005 * f64::from(step), async move { drop(writer) });
        let mounted = rig.block_on(rig.storage.mount("sda.p1", "/d", Access::Write));
        outcomes.push(mounted.is_ok());

        rig.ok("sleep 1; wait sda.p2");
        rig.block_on(rig.storage.detach("sda")).unwrap();
        assert!(rig.storage.mounts().is_empty(), "step {step}");
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
}

#[test]
fn mount_prefers_partitions_to_the_filesystem_that_was_there_before() {
    for earlier in ["fat", "ext4"] {
        let (rig, [disk]) = Rig::with_disks([16]);
        rig.ok(&format!("mkfs {earlier} xvda"));
        rig.write(&disk, 446, &table(1)[446..]);
        let mounted = rig.ok("rebind xvda; mkfs fat xvda.p1; mount xvda /d; mount");
        assert!(mounted.contains("xvda.p1 on /d"), "{mounted}");
        assert!(rig.ok("lsblk").contains("\nxvda.p1 "));
    }
}

/// xvda, of 16 MiB, with FAT in a first partition of 2 MiB and a second one of `blocks` blocks.
fn small_beside_large(blocks: u32) -> (Rig, quod_block::Disk) {
    let (rig, [disk]) = Rig::with_disks([16]);
    let mut table = table(2);
    table[474..478].copy_from_slice(&blocks.to_le_bytes());
    rig.write(&disk, 0, &table);
    rig.ok("mkfs fat xvda.p1");
    (rig, disk)
}

#[test]
fn mount_does_not_settle_for_a_small_partition_beside_one_that_it_cannot_read() {
    let largest = MountOptions::new(Access::Write).largest(true);
    for (at, signature, name) in [
        (3, &b"NTFS    "[..], "NTFS"),
        (0, b"LUKS\xba\xbe", "a LUKS encrypted volume"),
        (65600, b"_BHRfS_M", "Btrfs"),
    ] {
        let (rig, disk) = small_beside_large(16384);
        rig.write(&disk, 3 * MIB + at, signature);
        let listed = format!("xvda.p1 (fat12, 2 MiB), xvda.p2 ({name}, 8 MiB)");
        rig.fails("mount xvda /d", &listed);
        let mounted = rig.block_on(rig.storage.mount_with("xvda", "/d", &largest));
        assert!(mounted.unwrap_err().to_string().ends_with(&listed));
        rig.ok("mount xvda.p1 /d");
    }
}

#[test]
fn mount_says_what_it_passes_over() {
    let (rig, disk) = small_beside_large(16384);
    rig.write(&disk, 3 * MIB + 4086, b"SWAPSPACE2");
    assert_eq!(
        rig.ok("mount xvda /d; umount /d"),
        "note: using xvda.p1 (fat12, 2 MiB), and passing over xvda.p2 (swap space, 8 MiB)\n"
    );
    rig.ok("mkfs ext4 xvda.p2");
    let largest = MountOptions::new(Access::Read).largest(true);
    let mount = rig.block_on(rig.storage.mount_with("xvda", "/d", &largest));
    assert_eq!(
        mount.unwrap().notes(),
        ["using xvda.p2 (ext4, 8 MiB), and passing over xvda.p1 (fat12, 2 MiB)"]
    );
}

#[test]
fn a_disk_that_was_cut_short_says_so() {
    let (rig, _) = small_beside_large(65536);
    let said =
        rig.ok("mkfs ext4 xvda.p2; mount xvda.p2 /d; umount /d; zero xvda.p1 0 4k; mount xvda /d");
    assert!(
        said.contains("xvda is 19 MiB shorter than its partition table"),
        "{said}"
    );

    let (rig, [whole, cut]) = Rig::with_disks([16, 8]);
    rig.ok("mkfs ext4 xvda");
    rig.write(&cut, 0, &rig.read(&whole, 0, 8 << 20));
    rig.fails("mount xvdb /d", "xvdb is 8 MiB shorter than its filesystem");
    let shortfall = |name| rig.block_on(rig.storage.shortfall(name)).unwrap();
    assert_eq!(shortfall("xvda"), None);
    assert_eq!(shortfall("xvdb").unwrap().needed, 16 * MIB);
}

#[test]
fn a_web_page_is_called_one() {
    let (rig, [disk]) = Rig::with_disks([1]);
    rig.write(&disk, 0, b"\n<!DOCTYPE html><title>404</title>");
    rig.fails("mount xvda /d", "found a web page");
}
