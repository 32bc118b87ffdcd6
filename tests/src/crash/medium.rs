//! A disk with a volatile write cache, which remembers enough to lose power at any earlier moment.

use std::cell::{Ref, RefCell};
use std::ops::Range;
use std::rc::Rc;

use quod_block::{DeviceFlags, Disk, Driver, Extent, Info, Pool, Report, Result, Transfer};
use quod_runtime::Runtime;

use super::{Contents, FaultInjector};
use crate::Rng;

const SECTOR: usize = 512;

/// The byte that discarded sectors hold, and that free space should be filled with.
pub const STALE: u8 = 0xee;

/// A moment at which the power can fail: the number of writes and flushes before it.
pub type Cut = usize;

enum Event {
    Write { offset: usize, bytes: Vec<u8> },
    Flush,
}

struct Recorder {
    pool: Pool,
    initial: Contents,
    contents: RefCell<Contents>,
    log: RefCell<Vec<Event>>,
}

impl Recorder {
    fn record(&self, extent: Extent, bytes: Vec<u8>) -> Result {
        let offset = bytes_of(extent).start;
        self.contents.borrow_mut().write(offset, &bytes);
        self.log.borrow_mut().push(Event::Write { offset, bytes });
        Ok(())
    }
}

fn bytes_of(extent: Extent) -> Range<usize> {
    extent.start.0 as usize * SECTOR..extent.end().0 as usize * SECTOR
}

impl Driver for Recorder {
    fn info(&self) -> Info {
        let mut info = Info::new(SECTOR as u32, (self.initial.len() / SECTOR) as u64);
        info.flags = DeviceFlags::TRIM;
        info
    }

    fn pool(&self) -> Pool {
        self.pool.clone()
    }

    async fn read(&self, transfer: Transfer) -> Result {
        let mut offset = transfer.offset;
        for part in self.contents.borrow().parts(bytes_of(transfer.extent)) {
            transfer.buffer.write(offset, part);
            offset += part.len();
        }
        Ok(())
    }

    async fn write(&self, transfer: Transfer) -> Result {
        let mut bytes = vec![0; transfer.length];
        transfer.buffer.read(transfer.offset, &mut bytes);
        self.record(transfer.extent, bytes)
    }

    async fn flush(&self) -> Result {
        self.log.borrow_mut().push(Event::Flush);
        Ok(())
    }

    async fn trim(&self, extent: Extent, _secure: bool) -> Result {
        self.record(extent, vec![STALE; bytes_of(extent).len()])
    }

    fn inspect(&self, report: &mut Report) {
        report.add("driver", "recorder");
    }
}

/// The disk. It keeps 512-byte sectors atomic, whatever its block size, and its flush is honest.
pub struct CrashDisk {
    runtime: Runtime,
    recorder: Rc<Recorder>,
    injector: Rc<FaultInjector>,
}

impl CrashDisk {
    /// A disk that durably holds `initial`. Requests complete in an order drawn from `seed`.
    pub fn new(runtime: &Runtime, initial: Vec<u8>, block_size: u32, seed: u64) -> Self {
        Self::holding(runtime, Contents::new(&initial), block_size, seed)
    }

    /// [`new`](Self::new), with no bytes copied.
    pub(crate) fn holding(
        runtime: &Runtime,
        initial: Contents,
        block_size: u32,
        seed: u64,
    ) -> Self {
        let recorder = Rc::new(Recorder {
            pool: Pool::new(runtime),
            contents: RefCell::new(initial.clone()),
            initial,
            log: RefCell::default(),
        });
        Self {
            runtime: runtime.clone(),
            injector: FaultInjector::new(Disk::new(runtime, recorder.clone()), block_size, seed),
            recorder,
        }
    }

    /// A new connection to it.
    pub fn disk(&self) -> Disk {
        self.injector.disk()
    }

    /// A new connection with 512-byte blocks, no delays and no faults. It still works after the
    /// runtime's tasks were cancelled, as in a guest that crashed.
    pub fn direct(&self) -> Disk {
        Disk::new(&self.runtime, self.recorder.clone())
    }

