//! Finding the tree of directories to show, and reading its records.

use core::ops::Range;

use quod_fs_driver::arithmetic::{Arithmetic, span};
use quod_fs_driver::{Cache, Error, Result};
use zerocopy::transmute;

use crate::directory_record::{Header, Record, SECTOR};
use crate::rock_ridge::{self, RockRidge};
use crate::volume_descriptor::{FIRST_SECTOR, VolumeDescriptor};

/// Linux looks no further for descriptors.
const LAST_DESCRIPTOR_SECTOR: u64 = 99;
/// Twice what Linux follows for one record. The limit ends a chain that loops.
const MOST_CONTINUATIONS: usize = 64;

/// Where the names of files come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Naming {
    Plain,
    Joliet,
    /// The entries start after `skip` bytes of each system use area.
    RockRidge {
        skip: usize,
    },
}

pub struct Volume {
    pub cache: Cache,
    pub primary: VolumeDescriptor,
    pub naming: Naming,
    /// The first block of the root directory.
    pub root: u64,
    /// The first block of Joliet's root, if there is one and Rock Ridge was preferred.
    pub unused_joliet: Option<u64>,
    /// Whether the disc has a UDF filesystem too, which Linux would mount instead.
    pub has_udf: bool,
}

impl Volume {
    pub async fn open(cache: Cache) -> Result<Self> {
        let (mut primary, mut joliet) = (None, None);
        let (mut has_ended, mut has_udf) = (false, false);
        for sector in FIRST_SECTOR..=LAST_DESCRIPTOR_SECTOR {
            let mut bytes = [0; size_of::<VolumeDescriptor>()];
            cache
                .read_at(sector.times(SECTOR as u64), &mut bytes)
                .await?;
            let descriptor: VolumeDescriptor = transmute!(bytes);
            if has_ended || !descriptor.is_iso_9660() {
                has_udf = descriptor.starts_udf();
                break;
            } else if descriptor.is_terminator() {
                has_ended = true;
            } else if descriptor.is_primary() {
                primary.get_or_insert(descriptor);
            } else if descriptor.is_joliet() {
                joliet.get_or_insert(descriptor.root.first_block());
            }
        }
        let primary = primary.ok_or_else(|| Error::damaged("no primary volume descriptor"))?;
        if !matches!(primary.block_size.get(), 512 | 1024 | 2048) {
            return Err(Error::damaged("the block size is impossible"));
        }
        let mut volume = Self {
            cache,
            primary,
            naming: Naming::Plain,
            root: primary.root.first_block(),
            unused_joliet: None,
            has_udf,
        };
        let mut bytes = [0; 256];
        let root = volume.own_record(volume.root, &mut bytes).await?;
        if let Some(skip) = rock_ridge::bytes_to_skip(root.system_use) {
            volume.naming = Naming::RockRidge { skip };
        }
        if let Some(joliet) = joliet {
            match volume.rock_ridge(&root).await?.is_announced {
                true => volume.unused_joliet = Some(joliet),
                false => (volume.naming, volume.root) = (Naming::Joliet, joliet),
            }
        }
        Ok(volume)
    }

    /// How many bytes `blocks` logical blocks have, which is also where the next one starts.
    pub fn bytes(&self, blocks: u64) -> u64 {
        blocks.times(self.primary.block_size.get().into())
    }

    /// The bytes of the disk that hold a record's data.
    pub fn extent(&self, header: &Header) -> Range<u64> {
        let length = header.data_length.get().into();
        span(self.bytes(header.first_block()), length)
    }

    /// The first record of the directory at `block`, which is about that directory itself.
    pub async fn own_record<'a>(&self, block: u64, room: &'a mut [u8; 256]) -> Result<Record<'a>> {
        self.cache.read_at(self.bytes(block), room).await?;
        let record = Record::parse(room)?;
        if !record.is_dot_or_dot_dot() || !record.header.is_directory() {
            return Err(Error::damaged("a directory lacks its own record"));
        }
        Ok(record)
    }

    /// What Rock Ridge says of `record`, which is nothing on a volume without it.
    pub async fn rock_ridge(&self, record: &Record<'_>) -> Result<RockRidge> {
        let mut entries = RockRidge::default();
        let Naming::RockRidge { skip } = self.naming else {
            return Ok(entries);
        };
        let mut next = entries.take_area(record.system_use.get(skip..).unwrap_or_default())?;
        for _ in 0..MOST_CONTINUATIONS {
            let Some(place) = next else {
                return Ok(entries);
            };
            if place.length as usize > SECTOR {
                return Err(Error::damaged("a continuation area is too long"));
            }
            let mut area = alloc::vec![0; place.length as usize];
            let at = self.bytes(place.block.into()).plus(place.offset.into());
            self.cache.read_at(at, &mut area).await?;
            next = entries.take_area(&area)?;
        }
        Err(Error::damaged("a record's continuation areas have no end"))
    }
}
