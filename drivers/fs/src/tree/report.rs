//! What a copy of a tree is asked to keep, and what it says of itself.

use quod_fs_driver::Capability;

/// How to copy a tree. The default keeps everything, as `cp -a` does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CopyOptions {
    pub(super) preserve: bool,
}

impl Default for CopyOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl CopyOptions {
    /// The default options.
    pub fn new() -> Self {
        Self { preserve: true }
    }

    /// Whether to keep owners, times, extended attributes, hard links and whole modes. Without
    /// them it is `cp -r`, which keeps symbolic links, special files, holes, and modes less 07022.
    #[must_use]
    pub fn preserve(mut self, preserve: bool) -> Self {
        self.preserve = preserve;
        self
    }
}

/// What a copy has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Copied {
    /// How many files, directories, links and special files it has made.
    pub entries: u64,
    /// How many bytes of data it has copied, not counting holes.
    pub bytes: u64,
    /// How many entries it has left out, because the target cannot keep them.
    pub skipped: u64,
    lost: [u64; Capability::ALL.len()],
}

impl Copied {
    /// What the target could not keep, each with the number of entries that had it.
    pub fn losses(&self) -> impl Iterator<Item = (Capability, u64)> + use<> {
        (Capability::ALL.into_iter().zip(self.lost)).filter(|&(_, count)| count > 0)
    }

    pub(super) fn lose(&mut self, what: Capability, is_lost: bool) {
        self.lost[what as usize] += u64::from(is_lost);
    }
}

/// Where a copy has got to.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// The path in the source of the entry that is being copied.
    pub path: &'a [u8],
    /// What has been done so far.
    pub copied: &'a Copied,
    /// If this entry is left out, what the target lacks for it.
    pub skipped: Option<Capability>,
}
