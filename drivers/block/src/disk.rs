//! The handle through which clients use a device.

use alloc::rc::Rc;
use core::cell::{Cell, RefCell};
use core::num::NonZeroU16;

use quod_runtime::Runtime;
use slab::Slab;

use crate::queue::Queue;
use crate::request::Operation;
use crate::staging::Staging;
use crate::worker::DynDriver;
use crate::{
    Buffer, Completion, DeviceFlags, Driver, Error, Flags, Info, Pool, Report, Request, Result,
    Sector, Stats,
};

/// The name of a buffer that is attached to a disk. Zero is never one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BufferId(NonZeroU16);

impl BufferId {
    /// The id with this number, unless it is zero.
    pub fn new(number: u16) -> Option<Self> {
        NonZeroU16::new(number).map(Self)
    }

    /// Its number.
    pub fn get(self) -> u16 {
        self.0.get()
    }

    fn key(self) -> usize {
        usize::from(self.get() - 1)
    }
}

/// Who attached a buffer, and so may detach it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holder {
    Client,
    Session,
}

pub(crate) struct Shared {
    queue: Rc<Queue>,
    attached: RefCell<Slab<(Buffer, Holder)>>,
    /// What [`Disk::set_length`] was told, and the size that the disk had then.
    length: Cell<Option<(u64, u64)>>,
    pub(crate) staging: Staging,
    pub(crate) in_session: Cell<bool>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.queue.close();
    }
}

/// A block device of any kind. Clones share it, and compare equal.
///
/// When the last clone goes, queued requests still finish, and then the driver is dropped.
#[derive(Clone)]
pub struct Disk(pub(crate) Rc<Shared>);

impl PartialEq for Disk {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }
}

impl core::fmt::Debug for Disk {
    fn fmt(&self, out: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        out.debug_tuple("Disk").field(&self.info()).finish()
    }
}

impl Disk {
    /// Puts the block interface in front of `driver`. Requests run as tasks of `runtime`.
    pub fn new(runtime: &Runtime, driver: Rc<impl Driver>) -> Self {
        let queue = Queue::new(runtime.clone(), driver);
        Self(Rc::new(Shared {
            queue,
            attached: RefCell::default(),
            length: Cell::new(None),
            staging: Staging::new(),
            in_session: Cell::new(false),
        }))
    }

    pub(crate) fn queue_of_requests(&self) -> &Rc<Queue> {
        &self.0.queue
    }

    pub(crate) fn driver(&self) -> &dyn DynDriver {
        &*self.0.queue.driver
    }

    /// The runtime that it runs on.
    pub fn runtime(&self) -> &Runtime {
        &self.0.queue.runtime
    }

    /// Its size and abilities, as they are now.
    pub fn info(&self) -> Info {
        self.0.queue.driver.info()
    }

    /// Says that the disk is a file of only `bytes` bytes, which was padded to whole blocks. An
    /// image that is opened on it later does not take the padding for data that the file has lost.
    ///
    /// It holds until the size of the disk changes.
    pub fn set_length(&self, bytes: u64) {
        self.0.length.set(Some((bytes, self.info().size())));
    }

    /// What [`set_length`](Self::set_length) was told, if that still holds.
    pub fn exact_length(&self) -> Option<u64> {
        let (length, size) = self.0.length.get()?;
        (size == self.info().size()).then_some(length.min(size))
    }

    /// Its size in bytes, without any [padding](Self::set_length).
    #[inline]
    pub fn length(&self) -> u64 {
        self.exact_length().unwrap_or_else(|| self.info().size())
    }

    /// The pool of the buffers that it uses without a copy.
    pub fn pool(&self) -> Pool {
        self.0.queue.driver.pool()
    }

    /// A zeroed buffer of `size` bytes that this disk uses without a copy. If memory is short, it
    /// waits a few seconds for some to come free.
    pub async fn buffer(&self, size: usize) -> Result<Buffer> {
        let buffer = self.pool().take(size).await?;
        buffer.fill(0, size, 0);
        Ok(buffer)
    }

