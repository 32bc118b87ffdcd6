//! The guest's devices on xenbus: finding them, now and as they come and go, and taking all of
//! them through a suspend or the final close. Each is served by a task of its own, so none can
//! hold up another.

mod slot;
mod vbd;
#[cfg(feature = "pvscsi")]
mod vscsi;

use alloc::boxed::Box;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::pin::{Pin, pin};
use core::time::Duration;

use futures_util::future::select;
use quod_runtime::{Mutex, MutexGuard, Signal};
use quod_xen::{Device, Error, Resumed, Xen};

use self::slot::Slot;
use crate::Storage;
use crate::options::Options;

/// A class of devices, and the task that serves one from its discovery until it is gone.
struct Class {
    name: &'static str,
    serve: fn(Rc<Devices>, Rc<Slot>) -> Serving,
}

type Serving = Pin<Box<dyn Future<Output = ()>>>;

const CLASSES: &[Class] = &[
    vbd::CLASS,
    #[cfg(feature = "pvscsi")]
    vscsi::CLASS,
];

/// The longest that the disks found at boot get to themselves, before hot plugging starts.
const HEAD_START: Duration = Duration::from_secs(1);

pub struct Devices {
    xen: Xen,
    storage: Storage,
    options: Options,
    slots: RefCell<Vec<Rc<Slot>>>,
    /// Held during a scan, and to prevent one.
    scan: Mutex<()>,
    /// Something besides xenstore has changed that a scan would act on.
    stale: Cell<bool>,
    became_stale: Signal,
    closing: Cell<bool>,
    #[cfg(feature = "pvscsi")]
    pub scsi: Rc<vscsi::Hosts>,
}

impl Devices {
    /// Starts to look for devices, and to hand their disks to `storage`.
    pub fn start(xen: &Xen, storage: &Storage, options: Options) -> Rc<Self> {
        let devices = Rc::new(Self {
            xen: xen.clone(),
            storage: storage.clone(),
            options,
            slots: RefCell::default(),
            scan: Mutex::new(()),
            stale: Cell::new(false),
            became_stale: Signal::new(),
            closing: Cell::new(false),
            #[cfg(feature = "pvscsi")]
            scsi: Rc::default(),
        });
        storage.scanning(true);
        xen.runtime().spawn_boxed(Box::pin(devices.clone().watch()));
        devices
    }

    async fn watch(self: Rc<Self>) {
        self.scan_all().await;
        self.storage.scanning(false);
        // The watch fires for each key that a handshake writes, which would slow the boot.
        _ = self
            .xen
            .runtime()
            .timeout(HEAD_START, self.storage.settle())
            .await;
        let watch = match self.xen.store().watch("device").await {
            Ok(watch) => watch,
            Err(error) => return log::error!("disks cannot be hot plugged: {error}"),
        };
        loop {
            let stale = self.became_stale.wait_until(|| self.stale.take());
            select(pin!(watch.changed()), pin!(stale)).await;
            self.scan_all().await;
        }
    }

    fn rescan(&self) {
        self.stale.set(true);
        self.became_stale.notify();
    }

    async fn scan_all(self: &Rc<Self>) {
        let _scan = self.scan.lock().await;
        // As tasks, so that the listings share a round trip to xenstore.
        let scans = CLASSES
            .iter()
            .map(|class| self.xen.runtime().spawn(self.clone().scan(class)));
        for scan in Vec::from_iter(scans) {
            if let Err(error) = scan.await {
                log::error!("cannot list the guest's devices: {error}");
            }
        }
    }

    async fn scan(self: Rc<Self>, class: &'static Class) -> Result<(), Error> {
        // A device that is resuming may have yet to be attached to the new domain.
        let mut known = self.slots.borrow().clone();
        known.retain(|slot| slot.class == class.name && !slot.is_resuming());
        let ids = Device::list(&self.xen, class.name).await?;
        for slot in known {
            let listed = ids.contains(&slot.id);
            if !listed {
                slot.mark_vanished();
            }
            if slot.is_finished() && (slot.has_vanished() || self.was_replaced(&slot).await?) {
                self.slots
                    .borrow_mut()
                    .retain(|other| !Rc::ptr_eq(other, &slot));
            }
        }
        for id in ids {
            let same = |slot: &Rc<Slot>| slot.class == class.name && slot.id == id;
            if !self.closing.get() && !self.slots.borrow().iter().any(same) {
                self.plug(class, id);
            }
        }
        Ok(())
    }

    /// Whether a device that we closed has been removed and added again between two scans.
    async fn was_replaced(&self, slot: &Slot) -> Result<bool, Error> {
        let state = format!("device/{}/{}/state", slot.class, slot.id);
        let initialising = format!("{}", quod_xen::State::Initialising as u32);
        Ok(slot.connection().is_some()
            && self.xen.store().read(&state).await? == Some(initialising))
    }

    fn plug(self: &Rc<Self>, class: &Class, id: String) {
        let slot = Rc::new(Slot::new(class.name, id));
        self.slots.borrow_mut().push(slot.clone());
        let (serve, this) = ((class.serve)(self.clone(), slot.clone()), self.clone());
        self.xen.runtime().spawn_boxed(Box::pin(async move {
            serve.await;
            slot.finish();
            this.rescan();
        }));
    }

    /// Lets every device finish and flush what it has in flight, and holds new requests back.
    pub async fn suspend(self: &Rc<Self>) -> Suspended<'_> {
        let no_scans = self.scan.lock().await;
        let mut slots = self.slots.borrow().clone();
        slots.retain(|slot| !slot.is_finished());
        let draining = slots
            .iter()
            .filter_map(|slot| Some(slot.connection()?.suspend()));
        for drained in Vec::from_iter(draining) {
            drained.await;
        }
        Suspended {
            devices: self,
            slots,
            _no_scans: no_scans,
        }
    }

    /// Unmounts and commits everything, and then takes leave of the backends.
    pub async fn close(&self) -> crate::Result {
        self.closing.set(true);
        let mut outcome = self.storage.close_all().await.map_err(Into::into);
        // One that is not connected has nothing to flush, and may be deep in a hopeless handshake.
        let mut slots = self.slots.borrow().clone();
        slots.retain(|slot| slot.is_in_service());
        let connections = Vec::from_iter(slots.iter().filter_map(|slot| slot.connection()));
        let closing = Vec::from_iter(connections.iter().map(|connection| connection.close()));
        for (connection, closed) in connections.iter().zip(closing) {
            let name = connection.name();
            match closed.await {
                Ok(()) => log::info!("{name}: closed"),
                Err(error) => outcome = outcome.and(Err(format!("{name}: {error}").into())),
            }
        }
        outcome
    }
}

/// The devices between [`Devices::suspend`] and their resumption.
pub struct Suspended<'a> {
    devices: &'a Rc<Devices>,
    slots: Vec<Rc<Slot>>,
    _no_scans: MutexGuard<'a, ()>,
}

impl Suspended<'_> {
    /// Lets each device go on as soon as it has its backend again.
    pub fn resume(self, how: Resumed) {
        for slot in self.slots {
            let (resumed, devices) = (slot.resume(how), self.devices.clone());
            self.devices.xen.runtime().spawn_boxed(Box::pin(async move {
                resumed.await;
                devices.rescan();
            }));
        }
    }
}
