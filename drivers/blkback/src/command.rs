//! Decoding a blkif request, once it has been copied out of the shared ring.

use alloc::vec::Vec;

use quod_block::{Access, Extent, Info, Sector};
use quod_runtime::PAGE_SIZE;
use quod_xen::blkif::{
    BLKIF_DISCARD_SECURE, BLKIF_MAX_INDIRECT_PAGES_PER_REQUEST, BLKIF_OP_DISCARD,
    BLKIF_OP_FLUSH_DISKCACHE, BLKIF_OP_INDIRECT, BLKIF_OP_READ, BLKIF_OP_WRITE, DiscardRequest,
    IndirectRequest, Request, SECTOR_SIZE, Segment,
};
use zerocopy::{FromBytes, IntoBytes};

const SECTOR: usize = SECTOR_SIZE as usize;

pub enum Command {
    Transfer(Transfer),
    Flush,
    Discard {
        sector: u64,
        sectors: u64,
        secure: bool,
    },
    /// Its opcode is unknown, or was not offered.
    Unsupported,
    Malformed,
}

/// A read or a write.
pub struct Transfer {
    pub access: Access,
    /// It came as a flush with data: earlier writes are made durable, and then this one.
    pub durable: bool,
    pub sector: u64,
    /// Never empty. For an indirect request they are zeroed until its indirect pages have been
    /// copied in.
    pub segments: Vec<Segment>,
    pub indirect_pages: Option<[u32; BLKIF_MAX_INDIRECT_PAGES_PER_REQUEST]>,
}

/// The opcode that the response to `request` repeats.
pub fn operation(request: &Request) -> u8 {
    match request.operation {
        BLKIF_OP_INDIRECT => view::<IndirectRequest>(request).indirect_op,
        operation => operation,
    }
}

fn view<T: FromBytes>(request: &Request) -> T {
    let (view, _) = T::read_from_prefix(request.as_bytes()).expect("it is the longest request");
    view
}

impl Command {
    pub fn decode(request: &Request, max_segments: usize) -> Self {
        let access = match (request.operation, operation(request)) {
            (_, BLKIF_OP_READ) => Access::Read,
            (_, BLKIF_OP_WRITE) => Access::Write,
            (BLKIF_OP_INDIRECT, _) => return Self::Malformed,
            (BLKIF_OP_FLUSH_DISKCACHE, _) if request.nr_segments == 0 => return Self::Flush,
            (BLKIF_OP_FLUSH_DISKCACHE, _) => Access::Write,
            (BLKIF_OP_DISCARD, _) => {
                let discard: DiscardRequest = view(request);
                return Self::Discard {
                    sector: discard.sector_number,
                    sectors: discard.nr_sectors,
                    secure: discard.flag & BLKIF_DISCARD_SECURE != 0,
                };
            }
            _ => return Self::Unsupported,
        };
        let (segments, indirect_pages) = if request.operation == BLKIF_OP_INDIRECT {
            let indirect: IndirectRequest = view(request);
            let count = usize::from(indirect.nr_segments);
            let blank = (count <= max_segments).then(|| alloc::vec![Segment::default(); count]);
            (blank, Some(indirect.indirect_grefs))
        } else {
            let listed = request.seg.get(..request.nr_segments.into());
            (listed.map(Vec::from), None)
        };
        match segments.filter(|segments| !segments.is_empty()) {
            None => Self::Malformed,
            Some(segments) => Self::Transfer(Transfer {
                access,
                durable: request.operation == BLKIF_OP_FLUSH_DISKCACHE,
                sector: request.sector_number,
                segments,
                indirect_pages,
            }),
        }
    }
}

impl Transfer {
    /// The most bytes that its segments can hold.
    pub fn capacity(&self) -> usize {
        self.segments.len() * PAGE_SIZE
    }

    /// Its blocks, if each segment is a run of sectors in its page and they add up to whole blocks.
    pub fn extent(&self, info: &Info) -> Option<Extent> {
        let is_run = |segment: &Segment| {
            segment.first_sect <= segment.last_sect
                && usize::from(segment.last_sect) < PAGE_SIZE / SECTOR
        };
        if !self.segments.iter().all(is_run) {
            return None;
        }
        whole_blocks(info, self.sector, self.bytes() / SECTOR as u64)
    }

    /// The length of its data, once its segments have been checked.
    pub fn bytes(&self) -> u64 {
        (self.segments.iter().map(|it| bytes_of(it).len() as u64)).sum()
    }
}

/// The bytes of its page that a checked segment covers.
pub fn bytes_of(segment: &Segment) -> core::ops::Range<usize> {
    usize::from(segment.first_sect) * SECTOR..(usize::from(segment.last_sect) + 1) * SECTOR
}

/// A run of sectors as blocks of the disk, if it is whole ones. The disk checks the range.
pub fn whole_blocks(info: &Info, sector: u64, sectors: u64) -> Option<Extent> {
    let shift = (info.block_size / SECTOR_SIZE).trailing_zeros();
    let is_whole = (sector | sectors).trailing_zeros() >= shift;
    is_whole.then(|| Extent::new(Sector(sector >> shift), sectors >> shift))
}