    /// The layer behind [`Self::disk`], to watch and disturb its requests with.
    pub fn injector(&self) -> &FaultInjector {
        &self.injector
    }

    /// The layer behind [`Self::disk`].
    #[deprecated = "use `injector`"]
    pub fn meddler(&self) -> &FaultInjector {
        self.injector()
    }

    /// The present moment.
    pub fn now(&self) -> Cut {
        self.recorder.log.borrow().len()
    }

    /// What a read would see now.
    pub fn contents(&self) -> Vec<u8> {
        self.recorder.contents.borrow().to_vec()
    }

    /// [`contents`](Self::contents), with no bytes copied.
    pub(crate) fn snapshot(&self) -> Contents {
        self.recorder.contents.borrow().clone()
    }

    /// For each moment so far, the bytes that were then written or discarded, or `None` for a flush.
    pub fn requests(&self) -> Vec<Option<Range<usize>>> {
        let bytes = |event: &Event| match event {
            Event::Write { offset, bytes } => Some(*offset..offset + bytes.len()),
            Event::Flush => None,
        };
        self.recorder.log.borrow().iter().map(bytes).collect()
    }

    /// Its history from the start. The disk cannot be written while this exists.
    pub fn replay(&self) -> Replay<'_> {
        Replay {
            log: self.recorder.log.borrow(),
            durable: self.recorder.initial.clone(),
            unflushed: 0..0,
            ignored_flush: None,
        }
    }
}

/// A moment in a [`CrashDisk`]'s history.
pub struct Replay<'a> {
    log: Ref<'a, Vec<Event>>,
    durable: Contents,
    unflushed: Range<Cut>,
    ignored_flush: Option<Cut>,
}

impl Replay<'_> {
    /// The same history, had the flush at `cut` done nothing.
    pub fn without_flush(mut self, cut: Cut) -> Self {
        self.ignored_flush = Some(cut);
        self
    }

    /// Moves on to `cut`.
    pub fn advance_to(&mut self, cut: Cut) {
        assert!(cut >= self.unflushed.end, "a replay only runs forwards");
        for index in self.unflushed.end..cut {
            if matches!(self.log[index], Event::Flush) && self.ignored_flush != Some(index) {
                for (offset, bytes) in writes(&self.log[self.unflushed.start..index]) {
                    self.durable.write(offset, bytes);
                }
                self.unflushed.start = index + 1;
            }
        }
        self.unflushed.end = cut;
    }

    /// Whether [`Self::crash`] has more than one possible result.
    pub fn has_unflushed_writes(&self) -> bool {
        !self.unflushed.is_empty()
    }

    /// What the disk could hold had the power failed at this moment: everything that was flushed,
    /// and a random subset of the sectors written since.
    pub fn crash(&self, rng: &mut Rng) -> Vec<u8> {
        self.crash_state(rng).to_vec()
    }

    /// [`crash`](Self::crash), as a disk of its own.
    pub fn survivor(&self, runtime: &Runtime, rng: &mut Rng) -> CrashDisk {
        CrashDisk::holding(runtime, self.crash_state(rng), SECTOR as u32, 0)
    }

    /// [`crash`](Self::crash), with only the unflushed pages copied.
    pub(crate) fn crash_state(&self, rng: &mut Rng) -> Contents {
        let mut contents = self.durable.clone();
        // Even odds for each sector would all but never keep, or lose, a large write whole.
        let (percent, tearing) = ([20, 50, 50, 80, 95][rng.usize(..5)], rng.bool());
        for (offset, bytes) in writes(&self.log[self.unflushed.clone()]) {
            let unit = if tearing && rng.bool() {
                SECTOR
            } else {
                bytes.len()
            };
            for (index, part) in bytes.chunks(unit).enumerate() {
                if rng.u8(..100) < percent {
                    contents.write(offset + index * unit, part);
                }
            }
        }
        contents
    }
}

fn writes(events: &[Event]) -> impl Iterator<Item = (usize, &[u8])> {
    events.iter().filter_map(|event| match event {
        Event::Write { offset, bytes } => Some((*offset, &bytes[..])),
        Event::Flush => None,
    })
}
