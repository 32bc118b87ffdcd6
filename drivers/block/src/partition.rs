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

mod gpt;
mod mbr;
mod reader;
mod slice;

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;
use core::pin::Pin;

use self::reader::{Entry, Reader};
use self::slice::Slice;
use crate::{Access, Disk, Extent, Result};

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
    /// This partition is empty, or covers the table.
    #[error("partition {0} does not lie within the disk's usable blocks")]
    Misplaced(u32),
    /// This partition starts after the last block of the disk.
    #[error("partition {0} starts past the end of the disk, which has been cut short")]
    PastEnd(u32),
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
    stated_size: u64,
}

impl Table {
    /// Reads the table from the medium, or gives `None` if there is none. A GPT whose first copy
    /// is damaged is read from its backup. Nothing is written.
    pub async fn read(disk: &Disk) -> Result<Option<Self>> {
        Self::read_boxed(disk).await
    }

    /// Behind a box, or each caller's future would hold a copy of the code. Inlined, so that the code
    /// is compiled in the caller's crate, which is built for size.
    #[inline]
    fn read_boxed(disk: &Disk) -> Pin<Box<dyn Future<Output = Result<Option<Self>>> + '_>> {
        Box::pin(Self::scan(disk))
    }

    async fn scan(disk: &Disk) -> Result<Option<Self>> {
        let info = disk.info();
        if info.block_count == 0 {
            return Ok(None);
        }
        let reader = Reader::new(disk).await?;
        let listing = match mbr::Record::master(&reader) {
            None => return Ok(None),
            Some(record) if record.is_protective() => gpt::list(&reader).await?,
            Some(record) => record.list(&reader).await?,
        };
        if listing.entries.len() > MAX_PARTITIONS {
            return Err(Error::TooLarge.into());
        }
        let usable = match listing.scheme {
            // A disk that was cut short has lost the backup header that was its last block.
            Scheme::Gpt if listing.blocks <= info.block_count => 2..info.block_count - 1,
            Scheme::Gpt => 2..info.block_count,
            Scheme::Mbr => 1..info.block_count,
        };
        let partition = |entry| Partition::new(disk, entry);
        let mut partitions = Vec::from_iter(listing.entries.into_iter().map(partition));
        for index in 0..partitions.len() {
            partitions[index].flaw = partitions[index].find_flaw(&usable, &partitions);
        }
        Ok(Some(Self {
            scheme: listing.scheme,
            partitions,
            stated_size: info.bytes(listing.blocks),
        }))
    }

    /// The size in bytes of the least disk that holds all that it describes. A disk that is smaller
    /// has been cut short.
    pub fn stated_size(&self) -> u64 {
        self.stated_size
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
    entry: Entry,
    /// The entry's blocks, as far as the disk goes.
    extent: Extent,
    flaw: Option<Error>,
}

impl Partition {
    fn new(disk: &Disk, entry: Entry) -> Self {
        let mut extent = entry.extent;
        if let Some(room @ 1..) = disk.info().block_count.checked_sub(extent.start.0) {
            extent.blocks = extent.blocks.min(room);
        }
        Self {
            disk: disk.clone(),
            entry,
            extent,
            flaw: None,
        }
    }

    fn fits(&self, usable: &Range<u64>) -> bool {
        let Extent { start, blocks } = self.extent;
        blocks > 0 && start.0 >= usable.start && self.extent.end().0 <= usable.end
    }

    /// Whether nothing about the entry itself suggests that it is a mistake.
    fn is_regular(&self) -> bool {
        self.entry.has_type && self.extent == self.entry.extent
    }

    fn find_flaw(&self, usable: &Range<u64>, all: &[Self]) -> Option<Error> {
        if self.extent.start.0 >= self.disk.info().block_count {
            return Some(Error::PastEnd(self.number()));
        }
        if !self.fits(usable) {
            return Some(Error::Misplaced(self.number()));
        }
        // An entry that is misplaced or irregular is the one that gives way. It is never written
        // then, so it cannot harm its neighbours.
        let overlaps = |other: &&Self| {
            other.number() != self.number()
                && other.fits(usable)
                && (other.is_regular() || !self.is_regular())
                && other.extent.start < self.extent.end()
                && self.extent.start < other.extent.end()
        };
        let other = all.iter().find(overlaps)?;
        Some(Error::Overlap(self.number(), other.number()))
    }

    /// Its number as Linux counts: from 1, and from 5 for logical partitions.
    pub fn number(&self) -> u32 {
        self.entry.number
    }

    /// Its name in a GPT, or nothing. It comes from the disk, so it may hold control characters.
    pub fn name(&self) -> &str {
        &self.entry.name
    }

    /// What Linux calls its `PARTUUID`, in lower case.
    pub fn id(&self) -> &str {
        &self.entry.id
    }

    /// Its blocks on the disk. As in Linux, a partition that passes the end of the disk ends there.
    pub fn extent(&self) -> Extent {
        self.extent
    }

    /// Its size in bytes.
    pub fn size(&self) -> u64 {
        self.disk.info().bytes(self.extent.blocks)
    }

    /// Its size in bytes by the table, which is more than [`size`](Self::size) if the disk was cut.
    pub fn stated_size(&self) -> u64 {
        self.disk.info().bytes(self.entry.extent.blocks)
    }

    /// Whether it is active, legacy-bootable or an EFI system partition.
    pub fn is_bootable(&self) -> bool {
        self.entry.bootable
    }

    /// The partition as a disk, which uses the whole disk's buffers without a copy. An entry that
    /// overlaps another or the table, or lies outside the disk, is refused.
    ///
    /// [`Disk::rebind`] on the result reads the table again and takes the partition's new size.
    // Inlined so that the slice's futures are compiled in the caller's crate, for size.
    #[inline]
    pub fn open(&self) -> Result<Disk> {
        match self.flaw {
            Some(flaw) => Err(flaw.into()),
            None => Ok(self.slice(Access::Write)),
        }
    }

    /// [`open`](Self::open) for reading only. That is safe also for an entry that overlaps another
    /// or the table, as those of a hybrid installer image do.
    #[inline]
    pub fn open_read_only(&self) -> Result<Disk> {
        match self.flaw {
            Some(flaw) if !self.allows(Access::Read) => Err(flaw.into()),
            _ => Ok(self.slice(Access::Read)),
        }
    }

    fn allows(&self, access: Access) -> bool {
        match access {
            Access::Read => self.fits(&(0..self.disk.info().block_count)),
            Access::Write => self.flaw.is_none(),
        }
    }

    #[inline]
    fn slice(&self, access: Access) -> Disk {
        Disk::new(self.disk.runtime(), Rc::new(Slice::new(self, access)))
    }
}
