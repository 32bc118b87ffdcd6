//! Where the indices and slots of a shared ring lie, which both halves must agree on.

use core::mem::offset_of;

use crate::abi::RingHeader;

pub const REQ_PROD: usize = offset_of!(RingHeader, req_prod);
pub const REQ_EVENT: usize = offset_of!(RingHeader, req_event);
pub const RSP_PROD: usize = offset_of!(RingHeader, rsp_prod);
pub const RSP_EVENT: usize = offset_of!(RingHeader, rsp_event);

/// How many slots a ring of `bytes` has: the largest power of two that fits.
pub fn slots(bytes: usize, slot_size: usize) -> u32 {
    1 << ((bytes - size_of::<RingHeader>()) / slot_size).ilog2()
}

/// Where the message with this running `index` starts.
#[inline]
pub fn slot_offset(index: u32, slots: u32, slot_size: usize) -> usize {
    size_of::<RingHeader>() + (index & (slots - 1)) as usize * slot_size
}
