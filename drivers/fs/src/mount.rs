//! A mount's life: its lock, what is open on it, the sync that nobody asks for, and its end.

use alloc::boxed::Box;
use alloc::rc::{Rc, Weak};
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::future::poll_fn;
use core::ops::{Deref, Range};
use core::pin::{Pin, pin};
use core::task::Poll;
use core::time::Duration;

use quod_block::runtime::{Instant, Mutex, MutexGuard, Runtime, Signal, yield_now};
use quod_block::{DeviceFlags, Disk};
use quod_fs_driver::{Cache, Capability, Driver, Error, Kind, Node, ReadOnly, Result};

use crate::finish::Finish;
use crate::formats;
use crate::options::Options;

/// How long a change may wait for a sync that nobody asks for.
const SYNC_DELAY: Duration = Duration::from_secs(5);

/// A file or directory that is in use between calls. Such a file cannot be removed. A directory
/// can, and is then marked, since its number may be given to something else.
pub struct Open {
    node: Node,
    removed: Cell<bool>,
    all: Rc<AllOpen>,
}

/// All that is open, in the order of its node's id. A deep tree has thousands.
#[derive(Default)]
struct AllOpen(RefCell<Vec<(u64, Weak<Open>)>>);

impl AllOpen {
    /// Where the handles on the node `id` are, or would be.
    fn places(&self, id: u64) -> Range<usize> {
        let all = self.0.borrow();
        let start = all.partition_point(|&(other, _)| other < id);
        start..start + all[start..].partition_point(|&(other, _)| other == id)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        let mut places = self.all.places(self.id());
        let mut all = self.all.0.borrow_mut();
        if let Some(own) = places.rfind(|&place| core::ptr::eq(all[place].1.as_ptr(), self)) {
            all.remove(own);
        }
    }
}

impl Open {
    pub fn node(&self) -> Result<&Node> {
        if self.removed.get() {
            Err(Error::NotFound)
        } else {
            Ok(&self.node)
        }
    }

    pub fn id(&self) -> u64 {
        self.node.id
    }
}

/// The directories that the last path led through, which the next need not look up again.
///
/// Following any path replaces or empties it, and it never holds that path's last name. So it
/// cannot hold a directory that a call goes on to remove or move.
#[derive(Default)]
pub struct Trail {
    /// From the root down, each with the length of `canonical` up to it.
    pub ancestors: Vec<(Node, usize)>,
    pub canonical: Vec<u8>,
}

pub struct Mount {
    pub runtime: Runtime,
    pub kind: Kind,
    capabilities: Vec<Capability>,
    pub read_only: Option<ReadOnly>,
    pub warning: Option<&'static str>,
    pub cache_bytes: usize,
    /// `None` once it has been unmounted.
    state: RefCell<Option<(Rc<dyn Driver>, Disk)>>,
    /// Why unmounting failed.
    failure: RefCell<Option<Error>>,
    /// Held by each call that follows a path, so that what it has checked stays true.
    names: Mutex<()>,
    /// Held from finding a file's end until the write there.
    pub appending: Mutex<()>,
    open: Rc<AllOpen>,
    /// Those of them that are disks, and so change through no other handle.
    disks: RefCell<Vec<Weak<Open>>>,
    pub trail: Cell<Trail>,
    /// How many small calls there have been since other tasks had a turn.
    small_calls: Cell<u8>,
    sync_at: Cell<Option<Instant>>,
    /// No caller can reach it any more.
    abandoned: Cell<bool>,
    changed: Signal,
}

/// The callers' share in a mount. Dropping it unmounts.
pub struct Owner(pub Rc<Mount>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.abandoned.set(true);
        self.0.changed.notify();
    }
}

/// The driver, while no other call is following a path.
pub struct Locked<'a> {
    pub mount: &'a Mount,
    driver: Rc<dyn Driver>,
    _guard: MutexGuard<'a, ()>,
}

impl Deref for Locked<'_> {
    type Target = dyn Driver;

    fn deref(&self) -> &Self::Target {
        &*self.driver
    }
}

/// Has a sync follow a change, however the change ends.
pub struct Changing<'a>(&'a Mount);

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        if self.0.sync_at.get().is_none() {
            self.0.sync_at.set(Some(self.0.runtime.now() + SYNC_DELAY));
            self.0.changed.notify();
        }
    }
}

