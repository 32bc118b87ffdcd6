//! What the text of a group says, checked.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::num::NonZeroU64;

use crate::error::{Error, MAX_DISKS, MAX_VOLUMES, Result};
use crate::segment::{Run, Segment};
use crate::text::{Section, number};

/// The unit of the metadata, whatever a disk's block size is.
pub(crate) const SECTOR_BYTES: u64 = 512;
const MAX_NAME_BYTES: usize = 127;

/// The id of a group or of a volume of either kind: 32 printable characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Id(pub [u8; 32]);

impl Id {
    fn of(section: Section<'_>) -> Result<Self> {
        let mut letters = section.word("id")?.iter().filter(|&&byte| byte != b'-');
        let id = [(); 32].map(|()| letters.next().copied().unwrap_or(0));
        let is_valid = id.iter().all(u8::is_ascii_graphic) && letters.next().is_none();
        is_valid.then_some(Self(id)).ok_or(Error::Field("id"))
    }
}

/// With dashes, as LVM's tools show it. The alternate form has none.
impl fmt::Display for Id {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (place, &letter) in self.0.iter().enumerate() {
            let has_dash = !out.alternate() && matches!(place, 6 | 10 | 14 | 18 | 22 | 26);
            let dash = if has_dash { "-" } else { "" };
            write!(out, "{dash}{}", char::from(letter))?;
        }
        Ok(())
    }
}

/// One version of a group.
pub(crate) struct Metadata {
    pub name: String,
    pub id: Id,
    /// It rises with every change.
    pub sequence: u64,
    pub members: Vec<Member>,
    /// Those that LVM shows to its user.
    pub volumes: Vec<Layout>,
}

/// A physical volume in a group.
pub(crate) struct Member {
    pub id: Id,
    /// LVM went on without it, so its data may be out of date.
    pub was_lost: bool,
    /// The part of it from which volumes get their extents.
    extents: Run,
}

/// A logical volume in a group.
pub(crate) struct Layout {
    pub name: String,
    pub id: Id,
    pub size: u64,
    /// Why it must not be written, if so.
    pub protection: Option<&'static str>,
    /// Its segments in order, or what kind of volume it is instead.
    pub segments: core::result::Result<Vec<Segment>, &'static str>,
}

/// A name with only the characters that LVM allows, which makes it safe to print.
fn name(word: &[u8]) -> Result<String> {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"+_.-".contains(byte);
    let is_valid = (1..=MAX_NAME_BYTES).contains(&word.len())
        && word.iter().all(is_allowed)
        && !word.starts_with(b"-");
    let name = str::from_utf8(word).ok().filter(|_| is_valid);
    name.map(String::from).ok_or(Error::Field("name"))
}

/// What to call a volume that has a segment of this `kind`.
fn describe(kind: &[u8]) -> &'static str {
    match kind {
        b"thin" => "a thin volume",
        b"thin-pool" => "a pool of thin volumes",
        b"mirror" => "a mirrored volume",
        b"cache" | b"writecache" => "a cached volume",
        b"cache-pool" => "a cache pool",
        b"snapshot" => "a snapshot",
        b"vdo" | b"vdo-pool" => "a VDO volume",
        b"integrity" => "a volume with integrity checks",
        b"zero" | b"error" => "a volume with a part that is stored nowhere",
        [b'r', b'a', b'i', b'd', ..] => "a RAID volume",
        _ => "a volume of an unknown type",
    }
}

impl Metadata {
    pub fn parse(text: &[u8]) -> Result<Self> {
        let top = Section::parse(text)?.sections().next();
        let (own_name, group) = top.ok_or(Error::Field("group"))?;
        let extent_bytes = group.bytes("extent_size", SECTOR_BYTES)?;
        let mut parser = Parser {
            extent_bytes,
            keys: Vec::new(),
            members: Vec::new(),
        };
        for (key, member) in group.sections_in("physical_volumes") {
            parser.add_member(key, member)?;
        }
        Ok(Self {
            name: name(own_name)?,
            id: Id::of(group)?,
            sequence: group.number("seqno")?,
            volumes: parser.volumes(group)?,
            members: parser.members,
        })
    }
}

