//! From headers to a member. The archive is untrusted, so every number is checked.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use percent_encoding::percent_decode;

use super::format::{
    ATTRIBUTE_KEY, CHECKSUM, GID, Header, LINK, MAGIC, MAJOR, MINOR, MODE, MTIME, NAME, PREFIX,
    SIZE, TYPE, UID, checksum,
};
use super::numbers::{Result, decimal, leading_digits, number, time};
use crate::{Member, MemberKind, Special, Timestamp, Warning};

const BAD_RECORD: &str = "a pax record is malformed";

/// bsdtar's key for an attribute, whose name is percent-encoded and whose value is in base 64.
const BSD_ATTRIBUTE_KEY: &[u8] = b"LIBARCHIVE.xattr.";

/// Where GNU tar's own format and star's keep a sparse file's length, its first runs, and the flag
/// that more follow.
const GNU_SPARSE: (Range<usize>, Range<usize>, usize) = (483..495, 386..482, 482);
const STAR_SPARSE: (Range<usize>, Range<usize>, usize) = (452..464, 356..452, 355);

/// A member, and what its headers say about its data.
pub struct Decoded {
    pub member: Member,
    /// What a link of either kind leads to.
    pub link: Vec<u8>,
    /// How many bytes follow its headers in the archive, before the padding.
    pub stored: u64,
    /// The length of a sparse file, of which only the data is stored.
    sparse_size: Option<u64>,
    /// The offset and the length of each run of data, in turn.
    pub map: Vec<u64>,
    /// Whether the map goes on in blocks after the header.
    pub has_map_blocks: bool,
    /// Whether the map is instead stored as text in front of the data.
    pub is_map_in_data: bool,
    pub warnings: Vec<Warning>,
    letter: u8,
    has_text_acl: bool,
    sparse_name: Option<Vec<u8>>,
    attributes: BTreeMap<Vec<u8>, Vec<u8>>,
    bsd_attributes: BTreeMap<Vec<u8>, Vec<u8>>,
}

pub fn has_valid_checksum(header: &Header) -> bool {
    let signed = |byte: u8| byte.cast_signed().into();
    number::<i64>(&header[CHECKSUM])
        .is_ok_and(|sum| sum == checksum(header, i64::from) || sum == checksum(header, signed))
}

/// How many bytes follow the header.
pub fn size(header: &Header) -> Result<u64> {
    match is_bare(header[TYPE]) {
        true => Ok(0),
        false => number(&header[SIZE]),
    }
}

/// Whether no data follows a member of this type, though some programs give it a size.
fn is_bare(letter: u8) -> bool {
    matches!(letter, b'1'..=b'6')
}

/// Takes the first of `records`, and gives its key and its value.
fn take_record<'a>(records: &mut &'a [u8]) -> Result<Option<(&'a [u8], &'a [u8])>> {
    let all = *records;
    let start @ [1..=u8::MAX, ..] = all.trim_ascii_start() else {
        return Ok(None);
    };
    let (digits, after) = leading_digits(start);
    let (record, rest) = decimal(digits)
        .ok()
        .filter(|_| after.starts_with(b" ") || after.starts_with(b"\t"))
        .and_then(|length| all.split_at_checked(length))
        .ok_or(BAD_RECORD)?;
    *records = rest;
    let body = record.get(all.len() - after.trim_ascii_start().len()..);
    let pair = body.and_then(|body| split_once(body.strip_suffix(b"\n")?, b'='));
    pair.map(Some).ok_or(BAD_RECORD)
}

/// Copies those of `records` to `kept` that can change a member, which a comment cannot.
pub fn sift_records(mut records: &[u8], kept: &mut Vec<u8>) -> Result {
    let vendors = [&b"SCHILY."[..], b"LIBARCHIVE.", b"RHT.", b"GNU."];
    while let before = records
        && let Some((key, _)) = take_record(&mut records)?
    {
        let is_standard = key != b"comment" && !key.contains(&b'.');
        if is_standard || vendors.iter().any(|vendor| key.starts_with(vendor)) {
            kept.extend_from_slice(&before[..before.len() - records.len()]);
        }
    }
    Ok(())
}

