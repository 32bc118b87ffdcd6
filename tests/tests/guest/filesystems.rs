//! Disks as people have them, under real Xen, with dom0's Linux as a second writer and reader.

use std::fs::File;
use std::io::Write;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use quod_tests::filesystems::Image;
use quod_tests::{Run, random_bytes, tool};
use quod_xtask::lab::Disk;

use crate::harness::{Lab, scenarios};

scenarios![Xen: [
    every_format_in_every_wrapping,
    ext4_in_16_mib,
    a_terabyte_of_ext4_in_16_mib,
    a_copy_that_does_not_fit_its_image_fails_alone,
    trades_disks_with_linux,
]];

const MIB: u64 = 1 << 20;

#[derive(Clone, Copy)]
struct Wrapping {
    /// The partition table, as sfdisk names it.
    table: Option<&'static str>,
    qed: bool,
}

impl Wrapping {
    fn wrap(self, filesystem: &Image) -> Result<Image> {
        let content = filesystem.bytes();
        let mut disk = Image::holding(&content);
        if let Some(label) = self.table {
            disk = Image::holding(&[&[0; MIB as usize], &content[..], &[0; MIB as usize]].concat());
            let script = disk.path().with_extension("table");
            let sectors = content.len() / 512;
            std::fs::write(&script, format!("label: {label}\n2048,{sectors}\n"))?;
            let done = disk.command("sfdisk").stdin(File::open(script)?).output()?;
            assert!(done.status.success(), "{done:?}");
        }
        if self.qed {
            disk = convert(&disk, "qed");
            let mut room = File::options().append(true).open(disk.path())?;
            room.write_all(&vec![0xa5; 3 * MIB as usize])?;
        }
        Ok(disk)
    }

    fn unwrap(self, mut disk: Image) -> Image {
        if self.qed {
            disk = convert(&disk, "raw");
        }
        if self.table.is_some() {
            let content = disk.bytes();
            disk = Image::holding(&content[MIB as usize..content.len() - MIB as usize]);
        }
        disk
    }
}

fn convert(image: &Image, format: &str) -> Image {
    let converted = Image::blank(0);
    let mut convert = image.command(&format!("qemu-img convert -O {format}"));
    convert.arg(converted.path()).run();
    converted
}

fn fetch(lab: &Lab, path: &str) -> Result<Image> {
    let image = Image::blank(0);
    lab.download(path, image.path())?;
    Ok(image)
}

fn sha256(lab: &Lab, content: &[u8]) -> Result<String> {
    std::fs::write(lab.path("hashed"), content)?;
    Ok(tool("sha256sum").arg(lab.path("hashed")).run()[..64].into())
}

/// One file is copied from each filesystem to the next.
fn every_format_in_every_wrapping(lab: &Lab) -> Result<()> {
    let cases = [
        ("mkfs.fat", 2, "fat12", None, false, 512),
        ("mkfs.fat", 16, "fat16", Some("dos"), true, 512),
        ("mkfs.fat -F 32", 34, "fat32", Some("gpt"), false, 512),
        ("mkfs.exfat", 8, "exfat", Some("gpt"), true, 512),
        ("mke2fs -t ext2", 4, "ext2", Some("dos"), false, 512),
        ("mke2fs -t ext3", 4, "ext3", None, true, 512),
        ("mke2fs -t ext4", 8, "ext4", Some("gpt"), true, 512),
        ("mke2fs -t ext4 -b 4096", 16, "ext4", None, false, 4096),
    ];
    let content = random_bytes(7, 300_001);
    let (mut config, mut script, mut disks) = (lab.quod()?, String::new(), Vec::new());
    let mut source = String::from("/a/seed.bin");
    for ((command, mib, _, table, qed, sector), letter) in cases.into_iter().zip('a'..) {
        let (filesystem, wrapping) = (Image::make(command, mib), Wrapping { table, qed });
        if letter == 'a' {
            filesystem.insert("seed.bin", &content);
        }
        let path = lab.upload(wrapping.wrap(&filesystem)?.path())?;
        config = config.disk(Disk::blkback(&path).sector_size(sector));
        let copy = format!("\"/{letter}/Größe/a long name.bin\"");
        script += &format!(
            "mount xvd{letter} /{letter}\nmkdir /{letter}/Größe\ncp {source} /{letter}/new\n\
             mv /{letter}/new {copy}\n"
        );
        source = copy;
        disks.push((path, wrapping));
    }
    let script = lab.write(format!("{script}df\nsha256 {source}\n"))?;
    let outcome = lab.run(&config.ramdisk(&script))?.success()?;
    outcome.shows(&sha256(lab, &content)?)?;

    let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs();
    for ((path, wrapping), (_, _, kind, ..)) in disks.into_iter().zip(cases) {
        outcome.shows(kind)?;
        let image = wrapping.unwrap(fetch(lab, &path)?);
        image.check();
        if let Some(tree) = image.tree() {
            assert!(
                tree["/Größe/a long name.bin"].as_ref() == Some(&content),
                "{kind}"
            );
        }
        if kind == "ext4" {
            let facts = image.debugfs("stat Größe");
            let (_, after) = facts.split_once("mtime: 0x").unwrap();
            let modified = u64::from_str_radix(&after[..8], 16)?;
            assert!(modified.abs_diff(now) < 900, "{modified} is not {now}");
        }
    }
    Ok(())
}

