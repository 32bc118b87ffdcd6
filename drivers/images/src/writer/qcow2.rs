//! The tables of a new qcow2 image.
//!
//! The image starts with its header, the first refcount block, the L1 table and a refcount table
//! that is long enough for the worst case. Data follows in the order of the content, with each L2
//! table behind the data that it maps. Each later refcount block is the first of the clusters that
//! it counts. So only one L2 table and one refcount block are ever unfinished.

use alloc::vec::Vec;

use zerocopy::{FromZeros, IntoBytes};
use zlib_rs::{Deflate, DeflateFlush, Status};

use super::CLUSTER_BYTES;
use super::appender::Appender;
use crate::error::Result;
use crate::header::{SECTOR_BYTES, zeroes};
use crate::qcow2::{RawHeader, VERSION_3_BYTES};

/// With this, the refcount table stays within the 8 MiB that QEMU accepts.
pub(super) const MAX_SIZE: u64 = 1 << 50;

const CLUSTER_BITS: u32 = CLUSTER_BYTES.ilog2();
/// The entries in one cluster of an L1, L2 or refcount table.
const TABLE_ENTRIES: u64 = CLUSTER_BYTES / 8;
/// A refcount has 2 to the power of this many bits.
const REFCOUNT_ORDER: u32 = 4;
const BLOCK_REFCOUNTS: u64 = CLUSTER_BYTES / 2;
const FIRST_REFCOUNT_BLOCK: u64 = CLUSTER_BYTES;
const L1_OFFSET: u64 = 2 * CLUSTER_BYTES;

/// In a table's entry: the cluster has a refcount of one.
const COPIED: u64 = 1 << 63;
const COMPRESSED: u64 = 1 << 62;
/// Where a compressed cluster's entry says how many more sectors its data reaches into.
const SECTORS_SHIFT: u32 = 62 - (CLUSTER_BITS - 8);

/// QEMU deflates and inflates with a window of 4 KiB.
const WINDOW_BITS: u8 = 12;
const LEVEL: i32 = 6;
const DEFLATE_BYTES: usize = 512 << 10;

/// The sizes that follow from that of the content.
#[derive(Clone, Copy)]
struct Geometry {
    l1_entries: u64,
    refcount_table_offset: u64,
    refcount_table_clusters: u64,
    most_clusters: u64,
}

impl Geometry {
    fn of(size: u64) -> Self {
        let data = size.div_ceil(CLUSTER_BYTES);
        let l1_entries = data.div_ceil(TABLE_ENTRIES);
        let l1_clusters = l1_entries.div_ceil(TABLE_ENTRIES);
        let counted = 1 + l1_clusters + l1_entries + data;
        // The refcount blocks and their table count themselves too, which this leaves room for.
        let blocks = counted.div_ceil(BLOCK_REFCOUNTS - 2) + 1;
        let refcount_table_clusters = blocks.div_ceil(TABLE_ENTRIES);
        Self {
            l1_entries,
            refcount_table_offset: L1_OFFSET + l1_clusters * CLUSTER_BYTES,
            refcount_table_clusters,
            most_clusters: counted + blocks + refcount_table_clusters,
        }
    }
}

pub(super) fn most_bytes(size: u64) -> u64 {
    Geometry::of(size).most_clusters * CLUSTER_BYTES
}

/// The refcount block that is being filled.
struct Refcounts {
    table_offset: u64,
    /// Which block of the image it is.
    index: u64,
    block: Vec<u8>,
}

impl Refcounts {
    fn count(&mut self, cluster: u64) {
        let entry = &mut self.block.as_chunks_mut().0[(cluster % BLOCK_REFCOUNTS) as usize];
        // Deflate shrinks data about a thousandfold at most, so this is far from overflowing.
        *entry = (u16::from_be_bytes(*entry) + 1).to_be_bytes();
    }

    /// Appends `bytes`, counts one reference to each cluster that they touch, and says where they are.
    async fn append(&mut self, out: &mut Appender, bytes: &[u8]) -> Result<u64> {
        let block_end = (self.index + 1) * BLOCK_REFCOUNTS * CLUSTER_BYTES;
        if out.position() + bytes.len() as u64 > block_end {
            self.write(out).await?;
            self.block.fill(0);
            self.index += 1;
            self.count(block_end / CLUSTER_BYTES);
            out.fill_to(block_end + CLUSTER_BYTES, 0).await?;
        }
        let offset = out.position();
        out.append(bytes).await?;
        for cluster in offset / CLUSTER_BYTES..out.position().div_ceil(CLUSTER_BYTES) {
            self.count(cluster);
        }
        Ok(offset)
    }