impl Decoded {
    pub fn new(header: &Header) -> Result<Self> {
        let (letter, is_ustar) = (header[TYPE], header[MAGIC].starts_with(b"ustar\0"));
        let mut name = Vec::from(text(&header[NAME]));
        if is_ustar && header[PREFIX.start] != 0 {
            name = [text(&header[PREFIX]), b"/", &name].concat();
        }
        let device = |field: Range<usize>| number(&header[field]);
        let mut warnings = Vec::new();
        let kind = match letter {
            0 | b'0' | b'7' | b'S' => MemberKind::File,
            b'1' => MemberKind::HardLink(Vec::new()),
            b'2' => MemberKind::Symlink(Vec::new()),
            b'3' => MemberKind::Special(Special::CharDevice {
                major: device(MAJOR)?,
                minor: device(MINOR)?,
            }),
            b'4' => MemberKind::Special(Special::BlockDevice {
                major: device(MAJOR)?,
                minor: device(MINOR)?,
            }),
            b'5' | b'D' => MemberKind::Directory,
            b'6' => MemberKind::Special(Special::Fifo),
            b'M' => return Err("it continues a file from another volume"),
            _ => {
                warnings.push(Warning::UnknownType(letter));
                MemberKind::File
            }
        };
        let mut member = Member::new(name, kind);
        member.mode = (number::<i64>(&header[MODE])? & 0o7777) as u16;
        (member.uid, member.gid) = (number(&header[UID])?, number(&header[GID])?);
        member.modified = Timestamp::new(number(&header[MTIME])?, 0);
        let mut decoded = Self {
            member,
            link: text(&header[LINK]).into(),
            stored: size(header)?,
            sparse_size: None,
            map: Vec::new(),
            has_map_blocks: false,
            is_map_in_data: false,
            warnings,
            letter,
            has_text_acl: false,
            sparse_name: None,
            attributes: BTreeMap::new(),
            bsd_attributes: BTreeMap::new(),
        };
        if letter == b'S' {
            let (size, runs, more) = if is_ustar { STAR_SPARSE } else { GNU_SPARSE };
            decoded.sparse_size = Some(number(&header[size])?);
            // Later versions of star leave no runs in the header.
            let is_elsewhere = is_ustar && header[runs.start + 10] == 0;
            decoded.add_runs(&header[runs], header[more] != 0 || is_elsewhere)?;
        }
        Ok(decoded)
    }

    /// Adds the runs in `table`, which is pairs of numbers.
    pub fn add_runs(&mut self, table: &[u8], has_more: bool) -> Result {
        let pairs = table.as_chunks::<24>().0.iter();
        for pair in pairs.take_while(|pair| pair[12] != 0) {
            self.map
                .extend([number::<u64>(&pair[..12])?, number(&pair[12..])?]);
        }
        self.has_map_blocks = has_more;
        Ok(())
    }

    /// Lets the pax records in `records` override what the header said.
    pub fn apply_records(&mut self, mut records: &[u8]) -> Result {
        while let Some((key, value)) = take_record(&mut records)? {
            self.apply_record(key, value)?;
        }
        Ok(())
    }

