//! The log's records, and finding those that the disk does not reflect yet.
//!
//! Each pass over the ring is a *cycle*. Every basic block is stamped with the cycle in which it
//! was written, so the newest record is where the stamps step down.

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
/// Each block of a record's header keeps what the stamps displaced in so many blocks of its body.
const WORDS_IN_HEADER: usize = 64;
const BYTES_FOR_HEADER: u32 = (WORDS_IN_HEADER * BLOCK) as u32;
/// Linux writes up to eight records at once, and a crash may leave any of them incomplete.
const BLOCKS_IN_FLIGHT: u64 = 8 * LONGEST_RECORD as u64 / BASIC_BLOCK;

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

/// How many basic blocks had been written to the log before some block, with cycle 0 counted too.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(u64);

/// The part of the log that must be replayed.
#[derive(Clone, Copy)]
pub struct Dirty {
    pub tail: Position,
    /// The newest record that is whole.
    newest: Position,
}

impl Dirty {
    /// Whether a crash can explain that there is no whole record at `position`.
    pub fn may_end_at(&self, position: Position) -> bool {
        position > self.tail && position.0.plus(BLOCKS_IN_FLIGHT) > self.newest.0
    }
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
                return Ok(Some(Dirty { tail, newest }));
            }
        }
        Err(Error::damaged("it has no whole record"))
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
