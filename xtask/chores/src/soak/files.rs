//! The soak's work on files, on ext4 and on FAT, each inside a QED image.

use std::path::Path;

use anyhow::Result;
use quod_lab::Tree;
use quod_lab::process::capture;

/// A filesystem that the soak works on.
pub struct Volume {
    /// As `mkfs` names it. It is mounted at the directory of this name.
    pub kind: &'static str,
    pub device: &'static str,
    /// The outside checker, with the option that forbids it to repair.
    fsck: [&'static str; 2],
}

pub const VOLUMES: [Volume; 2] = [
    Volume {
        kind: "ext4",
        device: "xvde",
        fsck: ["e2fsck", "-fn"],
    },
    Volume {
        kind: "fat",
        device: "xvdf",
        fsck: ["fsck.fat", "-n"],
    },
];

/// Each set of files: the start of its directory's name, and its words for `fsbench`.
const SETS: [(&str, &str); 2] = [
    ("small", "files=150 dirs=2 size=3001"),
    ("large", "files=2 size=1100001"),
];

impl Volume {
    /// The commands that put new files there, and then check and remove the last pass's.
    ///
    /// The files of each `pass` have their own content, so that stale data cannot pass for it.
    pub fn work(&self, pass: u32) -> Vec<String> {
        let kind = self.kind;
        let mut lines = Vec::new();
        for (name, set) in SETS {
            let made = format!("fsbench /{kind}/{name} {set} seed={pass}");
            lines.push(format!(
                "{made} work=create; {made} work=copy to=/{kind}/{name}{pass}; {made} work=remove"
            ));
            if let Some(last) = pass.checked_sub(1) {
                let kept = format!("fsbench /{kind}/{name}{last} {set} seed={last}");
                lines.push(format!("{kept} work=read; {kept} work=remove"));
            }
        }
        lines
    }

    /// The commands that mount it afresh and check what `pass` left, with nothing in a cache.
    ///
    /// They end with another fresh mount, since the memory that reading leaves in use depends on
    /// where the files lie.
    pub fn reread(&self, pass: u32) -> String {
        let Self { kind, device, .. } = self;
        let read =
            |(name, set)| format!("fsbench /{kind}/{name}{pass} {set} seed={pass} work=read");
        let reads = SETS.map(read).join("; ");
        let remount = format!("umount /{kind}; qed close {device}; mount {device} /{kind}");
        format!("{remount}; {reads}; {remount}")
    }

    /// Has QEMU unpack the `image` that the guest has left, and the checker look at it.
    pub fn judge(&self, image: &Path) -> Result<()> {
        let (tools, raw) = (Tree::tools()?, tempfile::NamedTempFile::new()?);
        let mut convert = tools.tool("qemu-img")?;
        capture(
            convert
                .args(["convert", "-O", "raw"])
                .args([image, raw.path()]),
        )?;
        let [fsck, option] = self.fsck;
        capture(tools.tool(fsck)?.arg(option).arg(raw.path())).map(drop)
    }
}