impl Mount {
    pub async fn start(disk: Disk, options: Options) -> Result<Owner> {
        let (info, mut settings) = (disk.info(), options.settings);
        if info.block_size > 4096 {
            return Err(Error::Unsupported("sectors above 4 KiB".into()));
        }
        let is_in_image = info.flags.contains(DeviceFlags::READ_ONLY_FORMAT);
        settings.read_only = (settings.read_only)
            .or(is_in_image.then_some(ReadOnly::ImageFormat))
            .or(info.is_read_only().then_some(ReadOnly::Disk));
        let cache = Cache::new(&disk, settings.cache_bytes);
        let driver = match options.driver {
            Some(mounter) => mounter.mount(cache, settings.clone()).await?,
            None => formats::mount(cache, &settings).await?,
        };
        let mount = Rc::new(Self {
            runtime: disk.runtime().clone(),
            kind: driver.kind(),
            capabilities: (Capability::ALL.into_iter())
                .filter(|&what| driver.supports(what))
                .collect(),
            read_only: match (settings.read_only, driver.read_only()) {
                (Some(ReadOnly::Requested), _) => Some(ReadOnly::Requested),
                // Another disk or image would not help then.
                (_, format @ Some(ReadOnly::Format(_))) => format,
                (of_disk, of_driver) => of_disk.or(of_driver),
            },
            warning: driver.warning(),
            cache_bytes: settings.cache_bytes,
            state: RefCell::new(Some((driver, disk))),
            failure: RefCell::new(None),
            names: Mutex::new(()),
            appending: Mutex::new(()),
            open: Rc::default(),
            disks: RefCell::default(),
            trail: Cell::default(),
            small_calls: Cell::new(0),
            sync_at: Cell::new(None),
            abandoned: Cell::new(false),
            changed: Signal::new(),
        });
        mount.runtime.spawn_boxed(Box::pin(mount.clone().attend()));
        Ok(Owner(mount))
    }

    /// The driver, for a call on a file that is open.
    pub fn driver(&self) -> Result<Rc<dyn Driver>> {
        let state = self.state.borrow();
        Ok(state.as_ref().ok_or(Error::Unmounted)?.0.clone())
    }

    pub fn disk(&self) -> Result<Disk> {
        let state = self.state.borrow();
        Ok(state.as_ref().ok_or(Error::Unmounted)?.1.clone())
    }

