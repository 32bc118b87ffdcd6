//! What both halves of a shared ring must agree on: where its indices and slots lie, and when an
//! event is due.

use core::mem::{offset_of, replace};
use core::sync::atomic::{Ordering, fence};

use quod_runtime::Pages;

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

/// Advances the `producer` index in `header` from `published` to `pushed`. Says whether it passed
/// the `event` index, at which the other end wants to be notified.
#[inline]
pub fn publish(
    header: &Pages,
    [producer, event]: [usize; 2],
    published: &mut u32,
    pushed: u32,
) -> bool {
    let batch = pushed.wrapping_sub(replace(published, pushed));
    if batch == 0 {
        return false;
    }
    header.word(producer).store(pushed, Ordering::Release);
    // Either the other end sees the messages before it sleeps, or we see its wish to be woken.
    fence(Ordering::SeqCst);
    pushed.wrapping_sub(header.word(event).load(Ordering::Relaxed)) < batch
}