    /// Keeps `buffer` under an id until it is detached.
    pub fn attach(&self, buffer: &Buffer) -> Result<BufferId> {
        self.attach_for(Holder::Client, buffer)
    }

    pub(crate) fn attach_for(&self, holder: Holder, buffer: &Buffer) -> Result<BufferId> {
        let mut attached = self.0.attached.borrow_mut();
        let number = u16::try_from(attached.vacant_key() + 1).ok();
        let id = number
            .and_then(BufferId::new)
            .ok_or(Error::TooManyBuffers)?;
        attached.insert((buffer.clone(), holder));
        Ok(id)
    }

    /// The buffer that is attached as `id`.
    pub fn attached(&self, id: BufferId) -> Result<Buffer> {
        self.0
            .attached
            .borrow()
            .get(id.key())
            .map(|(buffer, _)| buffer.clone())
            .ok_or(Error::UnknownBuffer(id.get()))
    }

    /// Frees `id`, unless it is a session's. Requests that already use the buffer keep it until they complete.
    pub fn detach(&self, id: BufferId) -> Result {
        self.detach_for(Holder::Client, id)
    }

    pub(crate) fn detach_for(&self, holder: Holder, id: BufferId) -> Result {
        let mut attached = self.0.attached.borrow_mut();
        if attached.get(id.key()).is_none_or(|(_, own)| *own != holder) {
            return Err(Error::UnknownBuffer(id.get()));
        }
        attached.remove(id.key());
        Ok(())
    }

    /// Queues `request` now, behind those queued before. A request that is refused is complete at
    /// once. One that is split completes when all of its pieces have, with the first error.
    pub fn queue(&self, request: Request) -> Completion {
        self.0.queue.submit(request)
    }

    /// Queues [`Request::flush`].
    pub fn flush(&self) -> Completion {
        self.queue(Request::flush())
    }

    /// Waits until every request queued before this call has completed, without flushing.
    pub fn drain(&self) -> impl Future<Output = ()> + use<> {
        let request = Request::new(Operation::Drain, Sector(0), 0).with(Flags::BARRIER_BEFORE);
        let completion = self.queue(request);
        async { _ = completion.await }
    }

    /// Connects again to a device that was lost, and reads its properties afresh. Dropping the
    /// future does not stop that.
    pub async fn rebind(&self) -> Result {
        let driver = self.0.queue.driver.clone();
        self.runtime()
            .spawn(async move { driver.rebind().await })
            .await
    }

    /// Its statistics since it was made or they were last taken.
    pub fn stats(&self) -> Stats {
        self.0.queue.stats()
    }

    /// Returns its statistics and clears them.
    pub fn take_stats(&self) -> Stats {
        self.0.queue.take_stats()
    }

    /// A snapshot of its state and its driver's.
    pub fn inspect(&self) -> Report {
        let (info, pool) = (self.info(), self.pool());
        let mut report = Report::default();
        report.add("size", info.size());
        report.add("block-size", info.block_size);
        report.add("physical-block-size", info.physical_block_size);
        report.add("blocks", info.block_count);
        match info.max_transfer {
            Some(bytes) => report.add("max-transfer", bytes),
            None => report.add("max-transfer", "unbounded"),
        }
        for (key, flag) in [
            ("read-only", DeviceFlags::READ_ONLY),
            ("removable", DeviceFlags::REMOVABLE),
            ("boot-partition", DeviceFlags::BOOT_PARTITION),
            ("trim", DeviceFlags::TRIM),
            ("secure-trim", DeviceFlags::SECURE_TRIM),
        ] {
            report.add(key, info.flags.contains(flag));
        }
        if info.flags.contains(DeviceFlags::TRIM) {
            report.add("trim-granularity", info.trim_granularity);
            report.add("trim-alignment", info.trim_alignment);
        }
        report.add("unfinished-requests", self.0.queue.unfinished());
        report.add("remapped-requests", self.0.queue.mapped());
        report.add("attached-buffers", self.0.attached.borrow().len());
        report.add("buffer-pages", pool.page_count());
        report.add("bytes-copied", pool.bytes_copied());
        self.0.queue.driver.inspect(&mut report);
        report
    }
}
