//! Running e2fsck on thousands of images that are much alike.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Read, Seek};
use std::process::Stdio;

use quod_xtask::process::open_path;
use rustix::fs::{MemfdFlags, memfd_create};

use super::verdict::Verdict;
use crate::crash::{Contents, Fingerprint};
use crate::tool;

/// Equal crash states come from cuts that are close together, so few replays are worth keeping.
const REPLAYS_KEPT: usize = 64;

/// e2fsck, and the images that it has passed. It is not asked again about the very same bytes.
pub struct E2fsck {
    /// The file that e2fsck is given. It is in memory, where e2fsck's syncs cost nothing.
    file: File,
    /// What that file holds.
    held: Contents,
    clean: BTreeSet<Fingerprint>,
    replayed: BTreeMap<Fingerprint, Contents>,
    judged: BTreeSet<Fingerprint>,
}

impl E2fsck {
    pub fn new() -> Self {
        Self {
            file: memory_file().expect("cannot make a file in memory"),
            held: Contents::zeroes(0),
            clean: BTreeSet::new(),
            replayed: BTreeMap::new(),
            judged: BTreeSet::new(),
        }
    }

    /// Every image that e2fsck was run on.
    pub fn judged(&self) -> &BTreeSet<Fingerprint> {
        &self.judged
    }

    /// Checks that e2fsck finds nothing to replay or to correct.
    pub fn is_clean(&mut self, image: Contents) -> Verdict {
        let fingerprint = image.fingerprint();
        if self.clean.contains(&fingerprint) {
            return Ok(());
        }
        let (status, report) = self.run(image, "-fn").expect("cannot run e2fsck");
        self.judged.insert(fingerprint);
        if status != Some(0) || report.contains("? no") || report.contains("skipping") {
            return Err(format!("e2fsck says: {report}"));
        }
        self.clean.insert(fingerprint);
        Ok(())
    }

    /// Lets e2fsck replay the journal, which must leave it nothing to correct. Returns the result.
    pub fn replay(&mut self, image: Contents) -> Verdict<Contents> {
        let fingerprint = image.fingerprint();
        if let Some(result) = self.replayed.get(&fingerprint) {
            return Ok(result.clone());
        }
        let (status, report) = self.run(image, "-fy").expect("cannot run e2fsck");
        self.judged.insert(fingerprint);
        (self.held.reload(&self.file)).expect("cannot read what e2fsck wrote");
        if !matches!(status, Some(0 | 1)) || report.contains("? yes") {
            return Err(format!("after its own replay, e2fsck says: {report}"));
        }
        if self.replayed.len() == REPLAYS_KEPT {
            self.replayed.clear();
        }
        self.replayed.insert(fingerprint, self.held.clone());
        Ok(self.held.clone())
    }

    fn run(&mut self, image: Contents, flags: &str) -> io::Result<(Option<i32>, String)> {
        image.save_over(&self.held, &self.file)?;
        self.held = image;
        // Unlike a pipe, a file does not wake this thread for each line.
        let mut output = memory_file()?;
        let status = tool("e2fsck")
            .args([flags, "-E", "no_optimize_extents,readahead_kb=0"])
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

fn memory_file() -> io::Result<File> {
    Ok(memfd_create("quod-e2fsck", MemfdFlags::CLOEXEC)?.into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::assert_fails;
    use crate::filesystems::Image;

    #[test]
    fn only_the_very_same_image_is_spared_a_second_check() {
        let image = Image::make("mke2fs -qF -t ext4", 3);
        let sound = Contents::new(&image.bytes());
        image.debugfs("set_inode_field <2> links_count 9");
        let damaged = Contents::new(&image.bytes());

        let mut e2fsck = E2fsck::new();
        for _ in 0..2 {
            e2fsck.is_clean(sound.clone()).unwrap();
            e2fsck.replay(sound.clone()).unwrap();
            // The repair that this makes in the file must not reach the next check.
            assert_fails(e2fsck.replay(damaged.clone()), "ref count is 9");
            assert_fails(e2fsck.is_clean(damaged.clone()), "ref count is 9");
        }
        assert_eq!(e2fsck.judged().len(), 2);
    }
}
