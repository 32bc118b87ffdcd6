//! Requests and responses as they lie in the ring.

/// `BLKIF_OP_READ`.
pub const READ: u8 = 0;
/// `BLKIF_OP_WRITE`.
pub const WRITE: u8 = 1;
/// `BLKIF_OP_WRITE_BARRIER`.
pub const BARRIER: u8 = 2;
/// `BLKIF_OP_FLUSH_DISKCACHE`.
pub const FLUSH: u8 = 3;
/// `BLKIF_OP_DISCARD`.
pub const DISCARD: u8 = 5;
pub(super) const INDIRECT: u8 = 6;

pub(super) const SLOT_SIZE: usize = 112;

/// A request, as the backend understood it.
#[derive(Clone, Debug, Default)]
pub struct Request {
    /// The queue that it came on.
    pub queue: usize,
    /// The frontend's id for it.
    pub id: u64,
    /// The operation; for an indirect request, the inner one.
    pub operation: u8,
    /// Whether it was indirect.
    pub indirect: bool,
    /// Whether it is a secure discard.
    pub secure: bool,
    /// Where it starts, in 512-byte units.
    pub sector: u64,
    /// Its length, in 512-byte units.
    pub sectors: u64,
    /// The grant reference of each segment.
    pub grants: Vec<u32>,
    /// How many requests the backend had taken and not yet answered when this came.
    pub in_flight: usize,
}

/// A response on its way to the ring.
#[derive(Clone, Copy, Debug)]
pub struct Response {
    /// The request's id.
    pub id: u64,
    /// The request's operation.
    pub operation: u8,
    /// 0 for success, -1 for an error, -2 for "not supported".
    pub status: i16,
}

impl Response {
    /// Padding is filled with junk, as older backends left it.
    pub(super) fn to_bytes(self) -> [u8; 16] {
        let mut bytes = [0xa5; 16];
        bytes[..8].copy_from_slice(&self.id.to_le_bytes());
        bytes[8] = self.operation;
        bytes[10..12].copy_from_slice(&self.status.to_le_bytes());
        bytes
    }
}

/// The little-endian number of `width` bytes at `offset`.
pub(super) fn field(bytes: &[u8], offset: usize, width: usize) -> u64 {
    bytes[offset..offset + width]
        .iter()
        .rev()
        .fold(0, |number, &byte| number << 8 | u64::from(byte))
}
