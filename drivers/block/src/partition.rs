//! GPT and MBR partitions, each of which opens as a [`Disk`].
//!
//! ```
//! # use quod_block::{Disk, Result, partition::Table};
//! async fn boot_partition(disk: &Disk) -> Result<Option<Disk>> {
//!     let Some(table) = Table::read(disk).await? else {
//!         return Ok(None);
//!     };
//!     let bootable = table.partitions().iter().find(|partition| partition.is_bootable());
//!     bootable.map(|partition| partition.open()).transpose()
//! }
//! ```

mod boot_sector;
mod reader;
mod slice;

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::ops::{ControlFlow, Range};
use core::pin::Pin;

use hadris_part::{PartitionFlags, TableKind};

use self::reader::Reader;
use self::slice::Slice;
use crate::{Disk, Extent, Result, Sector};

/// The most partitions in a table.
const MAX_PARTITIONS: usize = 256;

/// What is wrong with a table or one of its entries. It arrives as an
/// [`Error::Driver`](crate::Error::Driver).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No copy of the table is valid.
    #[error("damaged partition table: {0}")]
    Damaged(&'static str),
    /// The table was made for a disk with smaller blocks.
    #[error("the GPT is for 512-byte blocks, but this disk's have {0} bytes")]
    WrongBlockSize(u32),
    /// The table was made for a disk with other blocks, and not for blocks of 512 bytes.
    #[error("the GPT is for {table}-byte blocks, but this disk's have {disk} bytes")]
    OtherBlockSize {
        /// The block size that the table was made for.
        table: u32,
        /// The block size of the disk.
        disk: u32,
    },
    /// The table is larger than any that a tool would make.
    #[error("the partition table is too large: the limit is {MAX_PARTITIONS} partitions")]
    TooLarge,
    /// This partition is empty, covers the table, or reaches past the end of the disk.
    #[error("partition {0} does not lie within the disk's usable blocks")]
    Misplaced(u32),
    /// These two partitions share blocks.
    #[error("partition {0} overlaps partition {1}")]
    Overlap(u32, u32),
    /// The table was read again, and no longer has this partition where it was.
    #[error("partition {0} has been moved or removed")]
    Moved(u32),
}

impl From<Error> for crate::Error {
    fn from(error: Error) -> Self {
        Self::driver(error)
    }
}

/// The format of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// A master boot record, with logical partitions.
    Mbr,
    /// A GUID partition table.
    Gpt,
}

impl fmt::Display for Scheme {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Mbr => "MBR",
            Self::Gpt => "GPT",
        })
    }
}

/// A disk's partitions, as they were when the table was read.
#[derive(Clone, Debug)]
pub struct Table {
    scheme: Scheme,
    partitions: Vec<Partition>,
}

impl Table {
    /// Reads the table from the medium, or gives `None` if there is none. A GPT whose first copy
    /// is damaged is read from its backup. Nothing is written.
    pub async fn read(disk: &Disk) -> Result<Option<Self>> {
        Self::read_boxed(disk).await
    }

    /// Behind a box, or each caller's future would hold a copy of the code.
    #[inline(never)]
    fn read_boxed(disk: &Disk) -> Pin<Box<dyn Future<Output = Result<Option<Self>>> + '_>> {
        Box::pin(Self::scan(disk))
    }

    async fn scan(disk: &Disk) -> Result<Option<Self>> {
        let info = disk.info();
        if info.block_count == 0 {
            return Ok(None);
        }
        let mut reader = Reader::new(disk).await?;
        if !boot_sector::holds_table(&reader.first_bytes(), info.block_count) {
            return Ok(None);
        }
        let made_for = reader.foreign_gpt_block_size();

        let mut partitions = Vec::new();
        let kind = hadris_part::async_::scan(&mut reader, |entry| {
            partitions.push(Partition::new(disk, &entry));
            match partitions.len() {
                ..=MAX_PARTITIONS => ControlFlow::Continue(()),
                _ => ControlFlow::Break(()),
            }
        });
        let (scheme, usable) = match kind.await {
            _ if partitions.len() > MAX_PARTITIONS => return Err(Error::TooLarge.into()),
            Ok(TableKind::Mbr) => (Scheme::Mbr, 1..info.block_count),
            Ok(_) => (Scheme::Gpt, 2..info.block_count - 1),
            Err(error) => {
                return Err(match (made_for, info.block_size) {
                    (Some(512), disk) => Error::WrongBlockSize(disk).into(),
                    (Some(table), disk) => Error::OtherBlockSize { table, disk }.into(),
                    (None, _) => reader.explain(error.message()),
                });
            }
        };
        for index in 0..partitions.len() {
            partitions[index].flaw = partitions[index].find_flaw(&usable, &partitions);
        }
        Ok(Some(Self { scheme, partitions }))
    }

    /// Its format.
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// Its partitions in order of number, without an MBR's extended one.
    pub fn partitions(&self) -> &[Partition] {
        &self.partitions
    }
}

/// An entry of a [`Table`].
#[derive(Clone, Debug)]
pub struct Partition {
    disk: Disk,
    number: u32,
    name: String,
    extent: Extent,
    bootable: bool,
    flaw: Option<Error>,
}

impl Partition {
    fn new(disk: &Disk, entry: &hadris_part::Partition) -> Self {
        let efi_system = hadris_part::gpt::types::EFI_SYSTEM.into();
        Self {
            disk: disk.clone(),
            number: entry.slot() as u32 + 1,
            name: entry.name().iter().flat_map(|name| name.chars()).collect(),
            extent: Extent::new(Sector(entry.start()), entry.len()),
            bootable: entry.flags().contains(PartitionFlags::BOOTABLE)
                || entry.kind() == efi_system,
            flaw: None,
        }
    }

    fn fits(&self, usable: &Range<u64>) -> bool {
        let Extent { start, blocks } = self.extent;
        blocks > 0 && start.0 >= usable.start && self.extent.end().0 <= usable.end
    }

    fn find_flaw(&self, usable: &Range<u64>, all: &[Self]) -> Option<Error> {
        if !self.fits(usable) {
            return Some(Error::Misplaced(self.number));
        }
        // A misplaced entry never opens, so it cannot harm its neighbours.
        let overlaps = |other: &&Self| {
            other.number != self.number
                && other.fits(usable)
                && other.extent.start < self.extent.end()
                && self.extent.start < other.extent.end()
        };
        let other = all.iter().find(overlaps)?;
        Some(Error::Overlap(self.number, other.number))
    }

    /// Its number as Linux counts: from 1, and from 5 for logical partitions.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// Its name in a GPT, or nothing. It comes from the disk, so it may hold control characters.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its blocks on the disk.
    pub fn extent(&self) -> Extent {
        self.extent
    }

    /// Its size in bytes.
    pub fn size(&self) -> u64 {
        self.disk.info().bytes(self.extent.blocks)
    }

    /// Whether it is active, legacy-bootable or an EFI system partition.
    pub fn is_bootable(&self) -> bool {
        self.bootable
    }

    /// The partition as a disk, which uses the whole disk's buffers without a copy. An entry that
    /// overlaps another or lies outside the disk is refused.
    ///
    /// [`Disk::rebind`] on the result reads the table again and takes the partition's new size.
    // Inlined so that the slice's futures are compiled in the caller's crate, for size.
    #[inline]
    pub fn open(&self) -> Result<Disk> {
        match self.flaw {
            Some(flaw) => Err(flaw.into()),
            None => Ok(Disk::new(self.disk.runtime(), Rc::new(Slice::new(self)))),
        }
    }
}
