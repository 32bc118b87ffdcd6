//! A server's disk as Rocky's installer lays it out: EFI, XFS for `/boot`, and XFS on LVM.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use anyhow::Result;
use quod_tests::filesystems::xfs_log::{Log, buffer, renamed, transaction};
use quod_tests::lvm::{EXTENT, Label, group, volume};

use crate::folder::Folder;

const XFS_BYTES: u64 = 16 << 20;
/// Where each filesystem starts. The last two are volumes in the third partition.
const BOOT: u64 = 3 << 20;
const LVM: u64 = BOOT + XFS_BYTES;
const ROOT: u64 = LVM + EXTENT;
const VAR: u64 = ROOT + XFS_BYTES;

const FSTAB: &str = "\
    /dev/mapper/rl-root /         xfs  defaults 0 0
    UUID=01234567-89ab-4def-8123-456789abcdef /boot xfs defaults 0 0
    UUID=AB12-CD34      /boot/efi vfat umask=0077,shortname=winnt 0 2
    /dev/mapper/rl-var  /var      xfs  defaults 0 0
    /dev/mapper/rl-swap none      swap defaults 0 0
    /dev/mapper/data-db /srv      xfs  defaults 0 0
";

fn disk(here: &Folder) -> Result<File> {
    let mut options = File::options();
    Ok(options.read(true).write(true).open(here.path("raw"))?)
}

/// Puts XFS at byte `at` of the disk, with the `entries` of a prototype for mkfs.xfs.
fn make_xfs(here: &Folder, at: u64, options: &str, entries: &str) -> Result<()> {
    here.write("prototype", format!("-\n0 0\nd--755 0 0\n{entries} $\n"))?;
    File::create(here.path("xfs"))?.set_len(XFS_BYTES)?;
    here.tool(&format!(
        "mkfs.xfs --unsupported {options} -p prototype xfs"
    ))?;
    let (disk, bytes) = (disk(here)?, fs::read(here.path("xfs"))?);
    for (at, page) in (at..).step_by(4096).zip(bytes.as_chunks::<4096>().0) {
        if *page != [0; 4096] {
            disk.write_all_at(page, at)?;
        }
    }
    Ok(())
}

