//! Giving an entry its member's attributes, owner, mode and times, or counting them as lost.

use alloc::vec::Vec;

use super::draft::{Found, Handle};
use super::member::{Member, MemberKind};
use super::options::TreeOptions;
use super::report::{Report, Warning};
use crate::{Capability, Error, Metadata, Result, SetMetadata, Timestamp};

const LABEL: &[u8] = b"security.selinux";
/// The bits that a plain copy keeps: all but set-id, sticky, and writing by others than the owner.
const PLAIN_MODE: u16 = 0o755;
const OWNER_WRITES: u16 = 0o200;

/// What an entry inherits from the one that it replaces, since few sources record these.
#[derive(Default)]
pub struct Legacy {
    /// Without its label, SELinux would deny a system the use of its own file.
    label: Option<Vec<u8>>,
    is_read_only: bool,
}

impl Legacy {
    pub async fn of(old: &Found) -> Result<Self> {
        let mut attributes = old.handle.attributes().await?.into_iter();
        Ok(Self {
            label: attributes.find(|it| it.0 == LABEL).map(|it| it.1),
            is_read_only: old.metadata.mode & OWNER_WRITES == 0,
        })
    }
}

/// Whether an entry is new, or existed before it gets its member's metadata.
pub enum Past<'a> {
    New(&'a Legacy),
    /// It is kept, and only what differs is written.
    Kept(&'a Metadata),
}

/// Gives `entry` the metadata of `member`, and returns the metadata that it ends up with.
pub async fn describe(
    entry: &Handle,
    member: &Member,
    past: Past<'_>,
    options: &TreeOptions<'_>,
    report: &mut Report,
) -> Result<Metadata> {
    let keeps = |what| entry.files.supports(what);
    let is_symlink = matches!(member.kind, MemberKind::Symlink(_));
    let mut changes = SetMetadata::new().mode(member.mode & PLAIN_MODE);
    match past {
        Past::Kept(old) if !options.preserve => return Ok(*old),
        _ if !options.preserve => {}
        _ => {
            changes = changes.mode(member.mode).modified(member.modified);
            changes.accessed = member.accessed;
            if keeps(Capability::Owners) {
                changes = changes.uid(member.uid).gid(member.gid);
            }
        }
    }
    if !keeps(Capability::Modes) {
        let was_read_only = matches!(past, Past::New(legacy) if legacy.is_read_only);
        let is_read_only = was_read_only || member.mode & OWNER_WRITES == 0;
        changes.mode = (is_read_only && !member.is_dir()).then_some(0o444);
    } else if is_symlink {
        changes.mode = None;
    }
    let lost_attribute = match keeps(Capability::Attributes) {
        true => !set_attributes(entry, member, &past, options, report).await?,
        false => options.preserve && !member.attributes.is_empty(),
    };
    let kept = match past {
        Past::Kept(old) if options.only_changed && is_done(&changes, old, entry) => *old,
        _ => {
            entry.set_metadata(changes).await?;
            entry.metadata().await?
        }
    };
    let copied = &mut report.copied;
    copied.lose(Capability::Attributes, lost_attribute);
    if options.preserve {
        let owner = (member.uid, member.gid);
        copied.lose(Capability::Modes, kept.mode != member.mode && !is_symlink);
        copied.lose(Capability::Owners, (kept.uid, kept.gid) != owner);
        copied.lose(Capability::ExactTimes, kept.modified != member.modified);
    }
    Ok(kept)
}

/// Whether `old` has the time `wanted`, as nearly as its filesystem can keep that.
pub fn has_time(entry: &Handle, old: &Metadata, wanted: Timestamp) -> bool {
    let (old, is_exact) = (old.modified, entry.files.supports(Capability::ExactTimes));
    let has_gap = |gap| old.unix_seconds().checked_add(gap) == Some(wanted.unix_seconds());
    let hundredths = |time: Timestamp| time.nanoseconds() / 10_000_000;
    // Times are rounded down: by FAT to two seconds, by ext with small inodes to one, and by exFAT
    // to a hundredth.
    match old.nanoseconds() {
        0 => has_gap(0) || has_gap(1) && !is_exact && old.unix_seconds() % 2 == 0,
        _ if is_exact => old == wanted,
        _ => has_gap(0) && hundredths(old) == hundredths(wanted),
    }
}

/// Whether `changes` would change nothing but the time of the last read.
fn is_done(changes: &SetMetadata, old: &Metadata, entry: &Handle) -> bool {
    changes.mode.is_none_or(|mode| mode == old.mode)
        && changes.uid.is_none_or(|uid| uid == old.uid)
        && changes.gid.is_none_or(|gid| gid == old.gid)
        && (changes.modified).is_none_or(|time| has_time(entry, old, time))
}

/// Sets the member's extended attributes, and says whether the entry accepted them all.
async fn set_attributes(
    entry: &Handle,
    member: &Member,
    past: &Past<'_>,
    options: &TreeOptions<'_>,
    report: &mut Report,
) -> Result<bool> {
    let wanted = match options.preserve {
        true => &member.attributes[..],
        false => &[],
    };
    let is_wanted = |name: &[u8]| wanted.iter().any(|pair| pair.0 == name);
    let (present, label) = match past {
        Past::New(legacy) => (Vec::new(), legacy.label.as_deref()),
        Past::Kept(_) => (entry.attributes().await?, None),
    };
    for (name, _) in &present {
        if options.only_changed && name != LABEL && !is_wanted(name) {
            entry.set_attribute(name, None).await?;
        }
    }
    let label = label.filter(|_| !is_wanted(LABEL)).map(|it| (LABEL, it));
    let missing = wanted.iter().filter(|pair| !present.contains(pair));
    let mut took_all = true;
    for (name, value) in (label.into_iter()).chain(missing.map(|it| (&it.0[..], &it.1[..]))) {
        match entry.set_attribute(name, Some(value)).await {
            // Other systems have larger values, and names such as com.apple.quarantine.
            Err(Error::InvalidInput(_) | Error::NameTooLong | Error::CannotKeep(..)) => {
                report.warn(&member.path, Warning::AttributeLost(name.into()));
                took_all = false;
            }
            outcome => outcome?,
        }
    }
    Ok(took_all)
}