    fn apply_record(&mut self, key: &[u8], value: &[u8]) -> Result {
        let member = &mut self.member;
        if let Some(name) = key.strip_prefix(ATTRIBUTE_KEY) {
            self.attributes.insert(name.into(), value.into());
        } else if let Some(name) = key.strip_prefix(BSD_ATTRIBUTE_KEY) {
            let unpadded = split_once(value, b'=').map_or(value, |(digits, _)| digits);
            // GNU tar ignores this record, so a malformed one is only a warning.
            let name = percent_decode(name).collect();
            match STANDARD_NO_PAD.decode(unpadded) {
                Ok(value) => _ = self.bsd_attributes.insert(name, value),
                Err(_) => self.warnings.push(Warning::AttributeMalformed),
            }
        }
        let value = text(value);
        match key {
            _ if value.is_empty() => {}
            b"path" => member.path = value.into(),
            b"linkpath" => self.link = value.into(),
            b"uid" => member.uid = decimal(value)?,
            b"gid" => member.gid = decimal(value)?,
            b"size" => self.stored = decimal(value)?,
            b"mtime" => member.modified = time(value)?,
            b"atime" => member.accessed = Some(time(value)?),
            b"RHT.security.selinux" => {
                // Linux stores a label with a NUL at its end, which this record leaves out.
                let label = self.attributes.entry(b"security.selinux".into());
                label.or_insert_with(|| [value, b"\0"].concat());
            }
            b"SCHILY.acl.access" | b"SCHILY.acl.default" => {
                // An access ACL without a mask entry only restates the mode, so leaving it out
                // loses nothing.
                let has_mask = value.windows(6).any(|word| word == b"mask::");
                self.has_text_acl |= has_mask || key.ends_with(b"default");
            }
            b"GNU.sparse.name" => self.sparse_name = Some(value.into()),
            b"GNU.sparse.size" | b"GNU.sparse.realsize" => self.sparse_size = Some(decimal(value)?),
            b"GNU.sparse.major" => match value {
                b"0" => {}
                b"1" => self.is_map_in_data = true,
                _ => return Err("a sparse file is of an unknown version"),
            },
            b"GNU.sparse.offset" | b"GNU.sparse.numbytes" | b"GNU.sparse.map" => {
                for number in value.split(|&byte| byte == b',') {
                    self.map.push(decimal(number)?);
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Settles the name, the kind and the attributes, once every header has been applied.
    pub fn finish(&mut self) {
        let (member, link) = (&mut self.member, core::mem::take(&mut self.link));
        if let Some(name) = self.sparse_name.take() {
            member.path = name;
        }
        match &mut member.kind {
            MemberKind::Symlink(target) => *target = link,
            MemberKind::HardLink(first) => {
                *first = plain_path(&link);
                let tail = first
                    .rsplit(|&byte| byte == b'/')
                    .take_while(|it| it != b"..");
                let kept = tail.map(|name| name.len() + 1).sum::<usize>().max(1) - 1;
                if kept < first.len() {
                    first.drain(..first.len() - kept);
                    self.warnings.push(Warning::LinkShortened);
                }
            }
            // Before ustar, only this slash marked a directory.
            kind @ MemberKind::File if member.path.ends_with(b"/") => {
                if matches!(self.letter, 0 | b'0' | b'7') {
                    *kind = MemberKind::Directory;
                }
            }
            _ => {}
        }
        // Only the directories of an incremental archive have data, which lists their names.
        if is_bare(self.letter) || member.is_dir() && self.letter != b'D' {
            self.stored = 0;
        }
        member.path = plain_path(&member.path);
        // To `chown` an id of -1 means "no change", so on Linux such a file would stay root's.
        for id in [&mut member.uid, &mut member.gid] {
            *id = if *id == u32::MAX { 0 } else { *id };
        }
        // bsdtar stores each attribute under both keys, with its own encoding of the name.
        let (ours, bsd) = (
            core::mem::take(&mut self.attributes),
            &mut self.bsd_attributes,
        );
        for (key, value) in ours {
            if !bsd.contains_key(&Vec::from_iter(percent_decode(&key))) {
                member.attributes.push((attribute_name(&key), value));
            }
        }
        member.attributes.extend(core::mem::take(bsd));
        let is_acl = |(name, _): &(Vec<u8>, _)| name.starts_with(b"system.posix_acl_");
        if self.has_text_acl && !member.attributes.iter().any(is_acl) {
            self.warnings.push(Warning::TextAcl);
        }
    }

    /// Gives a file, sparse or not, its length and a map of the `stored` bytes of its data. The
    /// runs must lie within the file, and account for all that data.
    pub fn settle_map(&mut self, stored: u64) -> Result {
        let bad = "the map of a sparse file does not match its data";
        if self.map.is_empty() && !self.is_map_in_data {
            self.map = [0, stored].into();
        }
        let (runs, odd) = self.map.as_chunks();
        let (mut end, mut total) = (0, 0u64);
        for &[offset, length] in runs {
            end = offset.checked_add(length).ok_or(bad)?.max(end);
            total = total.checked_add(length).ok_or(bad)?;
        }
        self.member.len = self.sparse_size.unwrap_or(end);
        let fits = odd.is_empty() && total == stored && end <= self.member.len;
        fits.then_some(()).ok_or(bad)
    }
}

/// `field` up to its first NUL.
pub fn text(field: &[u8]) -> &[u8] {
    split_once(field, 0).map_or(field, |(text, _)| text)
}

/// `name` without lone dots and without leading, doubled or trailing slashes.
fn plain_path(name: &[u8]) -> Vec<u8> {
    // Most names need only their ends trimmed, and a deep one is long to take apart.
    let name = name.strip_prefix(b"./").unwrap_or(name);
    let name = name.strip_suffix(b"/").unwrap_or(name);
    let is_odd = |before, after| (before == b'/') & ((after == b'/') | (after == b'.'));
    if let [first, rest @ ..] = name
        && !is_odd(b'/', *first)
        && !name.ends_with(b"/")
        && !(name.iter().zip(rest)).fold(false, |any, pair| any | is_odd(*pair.0, *pair.1))
    {
        return name.into();
    }
    let mut path = Vec::with_capacity(name.len() + 1);
    for part in name.split(|&byte| byte == b'/') {
        if !matches!(part, b"" | b".") {
            path.extend_from_slice(part);
            path.push(b'/');
        }
    }
    path.pop();
    path
}

fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let index = bytes.iter().position(|&byte| byte == separator)?;
    Some((&bytes[..index], &bytes[index + 1..]))
}

/// GNU tar escapes only these two bytes.
fn attribute_name(mut key: &[u8]) -> Vec<u8> {
    let mut name = Vec::new();
    loop {
        let byte;
        (byte, key) = match key {
            [] => return name,
            [b'%', b'2', b'5', rest @ ..] => (b'%', rest),
            [b'%', b'3', b'D', rest @ ..] => (b'=', rest),
            [byte, rest @ ..] => (*byte, rest),
        };
        name.push(byte);
    }
}
