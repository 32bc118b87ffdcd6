//! Running a format's fsck on thousands of images that are much alike.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Read, Seek};
use std::process::Stdio;

use quod_xtask::process::open_path;
use rustix::fs::{MemfdFlags, memfd_create};

use super::setup::Format;
use super::verdict::Verdict;
use crate::crash::{Contents, Fingerprint};
use crate::tool;

/// Equal crash states come from cuts that are close together, so few repairs are worth keeping.
const REPAIRS_KEPT: usize = 64;

/// A format's own checker, and the images that it has passed. It is not asked again about the very
/// same bytes.
pub struct Fsck {
    format: Format,
    /// The file that it is given. That is in memory, where its syncs cost nothing.
    file: File,
    /// What that file holds.
    held: Contents,
    clean: BTreeSet<Fingerprint>,
    repaired: BTreeMap<Fingerprint, Contents>,
    judged: BTreeSet<Fingerprint>,
}

impl Fsck {
    pub fn new(format: Format) -> Self {
        Self {
            format,
            file: memory_file().expect("cannot make a file in memory"),
            held: Contents::zeroes(0),
            clean: BTreeSet::new(),
            repaired: BTreeMap::new(),
            judged: BTreeSet::new(),
        }
    }

    /// Every image that it was run on.
    pub fn judged(&self) -> &BTreeSet<Fingerprint> {
        &self.judged
    }

    /// Checks that it finds nothing to replay or to correct.
    pub fn is_clean(&mut self, image: Contents) -> Verdict {
        let fingerprint = image.fingerprint();
        if self.clean.contains(&fingerprint) {
            return Ok(());
        }
        let (status, report) = self.run(image, "-n").expect("cannot run fsck");
        self.judged.insert(fingerprint);
        let complaints = ["? no", "skipping", "Leaving", "wrong", "ERROR"];
        if status != Some(0) || complaints.iter().any(|text| report.contains(text)) {
            return Err(format!("fsck says: {report}"));
        }
        self.clean.insert(fingerprint);
        Ok(())
    }

    /// Lets it repair `image`, and returns the result. With a journal, replaying that must leave it
    /// nothing to correct.
    pub fn repair(&mut self, image: Contents) -> Verdict<Contents> {
        let fingerprint = image.fingerprint();
        if let Some(result) = self.repaired.get(&fingerprint) {
            return Ok(result.clone());
        }
        let (status, report) = self.run(image, "-y").expect("cannot run fsck");
        self.judged.insert(fingerprint);
        (self.held.reload(&self.file)).expect("cannot read what fsck wrote");
        let has_corrected = self.format.is_journaled() && report.contains("? yes");
        if !matches!(status, Some(0 | 1)) || has_corrected {
            return Err(format!("when it may repair, fsck says: {report}"));
        }
        if self.repaired.len() == REPAIRS_KEPT {
            self.repaired.clear();
        }
        self.repaired.insert(fingerprint, self.held.clone());
        Ok(self.held.clone())
    }

    fn run(&mut self, image: Contents, answer: &str) -> io::Result<(Option<i32>, String)> {
        image.save_over(&self.held, &self.file)?;
        self.held = image;
        let (program, flags): (_, &[&str]) = match self.format {
            Format::Fat => ("fsck.fat", &[]),
            Format::ExFat => ("fsck.exfat", &[]),
            _ => (
                "e2fsck",
                &["-f", "-E", "no_optimize_extents,readahead_kb=0"],
            ),
        };
        // Unlike a pipe, a file does not wake this thread for each line.
        let mut output = memory_file()?;
        let status = tool(program)
            .arg(answer)
            .args(flags)
            .arg(open_path(&self.file))
            // With these it loads no locale, and none of this machine's settings or devices.
            .env_clear()
            .envs([("E2FSCK_CONFIG", "/dev/null"), ("BLKID_FILE", "/dev/null")])
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output.try_clone()?)
            .status()?;
        let mut report = Vec::new();
        output.rewind()?;
        output.read_to_end(&mut report)?;
        Ok((status.code(), String::from_utf8_lossy(&report).into()))
    }
}

/// Whether all that e2fsck corrected is its own mistake. When 1.47.2 finishes truncating an orphan,
/// it frees the file's attribute block too, and then finds the count of blocks wrong. A count that
/// Quod had got wrong would still show in the check that follows Quod's own replay.
pub fn has_only_dropped_attributes(report: &str) -> bool {
    let is_own = |line: &str| {
        let count = line
            .strip_prefix("Inode ")
            .and_then(|it| it.split_once(", i_blocks is"));
        count.is_some_and(|(ino, _)| report.contains(&format!("Truncating orphaned inode {ino} ")))
    };
    let mut corrections = report.lines().filter(|it| it.contains("? yes")).peekable();
    corrections.peek().is_some() && corrections.all(is_own)
}

fn memory_file() -> io::Result<File> {
    Ok(memfd_create("quod-fsck", MemfdFlags::CLOEXEC)?.into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::assert_fails;
    use crate::filesystems::Image;

    #[test]
    fn e2fsck_drops_the_attribute_block_of_an_orphan_that_it_truncates() {
        let image = Image::make("mke2fs -qF -t ext3 -b 1024 -I 256", 3);
        image.debugfs("write /dev/null f");
        image.debugfs(&format!("ea_set f user.a {}", "x".repeat(400)));
        let mut e2fsck = Fsck::new(Format::OwnExt4);
        e2fsck.is_clean(Contents::new(&image.bytes())).unwrap();
        image.debugfs("set_super_value last_orphan 12");
        let report = e2fsck.repair(Contents::new(&image.bytes())).err().unwrap();
        assert!(has_only_dropped_attributes(&report), "{report}");

        image.debugfs("set_inode_field <2> links_count 9");
        let report = e2fsck.repair(Contents::new(&image.bytes())).err().unwrap();
        assert!(!has_only_dropped_attributes(&report), "{report}");
    }

    #[test]
    fn only_the_very_same_image_is_spared_a_second_check() {
        let image = Image::make("mke2fs -qF -t ext4", 3);
        let sound = Contents::new(&image.bytes());
        image.debugfs("set_inode_field <2> links_count 9");
        let damaged = Contents::new(&image.bytes());

        let mut e2fsck = Fsck::new(Format::OwnExt4);
        for _ in 0..2 {
            e2fsck.is_clean(sound.clone()).unwrap();
            e2fsck.repair(sound.clone()).unwrap();
            // The repair that this makes in the file must not reach the next check.
            assert_fails(e2fsck.repair(damaged.clone()), "ref count is 9");
            assert_fails(e2fsck.is_clean(damaged.clone()), "ref count is 9");
        }
        assert_eq!(e2fsck.judged().len(), 2);
    }
}
