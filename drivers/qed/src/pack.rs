//! Copying an image without its free space.

use core::ops::Range;

use quod_block::{Buffer, ByteOffset, Disk};
use zerocopy::IntoBytes;

use crate::batch::{Batch, length};
use crate::cache::SLICE_BYTES;
use crate::check::{CheckReport, MAP_BYTES};
use crate::create::erase;
use crate::error::{Error, Owner, Result};
use crate::header::{MAGIC, RawHeader, UNALLOCATED, ZERO_CLUSTER};
use crate::probe::{Probe, check_block_size, probe};
use crate::walk::Walk;

const COPY_BYTES: usize = 1 << 20;

/// Copies the image on `from`, which must be sound and not open for writing, to the start of `to`,
/// in order and with no gaps. Returns the size of the copy, which is
/// [`CheckReport::used_bytes`](crate::CheckReport::used_bytes).
///
/// Only `to` is written, and it holds no image until the copy is whole and durable.
pub async fn pack(from: &Disk, to: &Disk) -> Result<u64> {
    probe(from).await?.pack(to, MAP_BYTES).await
}

impl Probe {
    /// [`pack`], with this limit in place of the [default](crate::OpenOptions::map_bytes).
    pub async fn pack(&self, to: &Disk, map_bytes: usize) -> Result<u64> {
        if self.disk == *to {
            return Err(Error::SameDisk);
        }
        let report = self.check(map_bytes).await?;
        report.require_sound()?;
        check_block_size(to)?;
        copy_packed(self, to, &report).await?;
        Ok(report.used_bytes)
    }
}

async fn copy_packed(image: &Probe, to: &Disk, report: &CheckReport) -> Result {
    let Probe { disk: from, header } = image;
    erase(to, report.used_bytes).await?;

    let (layout, geometry) = (header.layout, header.layout.geometry);
    let stage = to.pool().take_up_to(COPY_BYTES, SLICE_BYTES).await?;
    let copier = Copier { from, to, stage };
    let after_magic = MAGIC.len() as u64;
    copier
        .copy(after_magic..layout.header_end, after_magic)
        .await?;

    let mut next_l1_slice = layout.header_end;
    let mut next_table = next_l1_slice + geometry.table_bytes();
    let mut next_l2_slice = next_table;
    let mut next_data = next_table + report.tables * geometry.table_bytes();
    let mut walk = Walk::new(from, layout).await?;
    while let Some(slice) = walk.next().await? {
        for slot in 0..walk.entries.len() {
            let (owner, offset) = (slice.first.plus(slot as u64), walk.entries[slot].get());
            if offset == UNALLOCATED || offset == ZERO_CLUSTER {
                continue;
            }
            let bytes = layout.target(owner, offset, from.length())?;
            let next = if let Owner::Table(index) = owner {
                walk.visit(index, offset)?;
                &mut next_table
            } else {
                copier.copy(bytes.clone(), next_data).await?;
                &mut next_data
            };
            walk.entries[slot].set(*next);
            *next += bytes.end - bytes.start;
        }
        let next = match slice.first {
            Owner::Table(_) => &mut next_l1_slice,
            Owner::Cluster(_) => &mut next_l2_slice,
        };
        let entries = walk.entries.as_bytes();
        copier.stage.write(0, entries);
        copier.store(*next, entries.len()).await?;
        *next += entries.len() as u64;
    }

    to.flush().await?;
    let raw = RawHeader {
        l1_table_offset: layout.header_end.into(),
        ..header.settled()
    };
    raw.store(to).await?;
    Ok(())
}

struct Copier<'a> {
    from: &'a Disk,
    to: &'a Disk,
    stage: Buffer,
}

impl Copier<'_> {
    async fn copy(&self, mut bytes: Range<u64>, mut target: u64) -> Result {
        while !bytes.is_empty() {
            let (stage, step) = (&self.stage, length(&bytes).min(self.stage.size()));
            self.from
                .read_into(ByteOffset(bytes.start), stage, 0, step)
                .await?;
            self.store(target, step).await?;
            bytes.start += step as u64;
            target += step as u64;
        }
        Ok(())
    }

    /// Writes the start of the stage. Zeroes go as such, so that a sparse file stays sparse.
    async fn store(&self, target: u64, length: usize) -> Result {
        let (mut batch, bytes) = (Batch::new(), target..target + length as u64);
        match self.stage.is_zero(0, length) {
            true => batch.zero(self.to, bytes).await,
            false => batch.write(self.to, bytes, &self.stage, 0).await,
        }
        batch.finish().await
    }
}
