//! Reading compressed clusters.

use alloc::vec::Vec;
use core::cell::RefCell;
use core::ops::Range;

use quod_block::runtime::Semaphore;
use quod_block::{Buffer, ByteOffset};

use super::lookup::Lookup;
use crate::cache::{Cache, Loads};
use crate::decompress::Compression;
use crate::error::{Error, Result};
use crate::header::zeroes;
use crate::run::{Mapping, Run};

/// Clusters that were compressed one after the other are read together, up to this many bytes.
const MAX_READ_BYTES: u64 = 256 << 10;
/// The most compressed bytes in memory at once, unless a single cluster has more.
const BUDGET_BYTES: usize = 1 << 20;
/// With small clusters, this bounds the time that eviction takes.
const MAX_CACHED_CLUSTERS: usize = 64;

pub(super) struct Clusters {
    compression: Compression,
    cluster_size: u64,
    /// Decompressed clusters, by their number in the image. Small reads come back to the same one.
    cache: RefCell<Cache>,
    loads: Loads,
    budget: Semaphore,
    /// A private copy of one cluster's compressed data: the backend can change a buffer at any time.
    input: RefCell<Vec<u8>>,
}

/// The bytes of the lower disk that hold `run`, if it is compressed.
fn stored(run: &Run) -> Option<Range<u64>> {
    match run.mapping {
        Mapping::Compressed { offset, length } => Some(offset..offset + length),
        _ => None,
    }
}

impl Clusters {
    pub fn new(compression: Compression, cluster_size: u64, cache_bytes: usize) -> Self {
        let capacity = (cache_bytes / cluster_size as usize).clamp(1, MAX_CACHED_CLUSTERS);
        Self {
            compression,
            cluster_size,
            cache: RefCell::new(Cache::new(cluster_size as usize, capacity)),
            loads: Loads::default(),
            budget: Semaphore::new(BUDGET_BYTES),
            input: RefCell::default(),
        }
    }

    /// Reads `first`, which is compressed, into `buffer` from its byte `at` on, and with it any
    /// further clusters before `end` that are stored next to it. Returns how many bytes that is.
    pub async fn read(
        &self,
        tables: &Lookup,
        first: Run,
        end: u64,
        (buffer, at): (&Buffer, usize),
    ) -> Result<u64> {
        let start = first.bytes.start;
        let _load = self.loads.begin(start / self.cluster_size).await;
        if let Some(cluster) = self.cache.borrow_mut().get(start / self.cluster_size) {
            buffer.write(at, self.part_of(cluster, &first));
            return Ok(first.length());
        }

        let (runs, bytes) = neighbours(tables, first, end)?;
        let block = u64::from(tables.lower.info().block_size);
        let base = bytes.start - bytes.start % block;
        let length = (bytes.end.next_multiple_of(block) - base) as usize;
        let _budget = self.budget.acquire(length).await;
        let stage = tables.lower.pool().take(length).await?;
        let read = tables.lower.read_into(ByteOffset(base), &stage, 0, length);
        read.await?;

        let (mut cache, mut done) = (self.cache.borrow_mut(), 0);
        for (run, place) in &runs {
            let place = (place.start - base) as usize..(place.end - base) as usize;
            let mut expand = |cluster: &mut [u8]| self.expand(&stage, &place, run, cluster);
            let number = run.bytes.start / self.cluster_size;
            let cluster = cache.get_or_fill(number, self.cluster_size as usize, &mut expand)?;
            buffer.write(at + done as usize, self.part_of(cluster, run));
            done += run.length();
        }
        Ok(done)
    }

    fn part_of<'a>(&self, cluster: &'a [u8], run: &Run) -> &'a [u8] {
        &cluster[(run.bytes.start % self.cluster_size) as usize..][..run.length() as usize]
    }

    /// Fills `cluster`, which `run` is part of, from the compressed data at `place` in `stage`.
    fn expand(
        &self,
        stage: &Buffer,
        place: &Range<usize>,
        run: &Run,
        cluster: &mut [u8],
    ) -> Result {
        let mut input = self.input.borrow_mut();
        if input.len() < place.len() {
            *input = Vec::new();
            *input = zeroes(place.len())?;
        }
        let input = &mut input[..place.len()];
        stage.read(place.start, input);
        match self.compression.decompress(input, cluster)? {
            true => Ok(()),
            false => Err(Error::Corrupt {
                problem: "compressed data is invalid, cut short, or not one cluster long",
                offset: run.bytes.start,
            }),
        }
    }
}

/// A compressed run, and the bytes of the lower disk that hold it.
type Stored = (Run, Range<u64>);

/// `first` and the compressed runs after it, before `end`, that one short read can fetch; and the
/// bytes of the lower disk that this read must cover.
fn neighbours(tables: &Lookup, first: Run, end: u64) -> Result<(Vec<Stored>, Range<u64>)> {
    let mut bytes = stored(&first).unwrap_or_default();
    let (mut runs, mut next) = (Vec::new(), Some(first));
    while let Some(run) = next.take()
        && let Some(place) = stored(&run)
    {
        let is_near = place.start >= bytes.start && place.end - bytes.start <= MAX_READ_BYTES;
        if !runs.is_empty() && (!is_near || runs.len() >= MAX_CACHED_CLUSTERS) {
            break;
        }
        bytes.end = bytes.end.max(place.end);
        let rest = Some(run.bytes.end..end).filter(|rest| !rest.is_empty());
        next = rest.and_then(|rest| tables.cached_run(&rest).ok());
        runs.try_reserve(1)?;
        runs.push((run, place));
    }
    Ok((runs, bytes))
}
