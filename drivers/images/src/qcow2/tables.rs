//! Following a qcow2 image's two levels of tables.

use core::ops::Range;

use crate::cache::Cache;
use crate::decompress::Compression;
use crate::error::{Error, Result};
use crate::header::SECTOR_BYTES;
use crate::run::{Mapping, Miss, PAGE_BYTES, Run, Tables};

/// The bits of an L1 entry, or of an uncompressed cluster's L2 entry, that are an offset.
const OFFSET: u64 = 0x00ff_ffff_ffff_fe00;
/// No snapshot shares the cluster, which matters only to a writer.
const COPIED: u64 = 1 << 63;
const COMPRESSED: u64 = 1 << 62;
const READS_AS_ZERO: u64 = 1;
/// A cluster has 32 subclusters.
const SUBCLUSTER_SHIFT: u32 = 5;

/// What it takes to find data in an image whose header is valid.
#[derive(Debug)]
pub(crate) struct Qcow2 {
    pub cluster_bits: u32,
    pub l1_offset: u64,
    pub has_zero_clusters: bool,
    /// Each L2 entry is followed by a bitmap of its subclusters.
    pub has_subclusters: bool,
    pub compression: Compression,
}

fn corrupt(problem: &'static str, offset: u64) -> Error {
    Error::Corrupt { problem, offset }
}

impl Qcow2 {
    pub fn cluster_size(&self) -> u64 {
        1 << self.cluster_bits
    }

    /// An L2 entry has two to the power of this many bytes.
    fn entry_bits(&self) -> u32 {
        3 + u32::from(self.has_subclusters)
    }

    /// An L2 table maps two to the power of this many bytes.
    pub fn table_span_bits(&self) -> u32 {
        2 * self.cluster_bits - self.entry_bits()
    }

    fn within_cluster(&self, offset: u64) -> u64 {
        offset & (self.cluster_size() - 1)
    }

    /// The first run of `bytes`, which lie within the image.
    #[inline(always)]
    pub fn lookup(&self, bytes: &Range<u64>, tables: &mut Tables<'_>) -> Result<Run, Miss> {
        let table = bytes.start >> self.table_span_bits();
        let table_end = (table + 1) << self.table_span_bits();
        let l2_offset = u64::from_be_bytes(tables.entries(self.l1_offset + table * 8)?[0]) & OFFSET;
        if l2_offset == 0 {
            return Ok(Run::until(table_end, bytes, Mapping::Unallocated));
        }
        if self.within_cluster(l2_offset) != 0 {
            return Err(corrupt("an L2 table is not aligned to a cluster", bytes.start).into());
        }
        let index = (bytes.start - (table << self.table_span_bits())) >> self.cluster_bits;
        let entries = tables.entries(l2_offset + (index << self.entry_bits()))?;
        let end = bytes.end.min(table_end);
        let run = self.first_entry(entries, bytes.start..end)?;
        if run.bytes.end < end {
            return Ok(self.extend(run, entries, end));
        }
        Ok(run)
    }

    /// Where `bytes` start on the lower disk, if they lie in one plain cluster whose entries are
    /// in `pages`. Nearly every small read is of that kind, so this takes as few steps as it can.
    #[inline(always)]
    pub fn find_in_one_cluster(&self, bytes: &Range<u64>, pages: &mut Cache) -> Option<u64> {
        let (cluster, index_bits) = (bytes.start >> self.cluster_bits, self.cluster_bits - 3);
        if self.has_subclusters || (bytes.end - 1) >> self.cluster_bits != cluster {
            return None;
        }
        // With no other bit set, an entry is aligned, and is neither compressed nor zero.
        let place_bits = OFFSET >> self.cluster_bits << self.cluster_bits;
        let mut place_at = |at: u64| {
            let page = pages.get_if_hinted(at - at % PAGE_BYTES)?;
            let entry = page.as_chunks().0.get((at % PAGE_BYTES / 8) as usize)?;
            let place = u64::from_be_bytes(*entry) & !COPIED;
            (place != 0 && place & !place_bits == 0).then_some(place)
        };
        let table = place_at(self.l1_offset + (cluster >> index_bits) * 8)?;
        let data = place_at(table + (cluster & ((1 << index_bits) - 1)) * 8)?;
        Some(data + self.within_cluster(bytes.start))
    }

