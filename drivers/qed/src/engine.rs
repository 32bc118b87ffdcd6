//! The driver behind an open image.
//!
//! Two rules make it safe against a power cut, given atomic sectors and an honest flush:
//!
//! 1. No pointer is written until all that it points to is durable. An entry changes in the cache
//!    only once its cluster or table is written in full ([`allocate`]), and goes to the disk only
//!    after a flush ([`commit`]).
//! 2. No cluster is used again until its unmapping is durable and every request that might still
//!    touch it has ended ([`discard`], [`commit`], [`remap`]).
//!
//! Locks are taken in this order: `changing`, `reserving`, `block_locks`, `cluster_locks`,
//! `table_locks`, `committing`. Reclaiming waits for requests in flight, so only a task that holds
//! no epoch and no cluster lock may call [`Engine::sync`].

mod allocate;
mod commit;
mod discard;
mod read;
mod remap;
mod tables;
mod thin;
mod write;

use alloc::boxed::Box;
use alloc::rc::{Rc, Weak};
use core::cell::{Cell, OnceCell, RefCell};
use core::ops::Range;

use arrayvec::ArrayVec;
use quod_block::runtime::{Boxed, Mutex, Semaphore, Signal};
use quod_block::{
    Access, Allocation, Buffer, DeviceFlags, Disk, Driver, Extent, Info, Pool, Remap, Report,
    Transfer,
};

use self::commit::Commits;
use self::write::Payload;
use crate::cache::Cache;
use crate::check::{Purpose, scan};
use crate::error::{Error, Result};
use crate::free_map::FreeMap;
use crate::geometry::{Geometry, SECTOR_BYTES};
use crate::header::{Header, Layout, RawHeader};
use crate::locks::{Epochs, RangeLocks};
use crate::options::OpenOptions;
use crate::reservations::Reservations;
use crate::spare::Spare;

pub(crate) struct Engine {
    /// For the tasks that it starts.
    this: Weak<Self>,
    /// The disk that holds the image.
    lower: Disk,
    /// That disk as it was when the image was opened.
    lower_at_open: Info,
    /// Where on it a data cluster could then start.
    cluster_starts: Range<u64>,
    backing: Option<Disk>,
    /// Taken once, so that a backing disk that vanishes gives errors and not zeroes.
    backing_bytes: u64,
    header: RefCell<Header>,
    layout: Layout,
    info: Cell<Info>,

    cache: RefCell<Cache>,
    /// A slice has been loaded, or has become evictable.
    cache_changed: Signal,
    /// The end of the newest table that was never loaded, and so is known to be zeroes.
    blank_slices: RefCell<Range<u64>>,
    map: RefCell<FreeMap>,
    reservations: RefCell<Reservations>,
    /// Set when the image becomes writable.
    spare: OnceCell<Spare>,

    /// Bytes of the image being written, in whole blocks of a lower disk whose blocks are larger
    /// than ours. Writing part of such a block rewrites all of it.
    block_locks: RangeLocks,
    /// Clusters of the image whose entries are about to change.
    cluster_locks: RangeLocks,
    /// L1 entries that are getting a table.
    table_locks: RangeLocks,
    /// Every request that follows entries to data is in an epoch, unless it was remapped.
    epochs: Epochs,
    merging: Semaphore,
    /// The buffers of merges that have ended, kept for the next ones until a sync.
    stages: RefCell<ArrayVec<Buffer, { allocate::MAX_MERGES }>>,
    commits: Commits,
    /// Held while the image becomes writable, grows or closes.
    changing: Mutex<()>,
    /// Held by a reservation that needs I/O, so that closing can wait for it.
    reserving: Mutex<()>,
    closed: Cell<bool>,
}

