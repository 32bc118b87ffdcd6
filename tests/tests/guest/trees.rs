//! Whole trees, copied and archived on real Xen, with dom0's Linux and GNU tar as the judges.

use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use quod_tests::{Run, tool, tool_tree};
use quod_xtask::build;
use quod_xtask::lab::{Config, Disk, Drive, Host, HostKind, HostOptions, Shell};

use crate::harness::{Lab, scenarios};

scenarios![Xen: [linux_finds_no_difference_in_a_copy]];

const MIB: u64 = 1 << 20;
/// For one step on a tree of any size.
const LIMIT: Duration = Duration::from_secs(3600);
const GNU_TAR: &str = "tar --numeric-owner --xattrs --xattrs-include='*' --warning=no-timestamp";

/// The disks of one run, by their paths in the host.
struct Disks {
    /// An ext4 filesystem that holds the tree.
    source: String,
    /// Takes a QED image.
    image: String,
    /// Takes that image's content, for Linux to mount.
    raw: String,
}

/// The tree is a small one with every kind of entry. `QUOD_TREE` names a folder of this machine to
/// add to it, or is `debian` for the lab's root tree.
fn linux_finds_no_difference_in_a_copy(lab: &Lab) -> Result<()> {
    let folder = std::env::var_os("QUOD_TREE").map(|name| match name == "debian" {
        true => tool_tree().into(),
        false => PathBuf::from(name),
    });
    let (host, disks) = match &folder {
        Some(folder) => host_with_drives(lab, folder)?,
        None => {
            let (source, image) = (lab.blank(32 * MIB)?, lab.blank(128 * MIB)?);
            lab.sh(&format!("mke2fs -q -t ext4 -b 4096 -I 256 {source}"))?;
            let raw = lab.new_path();
            (Host::clone(lab), Disks { source, image, raw })
        }
    };
    let judge = Judge::new(&host, &disks)?;
    let with_disks = |config: Config| {
        let source = Disk::blkback(&disks.source).read_only();
        config
            .memory(32)
            .disk(source)
            .disk(Disk::blkback(&disks.image))
    };

    let backup = lab.kernel(&build::Args {
        example: Some("backup".into()),
        ..Default::default()
    })?;
    let backup = with_disks(Config::new(backup));
    host.run(&backup)?.success()?;
    let again = host.run(&backup)?.success()?;
    let entries = judge.check_image(&[("", "")])?;
    assert!(entries > 350, "only {entries} entries were compared");
    again.shows(&format!("checked {entries} entries, and copied 0 bytes"))?;

    // A large tree is only copied, since its archives would not fit in the host's memory.
    let (ours, theirs) = (host.blank(16 * MIB)?, host.blank(16 * MIB)?);
    let config = with_disks(lab.quod()?)
        .disk(Disk::blkback(&ours))
        .disk(Disk::blkback(&theirs));
    if folder.is_none() {
        let original = &judge.original;
        judge.sh(&format!(
            "{GNU_TAR} -H posix -S -c -C {original} . | dd of={theirs} conv=notrunc"
        ))?;
    }
    let mut shell = Shell::of_quod(host.start(&config)?)?;
    shell.ask("mount /dev/xvda /from; qed create xvdb 8G; mkfs ext4 xvdb.qed; mount xvdb /to")?;
    shell.ask("cp -a /from /to")?;
    let mut copies = vec![("from", "")];
    if folder.is_none() {
        let output = shell.ask("tar c /from xvdc; tar x xvdd /to/extracted")?;
        let lines = Vec::from_iter(output.trim().lines());
        assert_eq!(
            lines[0],
            "warning: /from/socket is a socket, and is left out"
        );
        assert!(
            lines.len() == 2 && lines[1].starts_with("xvdc: wrote "),
            "{output}"
        );
        copies.push(("extracted", "tar"));
    }
    shell.guest.type_keys("\x04");
    shell.guest.wait()?.success()?;
    judge.check_image(&copies)?;
    if folder.is_none() {
        judge.check_archive(&ours)?;
    }
    judge.sh(&format!("umount {}", judge.original)).map(drop)
}

/// Boots a host whose disks are files of this machine, the source already holding `folder`.
fn host_with_drives(lab: &Lab, folder: &std::path::Path) -> Result<(Host, Disks)> {
    let mut options = HostOptions::new(HostKind::Xen);
    for (name, gib) in [("source", 2), ("image", 3), ("raw", 8)] {
        let path = lab.path(name);
        File::create(&path)?.set_len(gib << 30)?;
        options.drives.push(Drive {
            path,
            writable: true,
        });
    }
    let mut mke2fs = tool("mke2fs");
    mke2fs
        .args(["-q", "-t", "ext4", "-d"])
        .arg(folder)
        .arg(lab.path("source"))
        .run();
    let [source, image, raw] = [0, 1, 2].map(Host::drive);
    let host = Host::boot(&options, &lab.logs().join("host"))?;
    Ok((host, Disks { source, image, raw }))
}

struct Judge<'a> {
    host: &'a Host,
    disks: &'a Disks,
    /// Where Linux has the source mounted, read-only.
    original: String,
    /// A mount point for copies.
    copy: String,
    compare: String,
}

impl<'a> Judge<'a> {
    /// Fills the source, and leaves it mounted.
    fn new(host: &'a Host, disks: &'a Disks) -> Result<Self> {
        let (source, original, copy) = (&disks.source, host.new_path(), host.new_path());
        let populate = host.write(include_str!("trees/populate.sh"))?;
        host.sh(&format!(
            "mkdir {original} {copy}; mount -t ext4 -o loop {source} {original}
             (cd {original}; bash -e {populate}); umount {original}; sync {source}
             mount -t ext4 -o loop,ro {source} {original}"
        ))?;
        let compare = host.write(include_str!("trees/compare.sh"))?;
        Ok(Self {
            host,
            disks,
            original,
            copy,
            compare,
        })
    }

    fn sh(&self, script: &str) -> Result<String> {
        self.host.spawn(script).output(LIMIT)
    }

    /// Compares each directory in the image with the original, under the rule that is named with
    /// it. Returns the number of entries in the last.
    fn check_image(&self, copies: &[(&str, &str)]) -> Result<u64> {
        let Self {
            original,
            copy,
            compare,
            ..
        } = self;
        let Disks { image, raw, .. } = self.disks;
        self.sh(&format!(
            "qemu-img convert -f qed -O raw {image} {raw}; e2fsck -fn {raw}
             mount -t ext4 -o loop,ro {raw} {copy}"
        ))?;
        let mut entries = String::new();
        for (directory, rule) in copies {
            entries = self.sh(&format!(
                "bash {compare} {original} {copy}/{directory} {rule}"
            ))?;
        }
        self.sh(&format!("umount {copy}"))?;
        Ok(entries.trim().parse()?)
    }

    fn check_archive(&self, archive: &str) -> Result<()> {
        let Self {
            original,
            copy,
            compare,
            ..
        } = self;
        let disk = self.host.blank(32 * MIB)?;
        let complaints = self.sh(&format!(
            "mke2fs -q -t ext4 -b 4096 -I 256 {disk}; mount -t ext4 -o loop {disk} {copy}
             {GNU_TAR} -x -f {archive} -C {copy} 2>&1
             bash {compare} {original} {copy} tar | tail -n +2; umount {copy}"
        ))?;
        assert_eq!(complaints, "");
        Ok(())
    }
}
