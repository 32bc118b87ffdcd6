//! From a member to its headers.

use alloc::{format, string::ToString, vec::Vec};
use core::ops::Range;

use super::format::{
    ATTRIBUTE_KEY, BLOCK, CHECKSUM, GID, Header, LINK, MAGIC, MAJOR, MINOR, MODE, MTIME, NAME,
    SIZE, TYPE, UID, USTAR, checksum, padding,
};
use crate::{Member, MemberKind, Special, Timestamp};

/// The blocks that come before the member's `stored` bytes: pax records for whatever a ustar header
/// cannot hold, and then that header. `None` for a socket, which has no form in an archive.
/// Each path gets `prefix` in front.
pub fn headers(member: &Member, prefix: &[u8], stored: u64, is_sparse: bool) -> Option<Vec<u8>> {
    let (flag, major, minor) = match member.kind {
        MemberKind::File => (b'0', 0, 0),
        MemberKind::HardLink(_) => (b'1', 0, 0),
        MemberKind::Symlink(_) => (b'2', 0, 0),
        MemberKind::Special(Special::CharDevice { major, minor }) => (b'3', major, minor),
        MemberKind::Special(Special::BlockDevice { major, minor }) => (b'4', major, minor),
        MemberKind::Directory => (b'5', 0, 0),
        MemberKind::Special(Special::Fifo) => (b'6', 0, 0),
        MemberKind::Special(_) => return None,
    };
    let has_slash = member.is_dir() && !member.path.is_empty();
    let name = [prefix, &member.path[..], &b"/"[..has_slash.into()]].concat();
    let link = match &member.kind {
        MemberKind::HardLink(first) => [prefix, &first[..]].concat(),
        MemberKind::Symlink(target) => target.clone(),
        _ => Vec::new(),
    };
    let (mut header, mut records, mut blocks) = (blank(flag), Vec::new(), Vec::new());
    // A record's value must be UTF-8, or bsdtar fails. GNU tar's own headers take any bytes.
    let is_text = |bytes: &[u8]| str::from_utf8(bytes).is_ok();
    let mut shown = name.clone();
    if is_sparse {
        add_record(&mut records, b"GNU.sparse.major", b"1");
        add_record(&mut records, b"GNU.sparse.minor", b"0");
        let len = member.len.to_string();
        add_record(&mut records, b"GNU.sparse.realsize", len.as_bytes());
        if is_text(&name) {
            // A reader that does not know these records would take the map for content. This name
            // keeps what it extracts from being taken for the real file.
            add_record(&mut records, b"GNU.sparse.name", &name);
            shown = [b"GNUSparseFile.0/", &name[..]].concat();
            shown.truncate(NAME.len());
        }
    }
    for (field, key, flag, text) in [(NAME, "path", b'L', shown), (LINK, "linkpath", b'K', link)] {
        match put_text(&mut header, field, &text) {
            true => {}
            false if is_text(&text) => add_record(&mut records, key.as_bytes(), &text),
            false => add_extension(&mut blocks, flag, &[&text[..], b"\0"].concat()),
        }
    }
    for (field, key, value) in [
        (UID, "uid", member.uid.into()),
        (GID, "gid", member.gid.into()),
        (SIZE, "size", stored),
    ] {
        if !put_octal(&mut header, field, value) {
            add_record(&mut records, key.as_bytes(), value.to_string().as_bytes());
        }
    }
    put_octal(&mut header, MODE, member.mode.into());
    for (field, number) in [(MAJOR, major), (MINOR, minor)] {
        // Linux's numbers fit. For another system's, pax has no record, and GNU tar uses binary.
        if !put_octal(&mut header, field.clone(), number.into()) {
            header[field].copy_from_slice(&(1 << 63 | u64::from(number)).to_be_bytes());
        }
    }
    let seconds = u64::try_from(member.modified.unix_seconds());
    let fits = seconds.is_ok_and(|seconds| put_octal(&mut header, MTIME, seconds));
    if !fits || member.modified.nanoseconds() != 0 {
        add_time(&mut records, b"mtime", member.modified);
    }
    if let Some(accessed) = member.accessed {
        add_time(&mut records, b"atime", accessed);
    }
    for (name, value) in &member.attributes {
        add_record(&mut records, &attribute_key(name), value);
    }

    if !records.is_empty() {
        add_extension(&mut blocks, b'x', &records);
    }
    blocks.extend_from_slice(&sealed(header));
    Some(blocks)
}

