//! What a device implements.

use alloc::rc::Rc;

use crate::{
    Access, Allocation, Buffer, ByteOffset, Disk, Error, Extent, Flags, Info, Pool, Report, Result,
};

/// The blocks and memory of one read or write, already checked against both.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Transfer {
    /// The blocks: at least one, and no more than [`Info::max_transfer`] allowed when the request
    /// was queued.
    pub extent: Extent,
    /// The memory. It may come from any pool.
    pub buffer: Buffer,
    /// Where the data starts in the buffer, in bytes, with any alignment.
    pub offset: usize,
    /// The length of the data in bytes.
    pub length: usize,
    /// Bypass caches. Only set for a driver with
    /// [`NATIVE_FORCE_ACCESS`](crate::DeviceFlags::NATIVE_FORCE_ACCESS).
    pub force_access: bool,
}

impl Transfer {
    /// The flags with which a stacked driver passes this on.
    pub fn flags(&self) -> Flags {
        if self.force_access {
            Flags::FORCE_ACCESS
        } else {
            Flags::empty()
        }
    }
}

/// Where the bytes of an extent lie on another disk; see [`Driver::map`].
#[derive(Clone, Copy, Debug)]
pub struct Remap<'a> {
    // The one reference from drivers back up to disks. Stacking is recursive by nature, and hiding
    // the type would cost every remapped request an indirect call.
    pub(crate) disk: &'a Disk,
    pub(crate) offset: ByteOffset,
}

impl<'a> Remap<'a> {
    /// They lie end to end on `disk`, from `offset` on.
    #[inline]
    pub fn new(disk: &'a Disk, offset: ByteOffset) -> Self {
        Self { disk, offset }
    }
}

/// Whoever made an [`InFlight`], and knows it by its key.
pub(crate) trait Issuer {
    fn complete(&self, key: usize, result: Result);
    fn requeue(&self, key: usize);
    fn postpone(&self, key: usize);
}

/// A read or write that was offered to [`Driver::start`].
///
/// The driver keeps it until the device has answered, and then [completes](Self::complete) it.
/// Dropping it instead requeues the request, which then comes to [`Driver::read`] or
/// [`Driver::write`]. Either may drop the driver, if its disk is gone, so hold no borrow meanwhile.
pub struct InFlight {
    /// `None` once it is complete.
    issuer: Option<Rc<dyn Issuer>>,
    key: usize,
}

impl InFlight {
    pub(crate) fn new(issuer: Rc<dyn Issuer>, key: usize) -> Self {
        Self {
            issuer: Some(issuer),
            key,
        }
    }

    /// Ends the request with `result`.
    #[inline]
    pub fn complete(mut self, result: Result) {
        if let Some(issuer) = self.issuer.take() {
            issuer.complete(self.key, result);
        }
    }

    /// Says that the device has no room for the request now. It is offered again as soon as an
    /// earlier one of this disk completes or, if the disk has few in flight, it is requeued.
    pub fn postpone(mut self) {
        if let Some(issuer) = self.issuer.take() {
            issuer.postpone(self.key);
        }
    }
}

impl Drop for InFlight {
    #[inline]
    fn drop(&mut self) {
        if let Some(issuer) = &self.issuer {
            issuer.requeue(self.key);
        }
    }
}

/// A device behind a [`Disk`].
///
/// The disk validates and orders requests, then calls these methods on tasks of its own. Calls
/// run concurrently, and each runs to its end: a client that loses interest cancels nothing.
///
/// [`map`](Self::map) and [`start`](Self::start) are optional short cuts past those tasks, for the
/// reads and writes that a driver can deal with at once. They run in the client's call.
#[expect(
    async_fn_in_trait,
    reason = "drivers run on one CPU, so their futures need not be Send"
)]
pub trait Driver: 'static {
    /// The device as it is now. Called for every request, so keep it cheap.
    fn info(&self) -> Info;

    /// Where buffers that this device uses without a copy come from. A stacked driver returns the
    /// pool of the disk below.
    fn pool(&self) -> Pool;

    /// Says where `extent` lies on a disk below, if reading or writing it there is all that this
    /// driver would do. The request then goes straight to that disk, and still counts here for
    /// barriers and statistics. After `None`, or if the bytes are not whole blocks that the disk
    /// below accepts, it comes to [`read`](Self::read) or [`write`](Self::write) as usual.
    ///
    /// The request is queued below before anything else runs, so the answer need only be true now.
    /// A driver that later moves the blocks must flush or drain that disk before it uses their old
    /// place for anything else.
    fn map(&self, _extent: Extent, _access: Access) -> Option<Remap<'_>> {
        None
    }

    /// Hands a transfer to the device now, if that takes no waiting, and keeps `request` to
    /// complete when the device answers. Otherwise it [postpones](InFlight::postpone) `request`, or
    /// drops it, as the default does.
    /// Transfers with force-access are never offered.
    fn start(&self, _transfer: &Transfer, _access: Access, _request: InFlight) {}

    /// Fills the transfer's part of its buffer, and no byte beside it.
    async fn read(&self, transfer: Transfer) -> Result;

    /// Stores the transfer's part of its buffer.
    async fn write(&self, transfer: Transfer) -> Result;

    /// Makes durable every change that completed before this call. Other calls may be running,
    /// as a flush also stands in for force-access; it is called on read-only devices too.
    async fn flush(&self) -> Result;

    /// Discards blocks. Only called if [`Info::flags`] offers that kind of trim, and never split.
    async fn trim(&self, _extent: Extent, _secure: bool) -> Result {
        Err(Error::Unsupported("discard"))
    }

    /// Makes blocks read as zeroes. Only called with
    /// [`NATIVE_ZERO`](crate::DeviceFlags::NATIVE_ZERO), and never split.
    async fn zero(&self, _extent: Extent) -> Result {
        Err(Error::Unsupported("zeroing"))
    }

    /// For a thin device, the bytes that it can still give a place to; see
    /// [`Disk::room`]. Filesystems ask for each write, so keep it cheap.
    fn room(&self) -> Option<u64> {
        None
    }

    /// Sets aside the room that writes within `extent` will need. Only called if there is a
    /// [`room`](Self::room). It runs on the caller's task, so its future may be dropped.
    async fn reserve(&self, _extent: Extent) -> Result {
        Ok(())
    }

    /// For a device that can be made longer, such as a file: makes it at least `size` bytes long,
    /// and returns true; see [`Disk::grow`].
    fn grow(&self, _size: u64) -> bool {
        false
    }

    /// Whether the first blocks of `extent` read as zeroes, if that is known without reading them.
    /// It runs on the caller's task, so its future may be dropped.
    async fn allocation(&self, extent: Extent) -> Result<Allocation> {
        Ok(Allocation::data(extent.blocks))
    }

    /// Connects again to a device that was lost, and reads its properties afresh.
    async fn rebind(&self) -> Result {
        Ok(())
    }

    /// Adds the driver's own state to a snapshot.
    fn inspect(&self, _report: &mut Report) {}
}
