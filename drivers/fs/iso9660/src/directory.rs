//! Going through the records of a directory.

use alloc::vec::Vec;
use core::ops::Range;

use quod_fs_driver::arithmetic::{Arithmetic, Span};
use quod_fs_driver::{Error, Result};

use crate::directory_record::{Header, Record, SECTOR};
use crate::file::File;
use crate::rock_ridge::RockRidge;
use crate::volume::{Naming, Volume};

/// The most extents in one file. It is twice the number of 4 GiB extents that fit in the largest
/// volume, of 8 TiB.
const MOST_EXTENTS: usize = 4096;

/// A name in a directory, with all that its records say.
pub struct Child {
    /// The byte of the disk where its first record is.
    at: u64,
    name: Vec<u8>,
    header: Header,
    extents: Vec<Range<u64>>,
    entries: RockRidge,
}

impl Child {
    pub async fn open(self, volume: &Volume) -> Result<File> {
        let mut file = match self.entries.child_link {
            Some(block) => File::directory(volume, block.into()).await?,
            None if self.header.is_directory() => {
                File::directory(volume, self.header.first_block()).await?
            }
            None => File::new(self.at, &self.header, self.extents, self.entries)?,
        };
        file.name = self.name;
        Ok(file)
    }
}

/// A place in a directory.
pub struct Reader<'a> {
    volume: &'a Volume,
    /// The bytes of the disk that the directory has.
    extent: Range<u64>,
    /// The byte of the disk where the next record may be.
    at: u64,
    /// The bytes of the disk from `buffered` to the end of that sector.
    buffer: Vec<u8>,
    buffered: u64,
}

impl<'a> Reader<'a> {
    /// Starts `offset` bytes into `directory`.
    pub fn new(volume: &'a Volume, directory: &File, offset: u64) -> Self {
        let extent = directory.extents.first().cloned().unwrap_or_default();
        let at = extent.start.plus(offset);
        Self {
            volume,
            extent,
            at,
            buffer: Vec::new(),
            buffered: at,
        }
    }

    /// How far into the directory it is.
    pub fn offset(&self) -> u64 {
        self.at.minus(self.extent.start)
    }

    /// The next name that Linux would show.
    pub async fn next(&mut self) -> Result<Option<Child>> {
        let volume = self.volume;
        while let Some((at, record)) = self.next_record().await? {
            let mut header = record.header;
            if record.is_dot_or_dot_dot() || header.is_associated() {
                continue;
            }
            let mut entries = volume.rock_ridge(&record).await?;
            if entries.is_relocated {
                continue;
            }
            let name = match volume.naming {
                Naming::Joliet => record.joliet_name(),
                _ if entries.name.is_empty() => record.plain_name(),
                _ => core::mem::take(&mut entries.name),
            };
            let mut child = Child {
                at,
                name,
                header,
                extents: alloc::vec![volume.extent(&header)],
                entries,
            };
            while header.is_continued() {
                header = match self.next_record().await? {
                    Some((_, record)) if child.extents.len() < MOST_EXTENTS => record.header,
                    _ => return Err(Error::damaged("a file has no last extent")),
                };
                child.extents.push(volume.extent(&header));
            }
            return Ok(Some(child));
        }
        Ok(None)
    }

    async fn next_record(&mut self) -> Result<Option<(u64, Record<'_>)>> {
        while self.at < self.extent.end {
            let (at, skip) = (self.at, self.at.minus(self.buffered) as usize);
            let rest_of_sector = at..at.plus(1).round_up(SECTOR as u64);
            match self.buffer.get(skip) {
                None => {
                    self.buffer.resize(rest_of_sector.length() as usize, 0);
                    self.buffered = at;
                    self.volume.cache.read_at(at, &mut self.buffer).await?;
                }
                // Zeroes fill a sector that has no room for the next record.
                Some(0) => self.at = rest_of_sector.end,
                Some(&length) => {
                    self.at = at.plus(length.into());
                    let record = Record::parse(self.buffer.get(skip..).unwrap_or_default())?;
                    return Ok(Some((at, record)));
                }
            }
        }
        Ok(None)
    }
}

/// Finds `name` in `directory`. Under Joliet, a name in another case will do if none is exact.
///
/// The records are not in the order of the names that are shown, so this is a search through all of
/// them. It starts where the last one ended, which makes opening each file in turn take linear time.
pub async fn find(volume: &Volume, directory: &File, name: &[u8]) -> Result<Option<Child>> {
    let (start, mut in_another_case) = (directory.last_found.get(), None);
    for part in [start..u64::MAX, 0..start] {
        let mut reader = Reader::new(volume, directory, part.start);
        while let offset = reader.offset()
            && offset < part.end
            && let Some(child) = reader.next().await?
        {
            if child.name == name {
                directory.last_found.set(offset);
                return Ok(Some(child));
            } else if volume.naming == Naming::Joliet && child.name.eq_ignore_ascii_case(name) {
                in_another_case.get_or_insert(child);
            }
        }
    }
    Ok(in_another_case)
}
