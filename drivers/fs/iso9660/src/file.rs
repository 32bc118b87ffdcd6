//! A file or directory, as its records describe it.

use alloc::vec::Vec;
use core::cell::Cell;
use core::ops::Range;

use quod_fs_driver::arithmetic::{Arithmetic, Span, span};
use quod_fs_driver::{Error, FileType, Metadata, Result, Sink};

use crate::date;
use crate::directory_record::{Header, SECTOR};
use crate::rock_ridge::RockRidge;
use crate::volume::Volume;

pub struct File {
    pub name: Vec<u8>,
    pub metadata: Metadata,
    /// The bytes of the disk that hold its content, in order.
    pub extents: Vec<Range<u64>>,
    /// Where a symbolic link points.
    pub target: Vec<u8>,
    /// The feature that keeps its content from being read, if it has one.
    unsupported: Option<&'static str>,
    /// Where in a directory the last name was found.
    pub last_found: Cell<u64>,
}

impl File {
    /// The file whose first record is at byte `at` of the disk, which serves as its inode number.
    pub fn new(
        at: u64,
        header: &Header,
        extents: Vec<Range<u64>>,
        entries: RockRidge,
    ) -> Result<Self> {
        let plain_mode = match header.is_directory() {
            true => 0o040_555,
            false => 0o100_555,
        };
        let mode = (entries.posix.as_ref()).map_or(plain_mode, |posix| posix.mode as u16);
        let mut metadata = Metadata::of_mode(mode, entries.device, at)
            .filter(|metadata| metadata.is_dir() == header.is_directory())
            .ok_or_else(|| Error::damaged("a file's mode has the wrong type"))?;
        if let Some(posix) = &entries.posix {
            (metadata.links, metadata.uid, metadata.gid) = (posix.links, posix.uid, posix.gid);
        }
        let stored = extents.iter().map(Span::length).sum::<u64>();
        metadata.allocated = stored.round_up(SECTOR as u64);
        metadata.len = match metadata.file_type {
            FileType::Symlink => entries.target.len() as u64,
            _ => entries.uncompressed_length.map_or(stored, u64::from),
        };
        let recorded = date::from_short(header.recorded);
        metadata.modified = entries.modified.unwrap_or(recorded);
        metadata.accessed = entries.accessed.unwrap_or(recorded);
        metadata.changed = entries.changed.or(entries.created).unwrap_or(recorded);
        metadata.created = entries.created;
        let compressed = entries.uncompressed_length.map(|_| "zisofs compression");
        Ok(Self {
            name: Vec::new(),
            metadata,
            extents,
            target: entries.target,
            unsupported: compressed.or(header.is_interleaved().then_some("interleaved files")),
            last_found: Cell::new(0),
        })
    }

    /// The directory that starts at `block`. As on Linux, its own record describes it, and not the
    /// one in its parent. So it has one inode number however it was reached, and a loop shows.
    pub async fn directory(volume: &Volume, block: u64) -> Result<Self> {
        let (at, mut bytes) = (volume.bytes(block), [0; 256]);
        let record = volume.own_record(block, &mut bytes).await?;
        let extent = span(at, record.header.data_length.get().into());
        let entries = volume.rock_ridge(&record).await?;
        Self::new(at, &record.header, alloc::vec![extent], entries)
    }

    /// Fills `sink` from `offset` on, as far as the file goes, and says with how many bytes.
    pub async fn read(&self, volume: &Volume, offset: u64, mut sink: Sink<'_>) -> Result<usize> {
        if let Some(feature) = self.unsupported {
            return Err(Error::Unsupported(feature.into()));
        }
        let (mut skip, mut done) = (offset, 0);
        for extent in &self.extents {
            let skipped = skip.min(extent.length());
            let length = (extent.length().minus(skipped)).min(sink.len().minus(done) as u64);
            skip = skip.minus(skipped);
            if length > 0 {
                let part = span(extent.start.plus(skipped), length);
                volume.cache.read(part, &mut sink, done).await?;
                done = done.plus(length as usize);
            }
        }
        Ok(done)
    }
}
