//! The blkif wire format of a 64-bit x86 guest, for both ends, with the names of Xen's `io/blkif.h`.

use core::mem::offset_of;

use quod_runtime::PAGE_SIZE;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The unit of every sector number and count, whatever the disk's own sector size.
pub const SECTOR_SIZE: u32 = 512;

/// Read sectors.
pub const BLKIF_OP_READ: u8 = 0;
/// Write sectors.
pub const BLKIF_OP_WRITE: u8 = 1;
/// Drain the ring and flush the cache.
pub const BLKIF_OP_WRITE_BARRIER: u8 = 2;
/// Flush the cache.
pub const BLKIF_OP_FLUSH_DISKCACHE: u8 = 3;
/// Discard sectors.
pub const BLKIF_OP_DISCARD: u8 = 5;
/// A read or write whose segments are in pages of their own.
pub const BLKIF_OP_INDIRECT: u8 = 6;

/// Segments that fit in a [`Request`].
pub const BLKIF_MAX_SEGMENTS_PER_REQUEST: usize = 11;
/// Pages of segments that an [`IndirectRequest`] can name.
pub const BLKIF_MAX_INDIRECT_PAGES_PER_REQUEST: usize = 8;
/// Segments that those pages hold.
pub const MAX_INDIRECT_SEGMENTS: usize =
    BLKIF_MAX_INDIRECT_PAGES_PER_REQUEST * (PAGE_SIZE / size_of::<Segment>());

/// Makes a discard secure.
pub const BLKIF_DISCARD_SECURE: u8 = 1;

/// The request succeeded.
pub const BLKIF_RSP_OKAY: i16 = 0;
/// The request failed.
pub const BLKIF_RSP_ERROR: i16 = -1;
/// The backend does not do this operation.
pub const BLKIF_RSP_EOPNOTSUPP: i16 = -2;

/// In the `info` key: a CD-ROM.
pub const VDISK_CDROM: u32 = 1;
/// In the `info` key: the medium is removable.
pub const VDISK_REMOVABLE: u32 = 2;
/// In the `info` key: writes fail.
pub const VDISK_READONLY: u32 = 4;

/// `struct blkif_request_segment`: a run of sectors within one page.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Segment {
    /// The page.
    pub gref: u32,
    /// The first sector in it.
    pub first_sect: u8,
    /// The last, inclusive.
    pub last_sect: u8,
    /// Zero.
    pub padding: u16,
}

/// `struct blkif_request`: a read, write, flush or barrier.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Request {
    /// A `BLKIF_OP_*`.
    pub operation: u8,
    /// How much of `seg` is used.
    pub nr_segments: u8,
    /// The low bits of the device's number.
    pub handle: u16,
    /// Zero.
    pub padding: u32,
    /// Returned in the response.
    pub id: u64,
    /// The first sector on the disk.
    pub sector_number: u64,
    /// The memory, in order.
    pub seg: [Segment; BLKIF_MAX_SEGMENTS_PER_REQUEST],
}

/// `struct blkif_request_discard`.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct DiscardRequest {
    /// [`BLKIF_OP_DISCARD`].
    pub operation: u8,
    /// [`BLKIF_DISCARD_SECURE`] or zero.
    pub flag: u8,
    /// The low bits of the device's number.
    pub handle: u16,
    /// Zero.
    pub padding: u32,
    /// Returned in the response.
    pub id: u64,
    /// The first sector.
    pub sector_number: u64,
    /// How many.
    pub nr_sectors: u64,
}

/// `struct blkif_request_indirect`.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct IndirectRequest {
    /// [`BLKIF_OP_INDIRECT`].
    pub operation: u8,
    /// [`BLKIF_OP_READ`] or [`BLKIF_OP_WRITE`], which the response repeats.
    pub indirect_op: u8,
    /// Segments in all the pages together.
    pub nr_segments: u16,
    /// Zero.
    pub padding: u32,
    /// Returned in the response.
    pub id: u64,
    /// The first sector on the disk.
    pub sector_number: u64,
    /// The low bits of the device's number.
    pub handle: u16,
    /// Zero.
    pub handle_padding: u16,
    /// The pages of [`Segment`]s.
    pub indirect_grefs: [u32; BLKIF_MAX_INDIRECT_PAGES_PER_REQUEST],
    /// Zero.
    pub end_padding: u32,
}

/// `struct blkif_response`.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Response {
    /// The request's id.
    pub id: u64,
    /// The request's operation.
    pub operation: u8,
    /// Undefined.
    pub padding: u8,
    /// A `BLKIF_RSP_*`.
    pub status: i16,
    /// Undefined.
    pub end_padding: u32,
}

const _: () = {
    assert!(size_of::<Segment>() == 8);
    assert!(size_of::<Request>() == 112 && offset_of!(Request, seg) == 24);
    assert!(size_of::<DiscardRequest>() == 32);
    assert!(
        size_of::<IndirectRequest>() == 64 && offset_of!(IndirectRequest, indirect_grefs) == 28
    );
    assert!(size_of::<Response>() == 16 && offset_of!(Response, status) == 10);
};
