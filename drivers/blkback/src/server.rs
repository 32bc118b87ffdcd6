//! Finding the devices that the toolstack gives this domain, and ending them all.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::pin::pin;
use core::time::Duration;

use futures_util::future::select;
use quod_runtime::Signal;
use quod_xen::blkif::{BLKIF_MAX_SEGMENTS_PER_REQUEST, MAX_INDIRECT_SEGMENTS};
use quod_xen::{BackDevice, Error, State, Xen};

use crate::context::{Context, Record};
use crate::{Opened, Options, Served, Target, device};

/// The xenbus class of these devices.
const CLASS: &str = "vbd";
/// How long after a failure of xenstore the devices are listed again.
const RETRY: Duration = Duration::from_secs(5);
/// How long [`Server::close`] waits at most. Only a stalled disk or xenstore takes this long.
const CLOSE_LIMIT: Duration = Duration::from_secs(60);
/// [`Server::abandon`] fails requests in this many rounds, which gives the frontends time to close.
const LAST_ROUNDS: u32 = 8;
const ROUND: Duration = Duration::from_millis(250);

/// Serves every disk whose `backend=` is this domain, each on a task of its own. Clones share it.
///
/// Make only one. It runs until it is [closed](Self::close), whether or not a handle is kept. This
/// domain must not be saved or migrated while it has [devices](Self::devices).
#[derive(Clone)]
pub struct Server(Rc<Context>);

impl Server {
    /// Starts to answer the toolstack. `open` gives the disk for each device that is attached.
    ///
    /// A target has one writer at a time: `open` is called for a second writable device of the same
    /// name only once the first has gone. Its future is dropped if the device is removed meanwhile.
    pub fn start(
        xen: &Xen,
        mut options: Options,
        open: impl AsyncFn(&Target) -> Opened + 'static,
    ) -> Self {
        options.max_segments =
            (options.max_segments).clamp(BLKIF_MAX_SEGMENTS_PER_REQUEST, MAX_INDIRECT_SEGMENTS);
        let open = Rc::new(open);
        let server = Self(Rc::new(Context {
            xen: xen.clone(),
            options,
            open: Box::new(move |target| {
                let open = open.clone();
                Box::pin(async move { open(&target).await })
            }),
            records: RefCell::default(),
            connected: Cell::new(0),
            mapped: Cell::new(0),
            closing: Cell::new(false),
            changed: Signal::new(),
            leases: RefCell::default(),
        }));
        xen.runtime().spawn_boxed(Box::pin(server.clone().watch()));
        server
    }

    /// The devices that it has now, oldest first.
    pub fn devices(&self) -> Vec<Served> {
        let served = |record: &Rc<Record>| {
            Some(Served {
                target: record.target.borrow().clone()?,
                state: record.state.get(),
                error: record.error.borrow().clone(),
                counts: record.counts.get(),
            })
        };
        self.0.records.borrow().iter().filter_map(served).collect()
    }

    /// Asks every frontend to close, answers their last requests, flushes their disks and lets go
    /// of them. Call it before this domain ends: Linux waits for ever for a backend that vanishes.
    pub async fn close(&self) {
        let context = &self.0;
        context.closing.set(true);
        context.changed.notify();
        let ended = (context.changed).wait_until(|| context.records.borrow().is_empty());
        if (context.xen.runtime().timeout(CLOSE_LIMIT, ended).await).is_err() {
            log::error!("some served disks did not close in time");
        }
    }

    /// What a panic handler can do in place of [`close`](Self::close): it tells every frontend to
    /// close, and fails all their requests for two seconds. It runs no task and touches no disk.
    /// The runtime must never run again.
    pub fn abandon(&self) {
        let (xen, records) = (&self.0.xen, self.0.records.borrow());
        for bus in records.iter().filter_map(|it| it.bus.borrow().upgrade()) {
            bus.post_state(State::Closing);
        }
        let all_rings = || records.iter().filter_map(|it| it.rings.borrow().upgrade());
        for _ in 0..LAST_ROUNDS {
            all_rings().for_each(|rings| rings.nudge());
            let end = xen.runtime().now() + ROUND;
            while !records.is_empty() && xen.runtime().now() < end {
                all_rings().for_each(|rings| rings.fail_all());
                xen.store().poll_by_hand();
            }
        }
    }

    async fn watch(self) {
        let context = &self.0;
        let scan = async {
            while let Err(error) = self.follow_devices().await {
                log::error!("cannot list the disks to serve: {error}");
                context.xen.runtime().sleep(RETRY).await;
            }
        };
        let closing = context.changed.wait_until(|| context.closing.get());
        select(pin!(closing), pin!(scan)).await;
    }

    async fn follow_devices(&self) -> Result<(), Error> {
        let context = &self.0;
        let watch = BackDevice::watch(&context.xen, CLASS).await?;
        loop {
            let known = context.records.borrow().clone();
            let mut count = known.len();
            for path in BackDevice::list(&context.xen, CLASS).await? {
                if !known.iter().any(|record| record.path == path) {
                    self.spawn(Rc::new(Record::new(path)));
                    count += 1;
                }
            }
            drop(known);
            // The toolstack may have put a new device in the directory of one that was still ending.
            let one_ended = (context.changed).wait_until(|| context.records.borrow().len() < count);
            select(pin!(watch.changed()), pin!(one_ended)).await;
        }
    }

    fn spawn(&self, record: Rc<Record>) {
        let context = self.0.clone();
        context.records.borrow_mut().push(record.clone());
        self.0.xen.runtime().spawn_boxed(Box::pin(async move {
            device::serve(&context, &record).await;
            (context.records.borrow_mut()).retain(|other| !Rc::ptr_eq(other, &record));
            context.changed.notify();
        }));
    }
}