fn ext4_in_16_mib(lab: &Lab) -> Result<()> {
    let content = random_bytes(8, 6 * MIB as usize);
    let image = Image::make("mke2fs -t ext4 -E lazy_journal_init", 8192);
    image.insert("big", &content);
    let qed = convert(&image, "qed");
    let file = File::options().write(true).open(qed.path())?;
    file.set_len(file.metadata()?.len() + 16 * MIB)?;
    let (disk, fresh) = (lab.upload(qed.path())?, lab.blank(64 * MIB)?);
    let config = lab.quod()?.memory(16);
    let config = config
        .disk(Disk::blkback(&disk))
        .disk(Disk::blkback(&fresh));
    let commands = "mount xvda /d; cp /d/big /d/copy; rm /d/big; sync; mkfs ext4 xvdb; \
                    mount xvdb /e; write /e/note fresh";
    lab.run(&config.commands(commands))?.success()?;

    for (image, path, content) in [
        (convert(&fetch(lab, &disk)?, "raw"), "/copy", &content[..]),
        (fetch(lab, &fresh)?, "/note", b"fresh"),
    ] {
        image.check();
        let found = image.tree().unwrap().remove(path).flatten().unwrap();
        assert!(found.trim_ascii_end() == content.trim_ascii_end(), "{path}");
    }
    Ok(())
}

fn a_terabyte_of_ext4_in_16_mib(lab: &Lab) -> Result<()> {
    let image = Image::make(
        "mke2fs -t ext4 -E lazy_journal_init,lazy_itable_init",
        1 << 20,
    );
    let disk = lab.upload(image.path())?;
    let guest = lab.quod()?.memory(16).disk(Disk::blkback(&disk));
    lab.run(&guest.commands("mount xvda /d; mkdir /d/sub; write /d/sub/note large; df"))?
        .success()?;
    let image = fetch(lab, &disk)?;
    image.check();
    assert_eq!(image.debugfs("cat /sub/note").lines().last(), Some("large"));
    Ok(())
}

/// The filesystem has the space, but the disk under its image has not.
fn a_copy_that_does_not_fit_its_image_fails_alone(lab: &Lab) -> Result<()> {
    for make in ["mke2fs -t ext4", "mkfs.fat"] {
        let image = Image::make(make, 64);
        image.insert("big", &random_bytes(5, 4 * MIB as usize));
        let qed = convert(&image, "qed");
        let disk = lab.upload(qed.path())?;
        lab.grow(&disk, qed.path().metadata()?.len() + 2 * MIB)?;
        let commands = "mount xvda /d; write /d/before kept; try cp /d/big /d/copy; sync; \
                        write /d/before also; sync";
        let guest = lab.quod()?.disk(Disk::blkback(&disk)).commands(commands);
        lab.run(&guest)?.success()?.shows("quod disk grow")?;

        let image = convert(&fetch(lab, &disk)?, "raw");
        image.check();
        let found = image.tree().unwrap().remove("/before").flatten().unwrap();
        assert_eq!(found.trim_ascii_end(), b"also", "{make}");
    }
    Ok(())
}

/// We replay the journal of a disk that Linux still had mounted, and Linux replays ours after
/// `xl destroy`. Linux also writes and reads exFAT, which no tool on this side can.
fn trades_disks_with_linux(lab: &Lab) -> Result<()> {
    let content = random_bytes(9, 200_000);
    let (file, hash) = (lab.write(&content)?, sha256(lab, &content)?);
    let live = lab.upload(Image::make("mke2fs -t ext4", 16).path())?;
    let exfat = lab.upload(Image::make("mkfs.exfat", 8).path())?;
    let (ext4, at) = (lab.new_path(), lab.new_path());
    lab.sh(&format!(
        "modprobe -a exfat nls_utf8; mkdir {at}
         mount -t ext4 -o loop {live} {at}; mkdir {at}/d; cp {file} {at}/d/é; sync {at}/d/é
         cp {live} {ext4}; umount {at}
         mount -t exfat -o loop {exfat} {at}; cp {file} {at}/é; umount {at}"
    ))?;
    let log = fetch(lab, &ext4)?.debugfs("logdump");
    assert!(log.contains("commit block"), "{log}");

    let config = lab
        .quod()?
        .disk(Disk::blkback(&ext4))
        .disk(Disk::blkback(&exfat));
    let commands = "mount xvda /a; mount xvdb /b; cp /a/d/é /b/ü; cp /b/é /a/ü; sync; \
                    echo all is synced; sleep 600";
    let mut guest = lab.start(&config.commands(commands))?;
    guest.wait_for("all is synced\n")?;
    guest.destroy()?;
    for (disk, kind) in [(&ext4, "ext4"), (&exfat, "exfat")] {
        let read = format!("mount -t {kind} -o loop {disk} {at}; sha256sum {at}/ü; umount {at}");
        assert_eq!(lab.sh(&read)?[..64], hash);
        fetch(lab, disk)?.check();
    }
    Ok(())
}