impl Engine {
    /// A read-only engine.
    pub fn new(lower: Disk, header: Header, options: OpenOptions) -> Rc<Self> {
        let backing = options.backing;
        let mut info = Info::new(SECTOR_BYTES as u32, header.size() / SECTOR_BYTES);
        info.trim_granularity = header.cluster_size() as u32;
        info.physical_block_size = lower.info().physical_block_size.min(info.trim_granularity);
        info.flags = DeviceFlags::READ_ONLY;
        Rc::new_cyclic(|this| Self {
            this: this.clone(),
            lower_at_open: lower.info(),
            cluster_starts: header.layout.cluster_starts(lower.length()),
            lower,
            backing_bytes: backing.as_ref().map_or(0, |disk| disk.info().size()),
            backing,
            layout: header.layout,
            header: RefCell::new(header),
            info: Cell::new(info),
            cache: RefCell::new(Cache::new(options.cache_bytes)),
            cache_changed: Signal::new(),
            blank_slices: RefCell::default(),
            map: RefCell::new(FreeMap::new(0, options.map_bytes)),
            reservations: RefCell::new(Reservations::new()),
            spare: OnceCell::new(),
            block_locks: RangeLocks::default(),
            cluster_locks: RangeLocks::default(),
            table_locks: RangeLocks::default(),
            epochs: Epochs::default(),
            merging: Semaphore::new(allocate::MAX_MERGES),
            stages: RefCell::default(),
            commits: Commits::new(),
            changing: Mutex::new(()),
            reserving: Mutex::new(()),
            closed: Cell::new(false),
        })
    }

    pub fn header(&self) -> Header {
        self.header.borrow().clone()
    }

    pub fn has_unwritten_tables(&self) -> bool {
        self.cache.borrow().unwritten() > 0
    }

    fn geometry(&self) -> Geometry {
        self.layout.geometry
    }

    fn check_open(&self) -> Result {
        match self.closed.get() {
            true => Err(Error::Closed),
            false => Ok(()),
        }
    }

    fn check_writable(&self) -> Result {
        self.check_open()?;
        self.commits.check_not_failed()
    }

    // Inlined, so that it is compiled in the caller's crate, which is built for size.
    #[inline]
    pub fn make_writable(&self) -> Boxed<'_, Result> {
        Box::pin(async move {
            let _changing = self.changing.lock().await;
            self.check_open()?;
            let mut info = self.info.get();
            if !info.is_read_only() {
                return Ok(());
            }
            if self.lower.info().is_read_only() {
                return Err(quod_block::Error::ReadOnly.into());
            }
            let (mut header, map_bytes) = (self.header(), self.map.borrow().memory_limit());
            let (_, map) =
                scan(&self.lower, &header, map_bytes, Purpose::Open(&self.cache)).await?;
            let spare = Spare::take_from(&self.lower.pool()).await?;
            self.cache.borrow_mut().set_memory_aside()?;
            // The tables may have come from the backend's cache, left by a guest that crashed. A
            // cluster that is free in them is not safe to use until they are on the medium.
            self.lower.flush().await?;
            header.settle(&self.lower).await?;

            self.header.replace(header);
            self.map.replace(map);
            self.spare.get_or_init(|| spare);
            info.flags = DeviceFlags::TRIM | DeviceFlags::NATIVE_ZERO;
            self.info.set(info);
            Ok(())
        })
    }

    /// Refuses all further requests but flushes.
    pub async fn close(&self) {
        let _changing = self.changing.lock().await;
        let _reserving = self.reserving.lock().await;
        self.closed.set(true);
    }

    /// Grows the image. `upper` is the disk that this engine drives.
    pub async fn resize(&self, upper: &Disk, size: u64) -> Result {
        let _changing = self.changing.lock().await;
        // An earlier request may be clearing the last cluster beyond the old end.
        upper.drain().await;
        self.check_writable()?;
        let (geometry, mut info) = (self.geometry(), self.info.get());
        let old_size = info.size();
        if info.is_read_only() {
            return Err(quod_block::Error::ReadOnly.into());
        }
        if size < old_size {
            return Err(Error::CannotShrink { size: old_size });
        }
        geometry.check_image_size(size).map_err(Error::Invalid)?;
        if size == old_size {
            return Ok(());
        }

        // The rest of the last cluster, and the rest of the backing disk, would come into view.
        let hidden = 0..self.backing_bytes.clamp(old_size, size);
        let hidden_end = geometry.bytes_of(&geometry.clusters_of(&hidden)).end;
        self.zero_bytes(old_size..hidden_end).await?;
        self.sync().await?;

        let raw = RawHeader {
            image_size: size.into(),
            ..self.header.borrow().raw
        };
        raw.store(&self.lower)
            .await
            .map_err(|error| self.commits.fail(error))?;
        self.header.borrow_mut().raw = raw;
        info.block_count = size / SECTOR_BYTES;
        self.info.set(info);
        Ok(())
    }

    /// The bytes of a request that clears `extent`. A partial last cluster counts as a whole one.
    fn bytes_to_clear(&self, extent: Extent) -> Range<u64> {
        let mut bytes = bytes_of(extent);
        let may_be_growing = self.changing.try_lock().is_none();
        if bytes.end == self.info.get().size() && !may_be_growing {
            bytes.end = bytes.end.next_multiple_of(self.geometry().cluster_size());
        }
        bytes
    }
}