/// Adds a header whose `data` describes the next member.
fn add_extension(blocks: &mut Vec<u8>, flag: u8, data: &[u8]) {
    let mut header = blank(flag);
    put_text(&mut header, NAME, b"./PaxHeader");
    put_octal(&mut header, SIZE, data.len() as u64);
    blocks.extend_from_slice(&sealed(header));
    blocks.extend_from_slice(data);
    blocks.extend_from_slice(&[0; BLOCK][..padding(data.len() as u64)]);
}

fn blank(flag: u8) -> Header {
    let mut header = [0; BLOCK];
    for field in [MODE, UID, GID, SIZE, MTIME] {
        put_octal(&mut header, field, 0);
    }
    header[TYPE] = flag;
    header[MAGIC].copy_from_slice(USTAR);
    header
}

fn sealed(mut header: Header) -> Header {
    let sum = checksum(&header, i64::from);
    header[CHECKSUM].copy_from_slice(format!("{sum:06o}\0 ").as_bytes());
    header
}

/// Stores as much of `text` as fits, and says whether that was all.
fn put_text(header: &mut Header, field: Range<usize>, text: &[u8]) -> bool {
    let length = text.len().min(field.len());
    header[field][..length].copy_from_slice(&text[..length]);
    length == text.len()
}

/// Stores `value` if it fits, and says whether it did.
fn put_octal(header: &mut Header, field: Range<usize>, value: u64) -> bool {
    let digits = field.len() - 1;
    let text = format!("{value:0digits$o}");
    text.len() == digits && put_text(header, field, text.as_bytes())
}

/// A record is `LENGTH KEY=VALUE\n`, and its length counts its own digits.
fn add_record(records: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    let digits = |number: usize| number.ilog10() as usize + 1;
    let rest = key.len() + value.len() + 3;
    let length = rest + digits(rest + digits(rest));
    for part in [length.to_string().as_bytes(), b" ", key, b"=", value, b"\n"] {
        records.extend_from_slice(part);
    }
}

/// A time is a decimal number, so before 1970 its fraction counts backwards as its seconds do.
fn add_time(records: &mut Vec<u8>, key: &[u8], time: Timestamp) {
    let text = match (time.unix_seconds(), time.nanoseconds()) {
        (seconds, 0) => seconds.to_string(),
        (seconds @ 0.., nanoseconds) => format!("{seconds}.{nanoseconds:09}"),
        (seconds, nanoseconds) => format!("-{}.{:09}", -(seconds + 1), 1_000_000_000 - nanoseconds),
    };
    add_record(records, key, text.as_bytes());
}

/// A key ends at its first `=`, so one in the attribute's name is escaped, and so is the escape.
fn attribute_key(name: &[u8]) -> Vec<u8> {
    let mut key = Vec::from(ATTRIBUTE_KEY);
    for &byte in name {
        match byte {
            b'%' => key.extend_from_slice(b"%25"),
            b'=' => key.extend_from_slice(b"%3D"),
            _ => key.push(byte),
        }
    }
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_counts_its_own_length_across_each_power_of_ten() {
        for length in 0..1100 {
            let mut record = Vec::new();
            add_record(&mut record, b"k", &b"v".repeat(length));
            assert!(record.starts_with(format!("{} k=", record.len()).as_bytes()));
        }
    }
}
