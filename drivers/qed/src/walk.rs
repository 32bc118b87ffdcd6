//! Reading every table of an image, slice by slice, in bounded memory.

use alloc::collections::VecDeque;
use alloc::vec;
use alloc::vec::Vec;

use quod_block::{Buffer, Completion, Disk, Request, Sector};
use zerocopy::IntoBytes;
use zerocopy::little_endian::U64;

use crate::cache::{SLICE_BYTES, SLICE_ENTRIES};
use crate::error::{Owner, Result};
use crate::header::Layout;

/// How much is read ahead: one table of the default size.
const WINDOW_BYTES: usize = 256 << 10;
const MAX_READ_BYTES: u64 = 64 << 10;
/// With this many L2 tables waiting, the L1 table is left until they have been read.
const MAX_WAITING_TABLES: usize = 4096;

/// A stretch of one table.
#[derive(Clone, Copy)]
struct Stretch {
    /// Its first entry.
    first: Owner,
    offset: u64,
    bytes: u64,
}

impl Stretch {
    fn take_front(&mut self, bytes: u64) -> Self {
        let front = Self { bytes, ..*self };
        self.first = self.first.plus(bytes / SLICE_BYTES as u64 * SLICE_ENTRIES);
        self.offset += bytes;
        self.bytes -= bytes;
        front
    }
}

/// A read in flight, or one whose slices are being handed out.
struct Read {
    rest: Stretch,
    /// Where `rest` is in the window.
    at: usize,
    completion: Completion,
}

pub(crate) struct Slice {
    /// Its first entry.
    pub first: Owner,
    /// Where it is on the disk.
    pub offset: u64,
}

/// Yields the slices of the L1 table, and those of the L2 tables that it is told to
/// [`visit`](Self::visit), each in order.
pub(crate) struct Walk<'a> {
    disk: &'a Disk,
    layout: Layout,
    l1: Stretch,
    tables: VecDeque<Stretch>,
    window: Buffer,
    read_bytes: u64,
    /// Where in the window the next read goes.
    next_at: usize,
    reads: VecDeque<Read>,
    /// The entries of the latest slice.
    pub entries: Vec<U64>,
}

impl<'a> Walk<'a> {
    pub async fn new(disk: &'a Disk, layout: Layout) -> Result<Self> {
        let table_bytes = layout.geometry.table_bytes();
        let read_bytes = table_bytes.min(MAX_READ_BYTES);
        let pool = disk.pool();
        Ok(Self {
            disk,
            layout,
            l1: Stretch {
                first: Owner::Table(0),
                offset: layout.l1,
                bytes: table_bytes,
            },
            tables: VecDeque::new(),
            window: pool.take_up_to(WINDOW_BYTES, read_bytes as usize).await?,
            read_bytes,
            next_at: 0,
            reads: VecDeque::new(),
            entries: vec![U64::ZERO; SLICE_ENTRIES as usize],
        })
    }

    /// Adds the L2 table that L1 entry `index` points to. `offset` must be valid.
    pub fn visit(&mut self, index: u64, offset: u64) -> Result {
        let geometry = self.layout.geometry;
        self.tables.try_reserve(1)?;
        self.tables.push_back(Stretch {
            first: Owner::Cluster(index * geometry.table_entries()),
            offset,
            bytes: geometry.table_bytes(),
        });
        Ok(())
    }

    /// Loads the next slice into [`Self::entries`].
    pub async fn next(&mut self) -> Result<Option<Slice>> {
        self.read_ahead();
        let Some(read) = self.reads.front_mut() else {
            return Ok(None);
        };
        (&mut read.completion).await?;
        self.window.read(read.at, self.entries.as_mut_bytes());
        read.at += SLICE_BYTES;
        let Stretch { first, offset, .. } = read.rest.take_front(SLICE_BYTES as u64);
        if read.rest.bytes == 0 {
            self.reads.pop_front();
        }
        Ok(Some(Slice { first, offset }))
    }

    fn read_ahead(&mut self) {
        let block = u64::from(self.disk.info().block_size);
        while self.reads.len() < self.window.size() / self.read_bytes as usize
            && let Some(rest) = self.next_stretch()
        {
            let (start, at) = (Sector(rest.offset / block), self.next_at);
            self.next_at = (at + self.read_bytes as usize) % self.window.size();
            let request = Request::read(start, rest.bytes / block, &self.window, at);
            self.reads.push_back(Read {
                rest,
                at,
                completion: self.disk.queue(request),
            });
        }
    }

    fn next_stretch(&mut self) -> Option<Stretch> {
        if self.l1.bytes > 0 && self.tables.len() < MAX_WAITING_TABLES {
            return Some(self.l1.take_front(self.read_bytes));
        }
        let front = self.tables.front_mut()?.take_front(self.read_bytes);
        self.tables.pop_front_if(|table| table.bytes == 0);
        Some(front)
    }
}