    /// Lengthens `run`, whose L2 entry is the first of `entries`, as far towards `end` as they
    /// continue it. A bad entry is reported when it is the first, so all before it can be read.
    #[inline(never)]
    fn extend(&self, mut run: Run, entries: &[[u8; 8]], end: u64) -> Run {
        let first_cluster = run.bytes.start >> self.cluster_bits;
        while run.bytes.end < end {
            let index = (run.bytes.end >> self.cluster_bits) - first_cluster;
            let rest = entries.get((index << u32::from(self.has_subclusters)) as usize..);
            match self.first_entry(rest.unwrap_or_default(), run.bytes.end..end) {
                Ok(next) if run.join(&next) => {}
                _ => break,
            }
        }
        run
    }

    /// The start of `bytes`, as the first of the L2 `entries` maps it.
    #[inline(always)]
    fn first_entry(&self, entries: &[[u8; 8]], bytes: Range<u64>) -> Result<Run> {
        let number = |word: &[u8; 8]| u64::from_be_bytes(*word);
        match (entries, self.has_subclusters) {
            ([entry, ..], false) => self.cluster(number(entry), bytes),
            ([entry, bitmap, ..], true) => self.subclusters(number(entry), number(bitmap), bytes),
            _ => Err(corrupt("an L2 table is cut short", bytes.start)),
        }
    }

    /// The start of `bytes`, as far as the end of the cluster with this L2 entry.
    #[inline(always)]
    fn cluster(&self, entry: u64, bytes: Range<u64>) -> Result<Run> {
        let within = self.within_cluster(bytes.start);
        let mapping = if entry & COMPRESSED != 0 {
            self.compressed(entry)
        } else if self.within_cluster(entry & OFFSET) != 0 {
            return Err(corrupt("a cluster is not aligned", bytes.start));
        } else if entry & READS_AS_ZERO != 0 && !self.has_subclusters {
            if !self.has_zero_clusters {
                return Err(corrupt("version 2 has no zero clusters", bytes.start));
            }
            Mapping::Zero
        } else if entry & OFFSET == 0 {
            Mapping::Unallocated
        } else {
            Mapping::Data((entry & OFFSET) + within)
        };
        let end = bytes.start - within + self.cluster_size();
        Ok(Run::until(end, &bytes, mapping))
    }

    /// The entry has an offset in bytes, and above it the number of further sectors that the data
    /// reaches into. Where one ends and the other starts depends on the cluster size.
    fn compressed(&self, entry: u64) -> Mapping {
        let count_bits = self.cluster_bits - 8;
        let offset_bits = 62 - count_bits;
        let offset = entry & ((1 << offset_bits) - 1);
        let sectors = 1 + (entry >> offset_bits & ((1 << count_bits) - 1));
        Mapping::Compressed {
            offset,
            length: sectors * SECTOR_BYTES - offset % SECTOR_BYTES,
        }
    }

    /// The start of `bytes`, as far as the subclusters of this entry are alike.
    fn subclusters(&self, entry: u64, bitmap: u64, bytes: Range<u64>) -> Result<Run> {
        let whole = self.cluster(entry, bytes.clone())?;
        let (allocated, zero) = (bitmap as u32, (bitmap >> 32) as u32);
        match whole.mapping {
            Mapping::Compressed { .. } => return Ok(whole),
            Mapping::Data(_) if allocated & zero == 0 => {}
            _ if allocated == 0 => {}
            _ => return Err(corrupt("a subcluster bitmap is invalid", bytes.start)),
        }
        let bits = self.cluster_bits - SUBCLUSTER_SHIFT;
        let first = self.within_cluster(bytes.start) >> bits;
        let (allocated, zero) = (allocated >> first, zero >> first);
        let (mapping, count) = match (allocated & 1, zero & 1) {
            (1, _) => (whole.mapping, allocated.trailing_ones()),
            (_, 1) => (Mapping::Zero, zero.trailing_ones()),
            _ => (Mapping::Unallocated, (allocated | zero).trailing_zeros()),
        };
        let end = ((bytes.start >> bits) + u64::from(count)) << bits;
        Ok(Run::until(end, &whole.bytes, mapping))
    }
}