struct Parser<'a> {
    extent_bytes: u64,
    /// What segments call each of the `members`, such as `pv0`.
    keys: Vec<&'a [u8]>,
    members: Vec<Member>,
}

impl<'a> Parser<'a> {
    fn add_member(&mut self, key: &'a [u8], member: Section<'_>) -> Result {
        let (id, disk) = (Id::of(member)?, self.members.len());
        if disk == MAX_DISKS {
            return Err(Error::TooLarge);
        }
        if self.keys.contains(&key) || self.members.iter().any(|other| other.id == id) {
            return Err(Error::Damaged("it lists a disk twice"));
        }
        self.keys.push(key);
        self.members.push(Member {
            id,
            was_lost: member.has("flags", "MISSING") || member.has("status", "MISSING"),
            extents: Run {
                disk,
                offset: member.bytes("pe_start", SECTOR_BYTES)?,
                length: member.bytes("pe_count", self.extent_bytes)?,
            },
        });
        Ok(())
    }

    fn volumes(&self, group: Section<'_>) -> Result<Vec<Layout>> {
        let (mut volumes, mut snapshots) = (Vec::<(Layout, bool)>::new(), Vec::new());
        for (key, volume) in group.sections_in("logical_volumes") {
            let layout = self.volume(key, volume)?;
            if volumes.len() == MAX_VOLUMES {
                return Err(Error::TooLarge);
            }
            if volumes.iter().any(|(other, _)| other.name == layout.name) {
                return Err(Error::Damaged("it lists a volume twice"));
            }
            let first = volume.sections().next().map(|(_, segment)| segment);
            let snapshot = first.filter(|segment| segment.has("type", "snapshot"));
            let is_shown = volume.has("status", "VISIBLE") && snapshot.is_none();
            volumes.try_reserve(1)?;
            volumes.push((layout, is_shown));
            snapshots.extend(snapshot);
        }
        ensure_disjoint(volumes.iter().map(|(layout, _)| layout))?;
        // A snapshot is an entry that ties its origin to the hidden volume that keeps the old data.
        // The user knows it by the name of that volume.
        for snapshot in snapshots {
            let (origin, merging) = (snapshot.word("origin")?, snapshot.word("merging_store"));
            let store = merging.clone().or_else(|_| snapshot.word("cow_store"))?;
            for (layout, is_shown) in &mut volumes {
                if layout.name.as_bytes() == store {
                    (layout.segments, *is_shown) = (Err("a snapshot"), true);
                } else if layout.name.as_bytes() == origin && merging.is_ok() {
                    layout.segments = Err("a volume that a snapshot is being merged into");
                } else if layout.name.as_bytes() == origin {
                    layout.protection = Some("a write would spoil its snapshot");
                }
            }
        }
        let shown = volumes.into_iter().filter(|(_, is_shown)| *is_shown);
        Ok(shown.map(|(layout, _)| layout).collect())
    }