    /// Waits for the calls before this one. It lets other tasks run now and then, so that a long
    /// series of calls that never wait for the disk starves nobody.
    pub async fn lock(&self) -> Result<Locked<'_>> {
        let guard = self.names.lock().await;
        if self.is_turn_due(0) {
            yield_now().await;
        }
        Ok(Locked {
            mount: self,
            driver: self.driver()?,
            _guard: guard,
        })
    }

    /// Whether other tasks should have a turn before a read or write of `len` bytes. The cache may
    /// answer a long series of them without ever waiting.
    pub fn is_turn_due(&self, len: u64) -> bool {
        self.small_calls.update(|count| (count + 1) % 16);
        self.small_calls.get() == 0 || len > 16 << 10
    }

    pub fn supports(&self, what: Capability) -> bool {
        self.capabilities.contains(&what)
    }

    pub fn require(&self, what: Capability) -> Result {
        match self.supports(what) {
            true => Ok(()),
            false => Err(Error::CannotKeep(self.kind, what)),
        }
    }

    /// Begins a change, unless none is allowed.
    pub fn change(&self) -> Result<Changing<'_>> {
        match &self.read_only {
            Some(reason) => Err(Error::ReadOnly(reason.clone())),
            None => Ok(Changing(self)),
        }
    }

    /// Runs `call` under the lock, and to its end even if the future is dropped.
    pub fn finish<T>(
        self: &Rc<Self>,
        call: impl AsyncFnOnce(&Locked<'_>) -> Result<T> + 'static,
    ) -> Finish<Result<T>> {
        let this = self.clone();
        let work = async move { call(&this.lock().await?).await };
        Finish::new(&self.runtime, Box::pin(work))
    }

    pub fn open(&self, node: Node) -> Rc<Open> {
        let place = self.open.places(node.id).end;
        let open = Rc::new(Open {
            node,
            removed: Cell::new(false),
            all: self.open.clone(),
        });
        (self.open.0.borrow_mut()).insert(place, (open.id(), Rc::downgrade(&open)));
        open
    }

    /// Keeps other handles from changing the file's content, for as long as `open` lives.
    pub fn hold_as_disk(&self, open: &Rc<Open>) -> Result {
        self.check_not_disk(&open.node, None)?;
        let mut disks = self.disks.borrow_mut();
        disks.retain(|disk| disk.strong_count() > 0);
        disks.push(Rc::downgrade(open));
        Ok(())
    }

    /// Fails if `file` is held as a disk by any handle but `own`.
    pub fn check_not_disk(&self, file: &Node, own: Option<&Rc<Open>>) -> Result {
        let disks = self.disks.borrow();
        let holder = (disks.iter().filter_map(Weak::upgrade)).find(|it| it.node.id == file.id);
        match holder.is_none_or(|holder| own.is_some_and(|own| Rc::ptr_eq(own, &holder))) {
            true => Ok(()),
            false => Err(Error::Busy),
        }
    }

    pub fn has_any_open(&self) -> bool {
        !self.open.0.borrow().is_empty()
    }

    pub fn is_open(&self, node: &Node) -> bool {
        !self.open.places(node.id).is_empty()
    }

    /// Tells whoever has a directory open that it has been removed.
    pub fn note_removed(&self, node: &Node) {
        let places = self.open.places(node.id);
        let mut all = self.open.0.borrow_mut();
        for open in all.drain(places).filter_map(|(_, open)| open.upgrade()) {
            open.removed.set(true);
        }
    }

    pub fn sync(self: &Rc<Self>) -> Finish<Result> {
        let this = self.clone();
        let work = async move {
            // The calls before it are covered, and those after it need not wait.
            let driver = this.lock().await?.driver;
            this.sync_at.set(None);
            driver.sync().await
        };
        Finish::new(&self.runtime, Box::pin(work))
    }

    pub fn unmount(self: &Rc<Self>) -> Finish<Result> {
        let this = self.clone();
        let work = async move {
            let _guard = this.names.lock().await;
            let Some((driver, _)) = this.state.take() else {
                return Err(this.failure.borrow().clone().unwrap_or(Error::Unmounted));
            };
            this.changed.notify();
            let outcome = driver.unmount().await;
            this.failure.replace(outcome.clone().err());
            outcome
        };
        Finish::new(&self.runtime, Box::pin(work))
    }

    /// The mount's own task: it syncs, gives back memory, and unmounts when nobody else will.
    async fn attend(self: Rc<Self>) {
        loop {
            let deadline = self.sync_at.get();
            let is_due = || deadline.is_some_and(|deadline| deadline <= self.runtime.recent());
            let has_news = || {
                let is_ending = self.abandoned.get() || self.state.borrow().is_none();
                is_ending || deadline.is_none() && self.sync_at.get().is_some()
            };
            {
                let mut timer = deadline.map(|deadline| self.runtime.sleep_until(deadline));
                let mut news = pin!(self.changed.wait_until(has_news));
                let mut shortage = pin!(self.runtime.shortage());
                poll_fn(|context| {
                    if shortage.as_mut().poll(context).is_ready() {
                        self.driver().iter().for_each(|driver| driver.shrink());
                    } else if news.as_mut().poll(context).is_pending()
                        && timer
                            .as_mut()
                            .is_none_or(|timer| Pin::new(timer).poll(context).is_pending())
                    {
                        return Poll::Pending;
                    }
                    Poll::Ready(())
                })
                .await;
            }
            let unattended = if self.state.borrow().is_none() {
                return;
            } else if self.abandoned.get() {
                self.unmount()
            } else if is_due() && self.sync_at.get() == deadline {
                self.sync()
            } else {
                continue;
            };
            match unattended.await {
                Ok(()) | Err(Error::Unmounted) => {}
                Err(Error::OutOfMemory { .. } | Error::Disk(quod_block::Error::OutOfMemory))
                    if !self.abandoned.get() =>
                {
                    // The changes are still held, so it is tried again.
                    drop(self.change());
                }
                Err(error) => log::error!("filesystem: {error}"),
            }
        }
    }
}
