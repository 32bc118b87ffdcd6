//! Where the bytes of a volume lie on its disks.

use alloc::vec::Vec;
use core::num::NonZeroU64;
use core::ops::Range;

/// Bytes of a volume that are dealt out to its stripes in turn, a chunk at a time. A linear
/// segment has one stripe, and is one chunk.
#[derive(Clone, Debug)]
pub(crate) struct Segment {
    pub bytes: Range<u64>,
    pub chunk: NonZeroU64,
    pub stripes: Vec<Run>,
}

/// Bytes that lie end to end on one disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Run {
    /// An index into the group's disks. Making a volume turns it into one into that volume's disks.
    pub disk: usize,
    pub offset: u64,
    pub length: u64,
}

impl Run {
    /// Where it ends, unless that is past every disk.
    pub fn end(&self) -> Option<u64> {
        self.offset.checked_add(self.length)
    }

    /// What is left of it after its first `bytes`.
    #[inline]
    fn after(&self, bytes: u64) -> Option<Self> {
        Some(Self {
            disk: self.disk,
            offset: self.offset.checked_add(bytes)?,
            length: self.length.checked_sub(bytes)?,
        })
    }
}

impl Segment {
    /// The run that starts with the volume's byte `at`, which is in this segment.
    #[inline]
    pub fn run_at(&self, at: u64) -> Option<Run> {
        let within = at.checked_sub(self.bytes.start)?;
        if let [only] = self.stripes.as_slice() {
            return only.after(within);
        }
        let (chunk, count) = (within / self.chunk, self.stripes.len() as u64);
        let stripe = self.stripes.get(chunk.checked_rem(count)? as usize)?;
        let row = chunk.checked_div(count)?.checked_mul(self.chunk.get())?;
        let chunk = Run {
            length: self.chunk.get(),
            ..stripe.after(row)?
        };
        chunk.after(within % self.chunk)
    }

    /// What the stripe `index` holds of the volume's `bytes`. Its chunks follow one another on its
    /// disk, so that is one run, which may be empty.
    pub fn share(&self, index: usize, bytes: &Range<u64>) -> Option<Run> {
        let held_before = |at: u64| {
            let at = at.clamp(self.bytes.start, self.bytes.end);
            let within = at.checked_sub(self.bytes.start)?;
            let (chunk, count) = (within / self.chunk, self.stripes.len() as u64);
            let rows = chunk.checked_div(count)?.checked_mul(self.chunk.get())?;
            rows.checked_add(match chunk.checked_rem(count)?.cmp(&(index as u64)) {
                core::cmp::Ordering::Less => 0,
                core::cmp::Ordering::Equal => within % self.chunk,
                core::cmp::Ordering::Greater => self.chunk.get(),
            })
        };
        let (start, end) = (held_before(bytes.start)?, held_before(bytes.end)?);
        Some(Run {
            length: end.checked_sub(start)?,
            ..self.stripes.get(index)?.after(start)?
        })
    }
}
