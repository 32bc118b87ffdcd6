//! The formats behind one question: where are these bytes?

use core::ops::Range;

use crate::decompress::Compression;
use crate::qcow2::Qcow2;
use crate::run::{Mapping, Miss, Run, Tables};
use crate::vhd::SparseVhd;

#[derive(Debug)]
pub(crate) enum Layout {
    Qcow2(Qcow2),
    FixedVhd,
    SparseVhd(SparseVhd),
}

impl Layout {
    /// The first run of `bytes`, which are whole sectors within the image. The run is not empty,
    /// and any data that it names starts on the lower disk.
    #[inline(always)]
    pub fn lookup(&self, bytes: &Range<u64>, tables: &mut Tables<'_>) -> Result<Run, Miss> {
        let mut run = match self {
            Self::Qcow2(qcow2) => qcow2.lookup(bytes, tables)?,
            Self::FixedVhd => Run::until(bytes.end, bytes, Mapping::Data(bytes.start)),
            Self::SparseVhd(vhd) => vhd.lookup(bytes, tables)?,
        };
        let (length, end) = (run.length(), tables.end);
        match &mut run.mapping {
            Mapping::Data(offset) => end.check(*offset, length)?,
            // The length is only an upper bound, which the last cluster of a file may not reach.
            Mapping::Compressed { offset, length } => {
                end.check(*offset, 1)?;
                *length = (*length).min(end.bytes - *offset);
            }
            Mapping::Unallocated | Mapping::Zero => {}
        }
        Ok(run)
    }

    /// How clusters are compressed, and their size, in a format that can compress them.
    pub fn compression(&self) -> Option<(Compression, u64)> {
        match self {
            Self::Qcow2(qcow2) => Some((qcow2.compression, qcow2.cluster_size())),
            _ => None,
        }
    }
}
