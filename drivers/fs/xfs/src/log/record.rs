//! The log's records, and finding those whose changes have not all reached the disk.
//!
//! Each pass over the ring is a *cycle*. The first word of every basic block is replaced by a
//! *stamp*, the number of the cycle in which it was written. So the newest record, at the log's
//! *head*, is where the stamps step down. That record names the oldest that matters, the *tail*.

use alloc::vec::Vec;
use core::mem::offset_of;
use core::ops::Range;

use quod_fs_driver::arithmetic::{Arithmetic, Span};
use quod_fs_driver::{Cache, Error, Result, memory};
use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, transmute};

use crate::bytes::{array, get, part, put, require};
use crate::checksum;
use crate::superblock::BASIC_BLOCK;

const BLOCK: usize = BASIC_BLOCK as usize;
const MAGIC: u32 = 0xfeed_babe;
const LONGEST_RECORD: u32 = 256 << 10;
/// A header block keeps the words that the stamps replaced, for this many blocks of the body.
const WORDS_IN_HEADER: usize = 64;
const BYTES_FOR_HEADER: u32 = (WORDS_IN_HEADER * BLOCK) as u32;
/// Linux writes up to eight records at once, and a crash may leave any of them incomplete.
const RECORDS_IN_FLIGHT: u64 = 8;
const BLOCKS_IN_FLIGHT: u64 = RECORDS_IN_FLIGHT * LONGEST_RECORD as u64 / BASIC_BLOCK;

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct Header {
    magic: U32,
    cycle: U32,
    version: U32,
    length: U32,
    /// Its own cycle and block.
    lsn: [U32; 2],
    /// The cycle and block of the oldest record whose changes were not all on the disk.
    tail: [U32; 2],
    checksum: U32,
    _previous: U32,
    operations: U32,
    displaced: [[u8; 4]; WORDS_IN_HEADER],
    format: U32,
    _uuid: [u8; 16],
    buffer_size: U32,
}

impl Header {
    fn blocks(&self) -> usize {
        match self.version.get() {
            1 => 1,
            _ => self.buffer_size.get().div_ceil(BYTES_FOR_HEADER).max(1) as usize,
        }
    }
}

/// A basic block of the log in some cycle: the cycle times the ring's length, plus the block.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(u64);

/// The part of the log that must be replayed.
#[derive(Clone, Copy)]
pub struct Dirty {
    pub tail: Position,
    /// The newest record that is whole.
    newest: Position,
}

pub struct Record {
    pub operations: u32,
    pub body: Vec<u8>,
    /// Where the next one starts.
    pub end: Position,
}

pub struct Log<'a> {
    cache: &'a Cache,
    /// The byte of the disk where it starts.
    start: u64,
    blocks: u64,
}

impl<'a> Log<'a> {
    pub fn new(cache: &'a Cache, place: Range<u64>) -> Result<Self> {
        let is_possible = (u64::from(LONGEST_RECORD)..=1 << 31).contains(&place.length());
        require(is_possible, "its size is impossible")?;
        Ok(Self {
            cache,
            start: place.start,
            blocks: place.length() / BASIC_BLOCK,
        })
    }

    fn position(&self, [cycle, block]: [U32; 2]) -> Position {
        Position(u64::from(cycle).times(self.blocks).plus(block.into()))
    }

    /// Fills `into` from `position` on, around the end of the ring if need be.
    async fn read(&self, position: Position, into: &mut [u8]) -> Result {
        let block = position.0.modulo(self.blocks);
        let room = self.blocks.minus(block).times(BASIC_BLOCK);
        let (front, back) = into.split_at_mut(into.len().min(room as usize));
        let at = self.start.plus(block.times(BASIC_BLOCK));
        self.cache.read_at(at, front).await?;
        self.cache.read_at(self.start, back).await
    }

    async fn cycle_of(&self, block: u64) -> Result<u32> {
        let mut words = [0; 8];
        self.read(Position(block), &mut words).await?;
        let [first, second]: [U32; 2] = transmute!(words);
        Ok(if first == MAGIC { second } else { first }.get())
    }

    /// Whether the block at `position` was last written in that position's cycle.
    async fn is_written(&self, position: u64) -> Result<bool> {
        Ok(u64::from(self.cycle_of(position).await?) == position.over(self.blocks))
    }

    /// What must be replayed, which is nothing if the filesystem was unmounted.
    pub async fn dirty_part(&self) -> Result<Option<Dirty>> {
        let cycle = self.cycle_of(0).await?;
        let (mut written, mut head) = (0, self.blocks);
        if cycle == 0 {
            // xfs_repair once left a log with nothing but zeroes.
            let is_blank = self.cycle_of(1).await? == 0 && self.cycle_of(head.minus(1)).await? == 0;
            return require(is_blank, "its start has been erased").map(|()| None);
        }
        while written.plus(1) < head {
            let middle = written.midpoint(head);
            match self.cycle_of(middle).await? == cycle {
                true => written = middle,
                false => head = middle,
            }
        }
        let head = u64::from(cycle).times(self.blocks).plus(head);
        for position in (head.minus(BLOCKS_IN_FLIGHT.times(2))..head).rev() {
            let newest = Position(position);
            let Some(header) = self.header(newest).await? else {
                continue;
            };
            if self.is_unmount(newest, &header).await? {
                return Ok(None);
            } else if self.record(newest).await?.is_some() {
                let tail = self.position(header.tail);
                let is_behind = tail <= newest && position.minus(tail.0) < self.blocks;
                require(is_behind, "its tail is impossible")?;
                let tail = self.skip_overwritten(tail, newest).await?;
                return Ok(Some(Dirty { tail, newest }));
            }
        }
        Err(Error::damaged("it has no whole record"))
    }