/// Makes the disk `raw`. Each file but the fstab holds its own name.
fn rocky() -> Result<Folder> {
    let here = Folder::new()?;
    File::create(here.path("raw"))?.set_len(56 << 20)?;
    here.tool("sgdisk -n 1:2048:+2M -n 2:0:+16M -n 3:0:0 raw")?;
    here.tool("mkfs.fat -i AB12CD34 --offset 2048 raw 2048")?;
    for name in ["grub.cfg", "vmlinuz", "messages"] {
        here.write(name, name)?;
    }
    here.write("fstab", FSTAB)?;
    here.tool("mcopy -i raw@@1M grub.cfg ::")?;

    let extents = XFS_BYTES / EXTENT;
    let volumes = [
        volume("root", &[(extents, r#""a", 0"#)]),
        volume("var", &[(extents, &format!(r#""a", {extents}"#))]),
    ];
    let label = Label::new('a', &group("rl", 'g', 1, "a", &volumes)).to_bytes();
    disk(&here)?.write_all_at(&label, LVM)?;

    let boot = "vmlinuz ---755 0 0 vmlinuz efi d--700 0 0 $";
    let uuid = "-m uuid=01234567-89ab-4def-8123-456789abcdef";
    make_xfs(&here, BOOT, uuid, boot)?;
    let root = "boot d--555 0 0 $ var d--755 0 0 $ srv d--755 0 0 $
        etc d--755 0 0 fstab ---644 0 0 fstab grub2.cfg l--777 0 0 ../boot/efi/grub.cfg $";
    make_xfs(&here, ROOT, "-L root", root)?;
    let var = "log d--755 0 0 messages ---600 0 0 messages $";
    make_xfs(&here, VAR, "-m crc=0", var)?;
    Ok(here)
}

/// The disk takes a second to make, so the steps share it. The later ones damage it.
#[test]
fn a_rocky_server() -> Result<()> {
    let here = rocky()?;
    the_whole_system_is_copied_out_by_its_fstab(&here)?;
    a_volume_or_partition_is_used_alone_and_only_fat_takes_a_write(&here)?;
    a_dirty_log_is_replayed_or_left_out_with_a_warning(&here)?;
    a_root_that_does_not_mount_is_not_replaced_by_another_volume(&here)
}

fn the_whole_system_is_copied_out_by_its_fstab(here: &Folder) -> Result<()> {
    here.tool("qemu-img convert -O qcow2 raw rocky.qcow2")?;
    let said = here.remarks("get rocky.qcow2 / out")?;
    for text in [
        "rl-root (xfs, 16 MiB)",
        ".p2 (xfs, 16 MiB) on /boot\n",
        ".p1 (fat12, 2 MiB) on /boot/efi\n",
        "rl-var (xfs, 16 MiB) on /var\n",
        r#"not mounting "/dev/mapper/data-db" on "/srv""#,
    ] {
        assert!(said.contains(text), "{text}: {said}");
    }
    for (path, content) in [
        ("etc/fstab", FSTAB),
        ("etc/grub2.cfg", "grub.cfg"),
        ("boot/vmlinuz", "vmlinuz"),
        ("var/log/messages", "messages"),
    ] {
        assert_eq!(fs::read_to_string(here.path("out").join(path))?, content);
    }
    assert_eq!(here.disk("cat rocky.qcow2 /etc/grub2.cfg")?, "grub.cfg");
    Ok(())
}

fn a_volume_or_partition_is_used_alone_and_only_fat_takes_a_write(here: &Folder) -> Result<()> {
    let info = here.disk("info raw")?;
    assert!(info.contains("rl-var: xfs, 16 MiB"), "{info}");
    for name in ["rl-var", "rl/var", "/dev/rl/var", "/dev/mapper/rl-var"] {
        let command = format!("cat raw /log/messages --volume {name}");
        assert_eq!(here.disk(&command)?, "messages");
    }
    assert_eq!(here.disk("ls raw /var --volume rl-root")?, "");
    assert_eq!(here.disk("ls raw /efi --partition 2")?, "");
    here.refuses("ls raw --volume home", "rl-root, rl-var")?;
    assert!(here.remarks("ls raw -p 3")?.contains("passing over"));

    here.refuses("put raw vmlinuz /etc/new", "Quod only reads xfs")?;
    here.disk("put raw vmlinuz /boot/efi/new")?;
    assert_eq!(here.tool("mtype -i raw@@1M ::new")?, b"vmlinuz");
    Ok(())
}

fn a_dirty_log_is_replayed_or_left_out_with_a_warning(here: &Folder) -> Result<()> {
    let (disk, mut var) = (disk(here)?, vec![0; XFS_BYTES as usize]);
    disk.read_exact_at(&mut var, VAR)?;
    let rename = buffer(renamed(&var, "log", "old"));
    let record = Log::of(&var).record(&transaction(&[rename]));
    for (at, block) in &record {
        disk.write_all_at(block, VAR + at)?;
    }
    assert_eq!(here.disk("cat raw /var/old/messages")?, "messages");
    assert_eq!(
        here.disk("sh raw -- cat /var/old/messages")?.trim(),
        "messages"
    );
    let without = "cat raw /var/log/messages --norecovery";
    assert_eq!(here.disk(without)?, "messages");
    let said = here.remarks(without)?;
    assert!(said.contains("rl-var: it was not unmounted"), "{said}");

    // Without its first blocks, the log cannot be read at all.
    disk.write_all_at(&[0xff; 4096], VAR + record[0].0 - 1024)?;
    here.refuses("ls raw --volume rl-var", "--norecovery")?;
    let said = here.remarks("ls raw /")?;
    assert!(said.contains("log cannot be replayed"), "{said}");
    assert_eq!(here.disk(without)?, "messages");
    Ok(())
}

fn a_root_that_does_not_mount_is_not_replaced_by_another_volume(here: &Folder) -> Result<()> {
    disk(here)?.write_all_at(b"damage", ROOT + 300)?;
    here.refuses("ls raw --norecovery", "rl-root: the filesystem is damaged")?;
    assert_eq!(here.disk("cat raw /vmlinuz --partition 2")?, "vmlinuz");
    Ok(())
}