fn bytes_of(extent: Extent) -> Range<u64> {
    extent.start.0 * SECTOR_BYTES..(extent.start.0 + extent.blocks) * SECTOR_BYTES
}

impl Driver for Engine {
    fn info(&self) -> Info {
        self.info.get()
    }

    fn pool(&self) -> Pool {
        self.lower.pool()
    }

    fn map(&self, extent: Extent, access: Access) -> Option<Remap<'_>> {
        self.remap(bytes_of(extent), access)
    }

    async fn read(&self, transfer: Transfer) -> quod_block::Result {
        self.check_open()?;
        let bytes = bytes_of(transfer.extent);
        Ok(self
            .read_bytes(bytes, &transfer.buffer, transfer.offset)
            .await?)
    }

    async fn write(&self, transfer: Transfer) -> quod_block::Result {
        self.check_writable()?;
        let payload = Payload {
            bytes: bytes_of(transfer.extent),
            data: Some((&transfer.buffer, transfer.offset)),
        };
        Ok(self.store(&payload).await?)
    }

    async fn flush(&self) -> quod_block::Result {
        if !self.info.get().is_read_only() {
            Box::pin(self.sync()).await?;
        }
        Ok(())
    }

    async fn trim(&self, extent: Extent, _secure: bool) -> quod_block::Result {
        self.check_writable()?;
        Ok(self.trim_bytes(self.bytes_to_clear(extent)).await?)
    }

    async fn zero(&self, extent: Extent) -> quod_block::Result {
        self.check_writable()?;
        Ok(self.zero_bytes(self.bytes_to_clear(extent)).await?)
    }

    fn room(&self) -> Option<u64> {
        (!self.info.get().is_read_only()).then(|| self.room_bytes())
    }

    async fn reserve(&self, extent: Extent) -> quod_block::Result {
        self.check_writable()?;
        match self.reserve_bytes(bytes_of(extent)).await {
            Err(Error::Full) => Err(quod_block::Error::NoRoom),
            result => Ok(result?),
        }
    }

    async fn allocation(&self, extent: Extent) -> quod_block::Result<Allocation> {
        self.check_open()?;
        Ok(self.allocation_of(bytes_of(extent)).await?)
    }

    fn inspect(&self, report: &mut Report) {
        let (header, cache) = (self.header.borrow(), self.cache.borrow());
        report.add("driver", "qed");
        report.add("cluster-size", header.cluster_size());
        report.add("table-size", header.table_size());
        if let Some(backing) = header.backing() {
            report.add("backing", format_args!("{:?}", backing.name));
            report.add("backing-raw", backing.raw);
        }
        report.add("cached-slices", cache.len());
        if !self.info.get().is_read_only() {
            let map = self.free_map();
            report.add("used-clusters", map.used());
            report.add("free-clusters", map.free());
            report.add("reserved-clusters", self.reservations.borrow().count());
            report.add("unwritten-slices", cache.unwritten());
            self.commits.inspect(report);
        }
    }
}