    /// In a full log, the writes that a crash cut short may have come around the ring and hit
    /// `tail`. Linux overwrites only records that it no longer needs, so the true tail is past them.
    async fn skip_overwritten(&self, tail: Position, newest: Position) -> Result<Position> {
        let reach = newest.0.plus(BLOCKS_IN_FLIGHT).minus(self.blocks);
        for position in (tail.0..reach.min(newest.0)).rev() {
            if self.is_written(position.plus(self.blocks)).await? {
                let mut tail = Position(position);
                while tail < newest && self.header(tail).await?.is_none() {
                    tail.0 = tail.0.plus(1);
                }
                return Ok(tail);
            }
        }
        Ok(tail)
    }

    /// Whether a crash explains why there is no whole record at `end`. That must be near the head,
    /// and either among the last few records, or before a block that was never written.
    pub async fn may_end_at(&self, dirty: Dirty, end: Position) -> Result<bool> {
        if end <= dirty.tail || end.0.plus(BLOCKS_IN_FLIGHT) <= dirty.newest.0 {
            return Ok(false);
        }
        let mut later_records = 0_u64;
        for position in end.0..=dirty.newest.0 {
            if !self.is_written(position).await? {
                return Ok(true);
            } else if position > end.0 && self.header(Position(position)).await?.is_some() {
                later_records = later_records.plus(1);
            }
        }
        Ok(later_records < RECORDS_IN_FLIGHT)
    }

    /// The header at `position`, unless something else is there, such as one of an earlier cycle.
    async fn header(&self, position: Position) -> Result<Option<Header>> {
        let mut bytes = [0; size_of::<Header>()];
        self.read(position, &mut bytes).await?;
        let header: Header = transmute!(bytes);
        let is_header = header.magic == MAGIC
            && self.position(header.lsn) == position
            && u64::from(header.cycle) == position.0.over(self.blocks)
            && matches!(header.version.get(), 1 | 2)
            && (1..=LONGEST_RECORD).contains(&header.length.get())
            && header.blocks() <= (LONGEST_RECORD / BYTES_FOR_HEADER) as usize;
        Ok(is_header.then_some(header))
    }

    /// Whether the record has only the operation with which unmounting ends.
    async fn is_unmount(&self, position: Position, header: &Header) -> Result<bool> {
        const UNMOUNT: u8 = 0x20;
        let (body, mut start) = (position.0.plus(header.blocks() as u64), [0; 10]);
        self.read(Position(body), &mut start).await?;
        let [.., flags] = start;
        let is_written = u64::from(get::<U32>(&start, 0)?) == body.over(self.blocks);
        Ok(header.operations == 1 && is_written && flags & UNMOUNT != 0)
    }

    /// The record at `position`, if a whole one is there.
    pub async fn record(&self, position: Position) -> Result<Option<Record>> {
        const LITTLE_ENDIAN_LINUX: u32 = 1;
        let Some(header) = self.header(position).await? else {
            return Ok(None);
        };
        let length = header.length.get() as usize;
        let first = position.0.plus(header.blocks() as u64);
        let mut headers = memory::zeroes(header.blocks().times(BLOCK) as u64, "the log")?;
        let mut body = memory::zeroes(length.round_up(BLOCK) as u64, "the log")?;
        self.read(position, &mut headers).await?;
        self.read(Position(first), &mut body).await?;
        // mkfs.xfs and the first kernels leave the checksum out.
        if header.checksum != 0 && !has_right_checksum(&headers, part(&body, 0, length)?)? {
            return Ok(None);
        }
        let mut displaced = Vec::from(header.displaced);
        for further in headers.chunks(BLOCK).skip(1) {
            displaced.extend(array::<[u8; 4]>(further, 4, WORDS_IN_HEADER)?);
        }
        let (mut end, mut displaced) = (first, displaced.iter());
        for block in body.chunks_mut(BLOCK) {
            let is_written = u64::from(get::<U32>(block, 0)?) == end.over(self.blocks);
            match displaced.next() {
                Some(word) if is_written => put(block, 0, word)?,
                _ => return Ok(None),
            }
            end = end.plus(1);
        }
        if header.format != LITTLE_ENDIAN_LINUX {
            return Err(Error::Unsupported("a big-endian machine wrote it".into()));
        }
        body.truncate(length);
        Ok(Some(Record {
            operations: header.operations.get(),
            body,
            end: Position(end),
        }))
    }
}

/// The checksum covers the header, those further headers that are in use, and the stamped body.
fn has_right_checksum(headers: &[u8], body: &[u8]) -> Result<bool> {
    const FURTHER_HEADER: usize = 4 + 4 * WORDS_IN_HEADER;
    let in_use = body.len().div_ceil(BYTES_FOR_HEADER as usize);
    let mut more = Vec::new();
    for further in headers.chunks(BLOCK).take(in_use).skip(1) {
        more.push(part(further, 0, FURTHER_HEADER)?);
    }
    more.push(body);
    // Every processor but the 32-bit x86 pads the header to a multiple of eight bytes.
    for length in [size_of::<Header>().round_up(8), size_of::<Header>()] {
        let header = part(headers, 0, length)?;
        if checksum::is_right(header, offset_of!(Header, checksum), &more) {
            return Ok(true);
        }
    }
    Ok(false)
}
