//! `mount --system`: finding the root, and mounting what its table names.

use quod_block::Disk;
use quod_storage::{Access, MountOptions};

use crate::rig::{MIB, Rig};

/// xvda with the MBR id 0badf00d. p1 is FAT, and p2 to p4 are ext4 and grow in size. Each has its
/// name for a label, and in the file `which`.
fn four_partitions() -> (Rig, Disk) {
    let (rig, [disk]) = Rig::with_disks([32]);
    let mut table = vec![0; 512];
    table[440..444].copy_from_slice(&0x0bad_f00d_u32.to_le_bytes());
    table[510..].copy_from_slice(&[0x55, 0xaa]);
    for (slot, (start, mib)) in [(1_u32, 2), (3, 8), (11, 9), (20, 10)]
        .into_iter()
        .enumerate()
    {
        let entry = [0, 0x83, start * 2048, mib * 2048].map(u32::to_le_bytes);
        table[446 + 16 * slot..][..16].copy_from_slice(entry.as_flattened());
    }
    rig.write(&disk, 0, &table);
    for (name, kind) in [
        ("P1", "fat"),
        ("p2", "ext4"),
        ("p3", "ext4"),
        ("p4", "ext4"),
    ] {
        let device = format!("xvda.{}", name.to_lowercase());
        rig.ok(&format!(
            "mkfs {kind} {device} --label {name}; mount {device} /d; write /d/which {name}; \
             mkdir /d/efi; umount /d"
        ));
    }
    (rig, disk)
}

fn install(rig: &Rig, device: &str, fstab: &str) {
    rig.ok(&format!(
        "mount {device} /d; mkdir -p /d/etc /d/boot/efi /d/var/home"
    ));
    rig.block_on(rig.storage.write("/d/etc/fstab", fstab))
        .unwrap();
    rig.ok("umount /d");
}

fn mounts(rig: &Rig) -> Vec<String> {
    let mounts = rig.storage.mounts().into_iter();
    Vec::from_iter(mounts.map(|mount| format!("{} {}", mount.device(), mount.directory())))
}

#[test]
fn the_root_is_found_by_its_content_and_the_rest_by_any_name() {
    let (rig, disk) = four_partitions();
    let serial = rig.read(&disk, MIB + 39, 4);
    let [a, b, c, d] = serial[..] else { panic!() };
    let fat = format!("UUID={d:02X}{c:02X}-{b:02X}{a:02X}");
    for (efi, boot) in [(&*fat, "LABEL=p3"), ("LABEL=P1", "/dev/vda3")] {
        install(
            &rig,
            "xvda.p2",
            &format!(
                "{efi} /boot/efi vfat\n/dev/vda2 / ext4\n{boot} /boot ext4\nproc /proc proc\n\
                 PARTUUID=0BADF00D-04 /../var ext4\nUUID=gone /srv ext4\n\
                 LABEL=p4 /absent ext4\n/dev/vdb4 /opt ext4\n"
            ),
        );
        let said = rig.ok("mount xvda /s --system");
        assert_eq!(
            mounts(&rig),
            [
                "xvda.p2 /s",
                "xvda.p3 /s/boot",
                "xvda.p1 /s/boot/efi",
                "xvda.p4 /s/var"
            ]
        );
        for text in [
            "mounted xvda.p4 (ext4, 10 MiB) on /s/var",
            r#"not mounting "UUID=gone" on "/srv": no filesystem"#,
            r#""/absent": there is no such directory"#,
            r#"not mounting "/dev/vdb4" on "/opt": that name does not say"#,
        ] {
            assert!(said.contains(text), "{said}");
        }
        rig.ok("umount /s");
        assert!(mounts(&rig).is_empty());
    }
}

#[test]
fn links_lead_across_a_system_and_never_out_of_it() {
    let (rig, _) = four_partitions();
    install(
        &rig,
        "xvda.p2",
        "LABEL=p3 /boot ext4\nLABEL=p4 /home ext4\n",
    );
    rig.ok(
        "mount xvda.p2 /d; ln -s /../var/home /d/home; ln -s ../boot/which /d/etc/grub; umount /d",
    );
    rig.ok(
        "mount xvda /s --system; ramdisk ram0 1M; mkfs fat ram0; mount ram0 /own; write /own/f x",
    );
    assert!(mounts(&rig).contains(&"xvda.p4 /s/var/home".into()));
    rig.ok("ln -s /which /s/boot/up; ln -s ../../own/f /s/boot/out; ln -s /boot/b /s/a; ln -s /a /s/boot/b");
    for (path, content) in [("etc/grub", "p3"), ("home/which", "p4"), ("boot/up", "p2")] {
        assert!(rig.ok(&format!("cat /s/{path}")).starts_with(content));
    }
    rig.ok("write /s/home/new text; cat /s/var/home/new; rm /s/etc/grub; cat /s/boot/which");
    rig.fails("cat /s/boot/out", "no such file");
    rig.fails("cat /s/a", "too many levels");
}

#[test]
fn two_systems_are_listed_and_a_backup_is_not_one() {
    let (rig, _) = four_partitions();
    let options = MountOptions::new(Access::Read).system(true).largest(true);
    let mount = |options: &MountOptions| {
        let mounted = rig.block_on(rig.storage.mount_with("xvda", "/s", options));
        mounted.map(|mount| (mount.device().to_owned(), rig.ok("umount /s")).0)
    };
    assert_eq!(mount(&options).unwrap(), "xvda.p4");
    rig.fails("mount xvda /s --system", "several filesystems");
    install(&rig, "xvda.p2", "LABEL=p2 / ext4");
    install(&rig, "xvda.p4", "LABEL=p2 / ext4");
    assert_eq!(mount(&options).unwrap(), "xvda.p2");
    install(&rig, "xvda.p3", "LABEL=p3 / ext4");
    rig.fails(
        "mount xvda /s --system",
        "several operating systems, so name a root: xvda.p1",
    );
    assert_eq!(mount(&options.partition(Some(3))).unwrap(), "xvda.p3");
}

#[test]
fn a_file_that_the_largest_partition_has_always_given_is_not_hidden() {
    let (rig, _) = four_partitions();
    install(&rig, "xvda.p4", "LABEL=p2 /boot ext4\nLABEL=p3 /var ext4\n");
    rig.ok("mount xvda.p4 /d; write /d/var/old kept; umount /d");
    let options = MountOptions::new(Access::Read).system(true).largest(true);
    let mount = rig.block_on(rig.storage.mount_with("xvda", "/", &options));
    assert_eq!(mounts(&rig), ["xvda.p4 /", "xvda.p2 /boot"]);
    assert!(mount.unwrap().notes().concat().contains("would hide files"));
}

#[test]
fn a_root_beside_a_larger_filesystem_that_cannot_be_read_says_so() {
    let (rig, disk) = four_partitions();
    install(&rig, "xvda.p2", "PARTUUID=0badf00d-04 /home btrfs");
    rig.write(&disk, 20 * MIB, &[0; 4096]);
    rig.write(&disk, 20 * MIB + 65600, b"_BHRfS_M");
    let said = rig.ok("mount xvda /s --system");
    assert!(
        said.contains(r#""/home": that is xvda.p4 (Btrfs, 10 MiB)"#),
        "{said}"
    );
}
