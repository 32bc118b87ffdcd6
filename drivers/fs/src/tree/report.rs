//! The counts, progress and warnings of a copy or an extraction.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use crate::Capability;

/// How many warnings are kept, and how many bytes of a path or a name in each.
const MAX_WARNINGS: usize = 100;
const MAX_TEXT: usize = 1024;

/// What a copy has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Copied {
    /// How many files, directories, links and special files it has made.
    pub entries: u64,
    /// How many bytes of data it has copied, not counting holes.
    pub bytes: u64,
    /// How many entries it has left out, because the target cannot keep them or an archive
    /// gave them wrongly.
    pub skipped: u64,
    /// How many entries [were there already](crate::TreeOptions::only_changed).
    pub unchanged: u64,
    /// How many entries it has [removed](crate::TreeOptions::delete).
    pub removed: u64,
    lost: [u64; Capability::ALL.len()],
}

impl Copied {
    /// What the target could not keep, each with the number of entries that had it.
    pub fn losses(&self) -> impl Iterator<Item = (Capability, u64)> + use<> {
        (Capability::ALL.into_iter().zip(self.lost)).filter(|&(_, count)| count > 0)
    }

    pub(crate) fn lose(&mut self, what: Capability, is_lost: bool) {
        self.lost[what as usize] += u64::from(is_lost);
    }
}

/// Where a copy has got to.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// The [path](crate::Member::path) of the member that is being copied. `copy_tree` gives its
    /// whole path in the source.
    pub path: &'a [u8],
    /// What has been done so far.
    pub copied: &'a Copied,
    /// If this entry is left out, what the target lacks for it.
    pub skipped: Option<Capability>,
}

/// How a copy or an extraction went.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The counts.
    pub copied: Copied,
    /// The first hundred warnings, each with the [path](crate::Member::path) of its member.
    pub warnings: Vec<(Vec<u8>, Warning)>,
    /// How many more there were.
    pub more_warnings: u64,
}

impl Report {
    pub(crate) fn warn(&mut self, path: &[u8], mut warning: Warning) {
        if self.warnings.len() == MAX_WARNINGS {
            self.more_warnings += 1;
            return;
        }
        if let Warning::AttributeLost(name) = &mut warning {
            name.truncate(MAX_TEXT);
            name.shrink_to_fit();
        }
        let path = &path[..path.len().min(MAX_TEXT)];
        self.warnings.push((path.into(), warning));
    }
}

/// Something that the user should hear of, though the work went on. Its text reads as a sentence
/// after the member's path and a colon.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Warning {
    /// The target keeps extended attributes, but not the one of this name.
    AttributeLost(Vec<u8>),
    /// A symbolic link to a directory was in the way, and what lay behind it is no longer there by
    /// this path.
    LinkReplaced,
    /// An archive gave an access control list only as text, with names of users.
    TextAcl,
    /// An archive gave this unknown letter for the member's type.
    UnknownType(u8),
    /// An archive goes on after one block of zeroes, where its end mark has two.
    LoneZeroBlock,
    /// An archive gave an attribute whose value cannot be decoded.
    AttributeMalformed,
    /// An archive gave the original of a hard link with `..` in it. What follows that was taken.
    LinkShortened,
    /// A member of an archive was not extracted, for this reason.
    LeftOut(String),
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AttributeLost(name) => write!(
                f,
                "the attribute {} is left out: it is too large, or of a kind that the target lacks",
                name.escape_ascii()
            ),
            Self::LinkReplaced => f.write_str("it replaced a symbolic link to a directory"),
            Self::TextAcl => f.write_str("its ACL is left out: the archive has it only as text"),
            Self::UnknownType(letter) => write!(
                f,
                "its type '{}' is unknown, so it is taken for a regular file",
                letter.escape_ascii()
            ),
            Self::LoneZeroBlock => {
                f.write_str("the archive stops at a lone block of zeroes, and the rest is not read")
            }
            Self::AttributeMalformed => {
                f.write_str("an attribute of it is malformed, and left out")
            }
            Self::LinkShortened => f.write_str("it is linked to what follows the .. in its target"),
            Self::LeftOut(cause) => write!(f, "a member is left out: {cause}"),
        }
    }
}