    /// Appends a whole cluster, and returns the table entry for it.
    async fn append_cluster(&mut self, out: &mut Appender, cluster: &[u8]) -> Result<u64> {
        let boundary = out.position().next_multiple_of(CLUSTER_BYTES);
        out.fill_to(boundary, 0).await?;
        Ok(COPIED | self.append(out, cluster).await?)
    }

    async fn write(&self, out: &mut Appender) -> Result {
        let offset = (self.index * BLOCK_REFCOUNTS * CLUSTER_BYTES).max(FIRST_REFCOUNT_BLOCK);
        out.rewrite(offset, &self.block).await?;
        let entry = self.table_offset + self.index * 8;
        out.rewrite(entry, &offset.to_be_bytes()).await
    }
}

struct Compressor {
    deflate: Deflate,
    output: Vec<u8>,
}

impl Compressor {
    fn new() -> Result<Self> {
        let output = zeroes(zlib_rs::compress_bound(CLUSTER_BYTES as usize))?;
        // The library panics if it cannot allocate, so this first makes sure that it can.
        drop(zeroes(DEFLATE_BYTES)?);
        let deflate = Deflate::new(LEVEL, false, WINDOW_BITS);
        Ok(Self { deflate, output })
    }

    /// `cluster` deflated, if that makes it shorter.
    fn compress(&mut self, cluster: &[u8]) -> Option<&[u8]> {
        self.deflate.reset();
        let status = (self.deflate).compress(cluster, &mut self.output, DeflateFlush::Finish);
        let length = self.deflate.total_out() as usize;
        (status == Ok(Status::StreamEnd) && length < cluster.len()).then(|| &self.output[..length])
    }
}

pub(super) struct Qcow2Writer {
    size: u64,
    geometry: Geometry,
    refcounts: Refcounts,
    compressor: Option<Compressor>,
    /// The L2 table that is being filled, and its index in the L1 table if it has any entry yet.
    l2: Vec<u8>,
    l1_index: Option<u64>,
}

impl Qcow2Writer {
    pub async fn new(out: &mut Appender, size: u64, compress: bool) -> Result<Self> {
        let geometry = Geometry::of(size);
        let mut refcounts = Refcounts {
            table_offset: geometry.refcount_table_offset,
            index: 0,
            block: zeroes(CLUSTER_BYTES as usize)?,
        };
        let clusters = refcounts.table_offset / CLUSTER_BYTES + geometry.refcount_table_clusters;
        (0..clusters).for_each(|cluster| refcounts.count(cluster));
        out.zero_to(clusters * CLUSTER_BYTES).await?;
        Ok(Self {
            size,
            geometry,
            refcounts,
            compressor: compress.then(Compressor::new).transpose()?,
            l2: zeroes(CLUSTER_BYTES as usize)?,
            l1_index: None,
        })
    }

    pub async fn store(&mut self, out: &mut Appender, index: u64, cluster: &[u8]) -> Result {
        if self.l1_index != Some(index / TABLE_ENTRIES) {
            self.write_l2(out).await?;
            self.l1_index = Some(index / TABLE_ENTRIES);
        }
        let entry = match self.compressor.as_mut().and_then(|c| c.compress(cluster)) {
            Some(compressed) => {
                let offset = self.refcounts.append(out, compressed).await?;
                let more_sectors = (out.position() - 1) / SECTOR_BYTES - offset / SECTOR_BYTES;
                COMPRESSED | more_sectors << SECTORS_SHIFT | offset
            }
            None => self.refcounts.append_cluster(out, cluster).await?,
        };
        self.l2.as_chunks_mut().0[(index % TABLE_ENTRIES) as usize] = entry.to_be_bytes();
        Ok(())
    }

    /// Writes the unfinished tables, and returns the header.
    pub async fn finish(&mut self, out: &mut Appender) -> Result<Vec<u8>> {
        self.write_l2(out).await?;
        self.refcounts.write(out).await?;
        let geometry = self.geometry;
        let header = RawHeader {
            magic: *b"QFI\xfb",
            version: 3.into(),
            cluster_bits: CLUSTER_BITS.into(),
            size: self.size.into(),
            l1_size: (geometry.l1_entries as u32).into(),
            l1_table_offset: L1_OFFSET.into(),
            refcount_table_offset: geometry.refcount_table_offset.into(),
            refcount_table_clusters: (geometry.refcount_table_clusters as u32).into(),
            refcount_order: REFCOUNT_ORDER.into(),
            header_length: (VERSION_3_BYTES as u32).into(),
            ..RawHeader::new_zeroed()
        };
        Ok(header.as_bytes().into())
    }

    async fn write_l2(&mut self, out: &mut Appender) -> Result {
        if let Some(index) = self.l1_index.take() {
            let entry = self.refcounts.append_cluster(out, &self.l2).await?;
            self.l2.fill(0);
            out.rewrite(L1_OFFSET + index * 8, &entry.to_be_bytes())
                .await?;
        }
        Ok(())
    }
}
