//! Partitions by name, and `mount` looking through a table.

use quod_storage::Access;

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
        "name one: xvda.qed.p1 (fat12), xvda.qed.p2 (fat12)",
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
