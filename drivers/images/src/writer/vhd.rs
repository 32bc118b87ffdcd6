//! The headers and the block table of a new dynamic VHD.

use alloc::vec::Vec;
use core::time::Duration;

use zerocopy::{FromZeros, IntoBytes};

use super::CLUSTER_BYTES;
use super::appender::Appender;
use crate::error::Result;
use crate::header::SECTOR_BYTES;
use crate::vhd::{DYNAMIC, DynamicHeader, Footer, checksum};

/// The format's own limit.
pub(super) const MAX_SIZE: u64 = 2040 << 30;

const BLOCK_BYTES: u64 = 2 << 20;
/// Each block's data starts at a multiple of this, behind its bitmap of one sector. A host reads
/// and writes a file faster when requests are aligned to its pages.
const ALIGNMENT: u64 = 4096;
const HEADER_OFFSET: u64 = SECTOR_BYTES;
const TABLE_OFFSET: u64 = 3 * SECTOR_BYTES;
const VERSION_1_0: u32 = 0x1_0000;
/// The format counts seconds from the start of 2000.
const EPOCH: Duration = Duration::from_secs(946_684_800);

fn table_end(size: u64) -> u64 {
    (TABLE_OFFSET + size.div_ceil(BLOCK_BYTES) * 4).next_multiple_of(SECTOR_BYTES)
}

pub(super) fn most_bytes(size: u64) -> u64 {
    table_end(size) + size.div_ceil(BLOCK_BYTES) * (ALIGNMENT + BLOCK_BYTES) + SECTOR_BYTES
}

/// Cylinders, heads and sectors in a track, as the specification works them out. They may fall a
/// little short of the size. XCP-ng's `vhd-util check` refuses any larger geometry.
fn geometry(size: u64) -> (u16, u8, u8) {
    let sectors = (size / SECTOR_BYTES).min(65535 * 16 * 255);
    let few_heads = (sectors / 17).div_ceil(1024).max(4);
    let (heads, track) = if sectors >= 65535 * 16 * 63 {
        (16, 255)
    } else if few_heads <= 16 && sectors / 17 < few_heads * 1024 {
        (few_heads, 17)
    } else if sectors / 31 < 16 * 1024 {
        (16, 31)
    } else {
        (16, 63)
    };
    ((sectors / track / heads) as u16, heads as u8, track as u8)
}

pub(super) struct VhdWriter {
    size: u64,
    id: [u8; 16],
    created: Duration,
    /// The index of the block that is being filled, and where its data starts.
    block: Option<(u64, u64)>,
}

impl VhdWriter {
    pub async fn new(
        out: &mut Appender,
        size: u64,
        id: [u8; 16],
        created: Duration,
    ) -> Result<Self> {
        out.zero_to(TABLE_OFFSET).await?;
        // An entry of all ones stands for a block that is not there.
        out.fill_to(table_end(size), 0xff).await?;
        Ok(Self {
            size,
            id,
            created,
            block: None,
        })
    }

    pub async fn store(&mut self, out: &mut Appender, index: u64, cluster: &[u8]) -> Result {
        let offset = index * CLUSTER_BYTES;
        let data = match self.block {
            Some((block, data)) if block == offset / BLOCK_BYTES => data,
            _ => self.begin_block(out, offset / BLOCK_BYTES).await?,
        };
        out.zero_to(data + offset % BLOCK_BYTES).await?;
        out.append(cluster).await
    }

    /// Ends the image with its footer, and returns the footer's copy and the header behind that.
    pub async fn finish(&mut self, out: &mut Appender) -> Result<Vec<u8>> {
        self.end_block(out).await?;
        let (footer, header) = (self.footer(), self.header());
        out.append(footer.as_bytes()).await?;
        Ok([footer.as_bytes(), header.as_bytes()].concat())
    }

    async fn begin_block(&mut self, out: &mut Appender, block: u64) -> Result<u64> {
        self.end_block(out).await?;
        let data = (out.position() + SECTOR_BYTES).next_multiple_of(ALIGNMENT);
        out.zero_to(data - SECTOR_BYTES).await?;
        // Every sector is marked as present, since some readers never look at the bitmap.
        out.fill_to(data, 0xff).await?;
        let bitmap_sector = (data / SECTOR_BYTES - 1) as u32;
        out.rewrite(TABLE_OFFSET + block * 4, &bitmap_sector.to_be_bytes())
            .await?;
        self.block = Some((block, data));
        Ok(data)
    }

    async fn end_block(&mut self, out: &mut Appender) -> Result {
        match self.block.take() {
            Some((_, data)) => out.zero_to(data + BLOCK_BYTES).await,
            None => Ok(()),
        }
    }

    fn footer(&self) -> Footer {
        let (cylinders, heads, sectors_per_track) = geometry(self.size);
        // A guest whose clock was never set is in 1970.
        let seconds = self.created.saturating_sub(EPOCH).as_secs();
        let mut footer = Footer {
            cookie: *b"conectix",
            // This bit has no meaning, and must be set.
            features: 2.into(),
            format_version: VERSION_1_0.into(),
            data_offset: HEADER_OFFSET.into(),
            time_stamp: (seconds as u32).into(),
            // QEMU's mark for a disk whose size counts, and not its geometry. Before version 10, it
            // would shorten the disk of a creator that it does not know.
            creator_application: *b"qem2",
            creator_version: VERSION_1_0.into(),
            // The format has names only for Windows and the Macintosh.
            creator_host_os: *b"Wi2k",
            original_size: self.size.into(),
            current_size: self.size.into(),
            cylinders: cylinders.into(),
            heads,
            sectors_per_track,
            disk_type: DYNAMIC.into(),
            unique_id: self.id,
            ..Footer::new_zeroed()
        };
        footer.checksum = checksum(footer.as_bytes(), footer.checksum);
        footer
    }

    fn header(&self) -> DynamicHeader {
        let mut header = DynamicHeader {
            cookie: *b"cxsparse",
            data_offset: u64::MAX.into(),
            table_offset: TABLE_OFFSET.into(),
            header_version: VERSION_1_0.into(),
            max_table_entries: (self.size.div_ceil(BLOCK_BYTES) as u32).into(),
            block_size: (BLOCK_BYTES as u32).into(),
            ..DynamicHeader::new_zeroed()
        };
        header.checksum = checksum(header.as_bytes(), header.checksum);
        header
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_geometry_is_that_of_the_specification() {
        for (sectors, expected) in [
            (20_480, (301, 4, 17)),
            (121_856, (245, 16, 31)),
            (1 << 21, (2080, 16, 63)),
            (1 << 27, (32_896, 16, 255)),
            (1 << 31, (65_535, 16, 255)),
        ] {
            assert_eq!(geometry(sectors * SECTOR_BYTES), expected);
        }
    }
}
