//! From headers to a member. The archive is untrusted, so every number is checked.

use alloc::vec::Vec;
use core::ops::Range;

use quod_fs::{Special, Timestamp};

use super::format::{
    ATTRIBUTE_KEY, CHECKSUM, GID, Header, Kind, LINK, MAGIC, MAJOR, MINOR, MODE, MTIME, Member,
    NAME, PREFIX, SIZE, TYPE, UID, checksum,
};

/// The error says what is wrong with the archive.
pub type Result<T = ()> = core::result::Result<T, &'static str>;

const BAD_NUMBER: &str = "a number is malformed or out of range";
const BAD_RECORD: &str = "a pax record is malformed";

/// Where the GNU format keeps a sparse file's length.
const GNU_SPARSE_SIZE: Range<usize> = 483..495;

/// A member, and what its headers say about where a sparse file's data goes.
pub struct Decoded {
    pub member: Member,
    /// The offset and the length of each run of data, in turn.
    pub map: Vec<u64>,
    /// Whether the map is instead stored as text in front of the data.
    pub is_map_in_data: bool,
    /// Whether it has an access control list as text, whose user names mean nothing here.
    pub has_text_acl: bool,
    sparse_name: Option<Vec<u8>>,
}

pub fn has_valid_checksum(header: &Header) -> bool {
    let signed = |byte: u8| byte.cast_signed().into();
    number::<i64>(&header[CHECKSUM])
        .is_ok_and(|sum| sum == checksum(header, i64::from) || sum == checksum(header, signed))
}

/// How many bytes follow the header.
pub fn size(header: &Header) -> Result<u64> {
    number(&header[SIZE])
}

impl Decoded {
    pub fn new(header: &Header) -> Result<Self> {
        let mut name = Vec::from(text(&header[NAME]));
        if header[MAGIC].starts_with(b"ustar\0") && header[PREFIX.start] != 0 {
            name = [text(&header[PREFIX]), b"/", &name].concat();
        }
        let device = |field: Range<usize>| number(&header[field]);
        let kind = match header[TYPE] {
            0 | b'0' | b'7' | b'S' => Kind::File,
            b'1' => Kind::HardLink,
            b'2' => Kind::Symlink,
            b'3' => Kind::Special(Special::CharDevice {
                major: device(MAJOR)?,
                minor: device(MINOR)?,
            }),
            b'4' => Kind::Special(Special::BlockDevice {
                major: device(MAJOR)?,
                minor: device(MINOR)?,
            }),
            b'5' | b'D' => Kind::Directory,
            b'6' => Kind::Special(Special::Fifo),
            b'M' => return Err("it continues a file from another volume"),
            _ => return Err("a member is of an unknown type"),
        };
        let member = Member {
            name,
            kind,
            link: text(&header[LINK]).into(),
            mode: (number::<u32>(&header[MODE])? & 0o7777) as u16,
            uid: number(&header[UID])?,
            gid: number(&header[GID])?,
            modified: Timestamp::new(number(&header[MTIME])?, 0),
            accessed: None,
            attributes: Vec::new(),
            // No data follows these, though some programs put a size in the header.
            stored: match header[TYPE] {
                b'1' | b'5' => 0,
                _ => size(header)?,
            },
            sparse_size: match header[TYPE] {
                b'S' => Some(number(&header[GNU_SPARSE_SIZE])?),
                _ => None,
            },
        };
        Ok(Self {
            member,
            map: Vec::new(),
            is_map_in_data: false,
            has_text_acl: false,
            sparse_name: None,
        })
    }

    /// Adds the runs of a sparse file in the GNU format, and says whether a block with more
    /// follows. `table` is pairs of numbers, and then one byte with that answer.
    pub fn add_gnu_runs(&mut self, table: &[u8]) -> Result<bool> {
        let (pairs, more) = table.as_chunks::<24>();
        for pair in pairs.iter().take_while(|pair| pair[12] != 0) {
            self.map
                .extend([number::<u64>(&pair[..12])?, number(&pair[12..])?]);
        }
        Ok(more != [0])
    }

    /// Lets the pax records in `records` override what the header said.
    pub fn apply_records(&mut self, mut records: &[u8]) -> Result {
        while records.first().is_some_and(|&byte| byte != 0) {
            let (digits, _) = split_once(records, b' ').ok_or(BAD_RECORD)?;
            let record;
            (record, records) = records
                .split_at_checked(decimal(digits)?)
                .ok_or(BAD_RECORD)?;
            let body = record
                .get(digits.len() + 1..)
                .and_then(|body| body.strip_suffix(b"\n"));
            let (key, value) = body
                .and_then(|body| split_once(body, b'='))
                .ok_or(BAD_RECORD)?;
            self.apply_record(key, value)?;
        }
        Ok(())
    }