    fn volume(&self, key: &[u8], volume: Section<'_>) -> Result<Layout> {
        let (mut segments, mut other_kind, mut size) = (Vec::new(), None, 0_u64);
        for (_, segment) in volume.sections() {
            let start = segment.bytes("start_extent", self.extent_bytes)?;
            let length = segment.bytes("extent_count", self.extent_bytes)?;
            let end = start.checked_add(length).filter(|_| length > 0);
            let end = end.ok_or(Error::Field("extent_count"))?;
            size = size.max(end);
            // Flags may follow the type, as in `cache+CACHE_USES_CACHEVOL`.
            let kind = segment.word("type")?;
            let plain = kind.split(|&byte| byte == b'+').next().unwrap_or(kind);
            if !matches!(kind, b"striped" | b"linear") {
                other_kind = Some(describe(plain));
            } else if let Some((chunk, stripes)) = self.stripes(segment, length)? {
                segments.try_reserve(1)?;
                segments.push(Segment {
                    bytes: start..end,
                    chunk,
                    stripes,
                });
            } else {
                other_kind = Some("a volume that pvmove is moving");
            }
        }
        segments.sort_unstable_by_key(|segment| segment.bytes.start);
        let follow = |end, next: &Segment| (next.bytes.start == end).then_some(next.bytes.end);
        if other_kind.is_none() && (size == 0 || segments.iter().try_fold(0, follow).is_none()) {
            return Err(Error::Damaged("a volume's segments do not fit together"));
        }
        // In a group with a system id or a lock manager, LVM writes this flag in place of `WRITE`,
        // so that its older releases leave the group alone.
        let is_writable = volume.has("status", "WRITE") || volume.has("flags", "WRITE_LOCKED");
        Ok(Layout {
            name: name(key)?,
            id: Id::of(volume)?,
            size,
            protection: (!is_writable).then_some("LVM has it marked so"),
            segments: other_kind.map_or(Ok(segments), Err),
        })
    }

    /// The chunk size and stripes of a `segment` of `length` bytes, unless it lies on another volume.
    fn stripes(&self, segment: Section<'_>, length: u64) -> Result<Option<(NonZeroU64, Vec<Run>)>> {
        let count = segment.number("stripe_count")?;
        let each = exact_quotient(length, count).ok_or(Error::Field("stripe_count"))?;
        let chunk = match count {
            1 => length,
            _ => segment.bytes("stripe_size", SECTOR_BYTES)?,
        };
        let chunk = exact_quotient(each, chunk).and(NonZeroU64::new(chunk));
        let chunk = chunk.ok_or(Error::Field("stripe_size"))?;

        let (mut stripes, mut words) = (Vec::new(), segment.list("stripes"));
        while let Some(key) = words.next() {
            let mut members = self.keys.iter().zip(&self.members);
            let Some((_, Member { extents, .. })) = members.find(|(own, _)| **own == key) else {
                let is_moving = key.starts_with(b"pvmove");
                return is_moving.then_some(None).ok_or(Error::Field("stripes"));
            };
            let place = |extent: u64| {
                let within = extent.checked_mul(self.extent_bytes)?;
                let stripe = Run {
                    disk: extents.disk,
                    offset: extents.offset.checked_add(within)?,
                    length: each,
                };
                (stripe.end()? <= extents.end()?).then_some(stripe)
            };
            let stripe = words.next().and_then(number).and_then(place);
            stripes.try_reserve_exact(1)?;
            stripes.push(stripe.ok_or(Error::Field("stripes"))?);
            if stripes.len() > MAX_DISKS {
                return Err(Error::TooLarge);
            }
        }
        match stripes.len() as u64 == count {
            true => Ok(Some((chunk, stripes))),
            false => Err(Error::Field("stripes")),
        }
    }
}

fn exact_quotient(whole: u64, divisor: u64) -> Option<u64> {
    whole
        .checked_div(divisor)
        .filter(|_| whole.is_multiple_of(divisor))
}

/// Refuses `volumes` that share a byte, since writing one would then spoil another.
fn ensure_disjoint<'a>(volumes: impl Iterator<Item = &'a Layout>) -> Result {
    let mut runs = Vec::<Run>::new();
    for segment in volumes.flat_map(|layout| &layout.segments).flatten() {
        runs.try_reserve(segment.stripes.len())?;
        runs.extend(&segment.stripes);
    }
    runs.sort_unstable();
    let overlap = |[a, b]: &[Run; 2]| a.disk == b.disk && a.end() > Some(b.offset);
    match runs.array_windows().any(overlap) {
        true => Err(Error::Damaged("two segments share extents")),
        false => Ok(()),
    }
}
