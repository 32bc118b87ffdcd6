//! Rock Ridge (IEEE P1282): what POSIX knows of a file, as entries in its record's system use area.
//!
//! The System Use Sharing Protocol (IEEE P1281) frames the entries, and lets them go on in
//! continuation areas elsewhere on the disk.

use alloc::vec::Vec;

use quod_fs_driver::{Error, MAX_PATH, Result, Timestamp};
use zerocopy::FromBytes;

use crate::date;
use crate::directory_record::BothOrders;

const MAX_NAME: usize = 255;

/// The flags of a part of a name, and of a component of a link's target.
const CONTINUES: u8 = 1;
const CURRENT: u8 = 2;
const PARENT: u8 = 4;
const ROOT: u8 = 8;

/// Where a record's entries go on.
pub struct Continuation {
    pub block: u32,
    pub offset: u32,
    pub length: u32,
}

pub struct Posix {
    pub mode: u32,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
}

/// What the entries of one record say.
#[derive(Default)]
pub struct RockRidge {
    /// Whether an entry names the extension in use, as one in the root should.
    pub is_announced: bool,
    pub name: Vec<u8>,
    pub posix: Option<Posix>,
    /// The major and minor number of a device.
    pub device: (u32, u32),
    pub created: Option<Timestamp>,
    pub modified: Option<Timestamp>,
    pub accessed: Option<Timestamp>,
    pub changed: Option<Timestamp>,
    pub target: Vec<u8>,
    /// Whether a slash must come before the target's next component.
    needs_slash: bool,
    /// ISO 9660 allows eight levels, so a deeper directory is moved up. The record in its original
    /// parent then has a `CL` entry, which gives the directory's first block. The record in its new
    /// parent is marked as relocated.
    pub child_link: Option<u32>,
    pub is_relocated: bool,
    /// The true length of a file that zisofs has compressed.
    pub uncompressed_length: Option<u32>,
}

/// How many bytes of every system use area come before its entries, as the root's `SP` entry says.
/// A volume without that entry has no Rock Ridge.
pub fn bytes_to_skip(system_use_of_root: &[u8]) -> Option<usize> {
    // A CD-ROM XA disc has 14 bytes of its own first.
    let mut places = [0, 14].into_iter();
    places.find_map(|at| match system_use_of_root.get(at..)? {
        [b'S', b'P', _, _, 0xbe, 0xef, skip, ..] => Some(usize::from(*skip)),
        _ => None,
    })
}

impl RockRidge {
    /// Takes in the entries of one area, and says where the next area is.
    pub fn take_area(&mut self, mut area: &[u8]) -> Result<Option<Continuation>> {
        let mut next = None;
        // What is too short or too long for an entry is padding, or belongs to another extension.
        while let [first, second, length @ 4..=255, ..] = *area
            && let Some(([_, _, _, _, body @ ..], rest)) = area.split_at_checked(length.into())
            && [first, second] != *b"ST"
        {
            let taken = self.take_entry([first, second], body, &mut next);
            taken.ok_or_else(|| Error::damaged("a Rock Ridge entry is malformed"))?;
            area = rest;
        }
        if self.name.len() > MAX_NAME || self.target.len() > MAX_PATH {
            return Err(Error::damaged("a Rock Ridge name or link is too long"));
        }
        Ok(next)
    }

    fn take_entry(
        &mut self,
        signature: [u8; 2],
        body: &[u8],
        next: &mut Option<Continuation>,
    ) -> Option<()> {
        match &signature {
            b"CE" => {
                let [block, offset, length] = numbers(body)?;
                *next = Some(Continuation {
                    block,
                    offset,
                    length,
                });
            }
            b"ER" => self.is_announced = true,
            b"PX" => {
                let [mode, links, uid, gid] = numbers(body)?;
                self.posix = Some(Posix {
                    mode,
                    links,
                    uid,
                    gid,
                });
            }
            b"PN" => {
                self.device = match numbers(body)? {
                    // Most writers put all of the number into the lower half.
                    [0, low] => (low >> 8, low & 0xff),
                    [high, low] => (high, low),
                }
            }
            b"NM" => {
                let (flags, part) = body.split_first()?;
                if flags & !CONTINUES == 0 {
                    self.name.extend_from_slice(part);
                }
            }
            b"SL" => self.take_components(body.get(1..)?)?,
            b"TF" => self.take_times(body)?,
            b"CL" => self.child_link = numbers(body).map(|[block]| Some(block))?,
            b"RE" => self.is_relocated = true,
            b"ZF" | b"Z2" => {
                self.uncompressed_length = numbers(body.get(4..)?).map(|[length]| Some(length))?;
            }
            _ => {}
        }
        Some(())
    }

    fn take_components(&mut self, mut components: &[u8]) -> Option<()> {
        while let [flags, length, rest @ ..] = components {
            let (text, rest) = rest.split_at_checked(usize::from(*length))?;
            if self.needs_slash {
                self.target.push(b'/');
            }
            self.target.extend_from_slice(match flags & !CONTINUES {
                0 => text,
                CURRENT => b".",
                PARENT => b"..",
                ROOT => b"/",
                _ => return None,
            });
            self.needs_slash = flags & (CONTINUES | ROOT) == 0;
            components = rest;
        }
        Some(())
    }

    fn take_times(&mut self, body: &[u8]) -> Option<()> {
        const LONG_FORM: u8 = 0x80;
        let (flags, mut dates) = body.split_first()?;
        let times = [
            (1, &mut self.created),
            (2, &mut self.modified),
            (4, &mut self.accessed),
            (8, &mut self.changed),
        ];
        for (_, time) in times.into_iter().filter(|(bit, _)| flags & bit != 0) {
            (*time, dates) = if flags & LONG_FORM == 0 {
                let (date, rest) = dates.split_first_chunk()?;
                (Some(date::from_short(*date)), rest)
            } else {
                let (date, rest) = dates.split_first_chunk()?;
                (Some(date::from_long(*date)), rest)
            };
        }
        Some(())
    }
}

/// The numbers that `body` starts with.
fn numbers<const COUNT: usize>(body: &[u8]) -> Option<[u32; COUNT]> {
    let (numbers, _) = <[BothOrders; COUNT]>::read_from_prefix(body).ok()?;
    Some(numbers.map(BothOrders::get))
}