    fn apply_record(&mut self, key: &[u8], value: &[u8]) -> Result {
        let member = &mut self.member;
        if let Some(name) = key.strip_prefix(ATTRIBUTE_KEY) {
            member.attributes.push((attribute_name(name), value.into()));
            return Ok(());
        }
        match key {
            _ if value.is_empty() => {}
            b"path" => member.name = value.into(),
            b"linkpath" => member.link = value.into(),
            b"uid" => member.uid = decimal(value)?,
            b"gid" => member.gid = decimal(value)?,
            b"size" => member.stored = decimal(value)?,
            b"mtime" => member.modified = time(value)?,
            b"atime" => member.accessed = Some(time(value)?),
            b"RHT.security.selinux" => {
                member
                    .attributes
                    .push((b"security.selinux".into(), value.into()));
            }
            b"SCHILY.acl.access" | b"SCHILY.acl.default" => {
                // Any list but the one that restates the mode has a mask.
                let has_mask = value.windows(6).any(|word| word == b"mask::");
                self.has_text_acl |= has_mask || key.ends_with(b"default");
            }
            b"GNU.sparse.name" => self.sparse_name = Some(value.into()),
            b"GNU.sparse.size" | b"GNU.sparse.realsize" => {
                member.sparse_size = Some(decimal(value)?);
            }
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

    /// Settles the name and the kind, once every header has been applied.
    pub fn finish(&mut self) -> Result {
        let member = &mut self.member;
        if let Some(name) = self.sparse_name.take() {
            member.name = name;
        }
        // Before ustar, only this slash marked a directory.
        if member.kind == Kind::File && member.name.ends_with(b"/") {
            member.kind = Kind::Directory;
        }
        if member.name.contains(&0) || member.link.contains(&0) {
            return Err("a name holds a NUL");
        }
        Ok(())
    }

    /// Requires that the runs are in order, lie within the file, and hold `stored` bytes in all.
    pub fn check_map(&self, size: u64, stored: u64) -> Result {
        let bad = "the map of a sparse file does not match its data";
        let (runs, odd) = self.map.as_chunks();
        let (mut end, mut total) = (0, 0);
        for &[offset, length] in runs {
            let next_end = offset.checked_add(length);
            end = next_end
                .filter(|&next| offset >= end && next <= size)
                .ok_or(bad)?;
            total += length;
        }
        (odd.is_empty() && total == stored).then_some(()).ok_or(bad)
    }
}

/// `field` up to its first NUL.
pub fn text(field: &[u8]) -> &[u8] {
    split_once(field, 0).map_or(field, |(text, _)| text)
}

fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let index = bytes.iter().position(|&byte| byte == separator)?;
    Some((&bytes[..index], &bytes[index + 1..]))
}

fn number<T: TryFrom<i64>>(field: &[u8]) -> Result<T> {
    let value = match field {
        // GNU's form for what octal digits cannot hold: binary, most significant byte first.
        [first @ (0x80 | 0xff), rest @ ..] => {
            let sign = if *first == 0xff { -1 } else { 0 };
            let shift_in = |value: i64, &byte| Some(value.checked_mul(256)? | i64::from(byte));
            rest.iter().try_fold(sign, shift_in)
        }
        _ => digits(text(field).trim_ascii(), 8),
    };
    value
        .and_then(|value| value.try_into().ok())
        .ok_or(BAD_NUMBER)
}

pub fn decimal<T: TryFrom<i64>>(text: &[u8]) -> Result<T> {
    let value = digits(text, 10).filter(|_| !text.is_empty());
    value
        .and_then(|value| value.try_into().ok())
        .ok_or(BAD_NUMBER)
}

fn digits(text: &[u8], radix: u32) -> Option<i64> {
    text.iter().try_fold(0i64, |value, &digit| {
        let digit = char::from(digit).to_digit(radix)?;
        value.checked_mul(radix.into())?.checked_add(digit.into())
    })
}

fn time(text: &[u8]) -> Result<Timestamp> {
    let magnitude = text.strip_prefix(b"-").unwrap_or(text);
    let (whole, fraction) = split_once(magnitude, b'.').unwrap_or((magnitude, b""));
    let (mut nine_digits, length) = ([b'0'; 9], fraction.len().min(9));
    nine_digits[..length].copy_from_slice(&fraction[..length]);
    let (seconds, nanoseconds) = (decimal::<i64>(whole)?, decimal::<u32>(&nine_digits)?);
    Ok(match (text.starts_with(b"-"), nanoseconds) {
        (false, _) => Timestamp::new(seconds, nanoseconds),
        (true, 0) => Timestamp::new(-seconds, 0),
        (true, _) => Timestamp::new(-seconds - 1, 1_000_000_000 - nanoseconds),
    })
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_octal_or_binary() {
        assert_eq!(number(b"  0644 \0"), Ok(0o644));
        assert_eq!(
            number(b"\x80\0\0\0\0\0\0\x02\0\0\0\x01"),
            Ok((2i64 << 32) + 1)
        );
        assert_eq!(number(&[0xff; 12]), Ok(-1));
        assert!(number::<u64>(&[0xff; 12]).is_err() && number::<u64>(b"8").is_err());
        assert!(number::<u64>(b"\x80\x01\0\0\0\0\0\0\0\0\0\0").is_err());
    }

    #[test]
    fn a_time_before_1970_counts_backwards() {
        assert_eq!(time(b"-1.25"), Ok(Timestamp::new(-2, 750_000_000)));
        assert_eq!(time(b"1.0000000019"), Ok(Timestamp::new(1, 1)));
    }
}
