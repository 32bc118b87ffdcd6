//! The shared info page, which Xen writes at any time.

use core::cell::UnsafeCell;
use core::mem::{MaybeUninit, offset_of};
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering, fence};
use core::time::Duration;

use quod_boot::PAGE_SIZE;
use quod_xen::{Errno, Frame};
use xen_sys::{shared_info, vcpu_time_info};

use super::hypercall::{self, XenPage};

/// One bit for each port.
pub type PortBits = [AtomicU64; 64];

#[repr(C, align(4096))]
struct Page(UnsafeCell<MaybeUninit<shared_info>>);

// SAFETY: the page is reached only by atomic and volatile accesses.
unsafe impl Sync for Page {}

static PAGE: Page = Page(UnsafeCell::new(MaybeUninit::zeroed()));

/// Has Xen put the page in place.
pub fn map() -> Result<(), Errno> {
    let frame = Frame(info().expose_provenance() as u64 / PAGE_SIZE);
    // SAFETY: the static fills its frame, and exists for this alone.
    unsafe { hypercall::place(XenPage::SharedInfo, frame) }
}

fn info() -> *mut shared_info {
    PAGE.0.get().cast()
}

/// Set when Xen owes vCPU 0 an upcall.
pub fn upcall_pending() -> &'static AtomicU8 {
    // SAFETY: the field is in the static page, and is only accessed atomically.
    unsafe { AtomicU8::from_ptr(&raw mut (*info()).vcpu_info[0].evtchn_upcall_pending) }
}

/// One bit for each word of [`pending`] that has news for vCPU 0.
pub fn selector() -> &'static AtomicU64 {
    // SAFETY: as in `upcall_pending`.
    unsafe { AtomicU64::from_ptr(&raw mut (*info()).vcpu_info[0].evtchn_pending_sel) }
}

/// The ports that have an event.
pub fn pending() -> &'static PortBits {
    // SAFETY: the field is an array of 64 words in the static page, only accessed atomically.
    unsafe {
        &*info()
            .byte_add(offset_of!(shared_info, evtchn_pending))
            .cast()
    }
}

/// The ports whose events are held back.
pub fn masked() -> &'static PortBits {
    // SAFETY: as in `pending`.
    unsafe { &*info().byte_add(offset_of!(shared_info, evtchn_mask)).cast() }
}

/// The parameters of vCPU 0's clock, and a reading of `counter` taken while they held.
pub fn time(counter: fn() -> u64) -> (vcpu_time_info, u64) {
    // SAFETY: the fields are in the static page, and any bits are a valid `vcpu_time_info`.
    unsafe {
        let time = &raw mut (*info()).vcpu_info[0].time;
        let version = AtomicU32::from_ptr(&raw mut (*time).version);
        consistent(version, || (time.read_volatile(), counter()))
    }
}

/// The time since 1970 at which Xen's system time was zero.
pub fn epoch() -> Duration {
    // SAFETY: the fields are plain integers in the static page.
    let [high, low, nanoseconds] = unsafe {
        let info = info();
        let fields = [
            &raw const (*info).wc_sec_hi,
            &raw const (*info).wc_sec,
            &raw const (*info).wc_nsec,
        ];
        let version = AtomicU32::from_ptr(&raw mut (*info).wc_version);
        consistent(version, || {
            fields.map(|field| u64::from(field.read_volatile()))
        })
    };
    Duration::from_secs(high << 32 | low).saturating_add(Duration::from_nanos(nanoseconds))
}

/// Repeats `read` until Xen, which makes `version` odd while it writes, has kept out of its way.
fn consistent<T>(version: &AtomicU32, read: impl Fn() -> T) -> T {
    loop {
        let before = version.load(Ordering::Acquire);
        let value = read();
        fence(Ordering::Acquire);
        if before.is_multiple_of(2) && version.load(Ordering::Relaxed) == before {
            return value;
        }
    }
}
