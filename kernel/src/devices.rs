//! The guest's devices on xenbus: finding them, now and as they come and go, and taking all of
//! them through a suspend or the final close. Each is served by a task of its own, so none can
//! hold up another.

mod attachment;
mod vbd;
#[cfg(feature = "pvscsi")]
mod vscsi;

use alloc::boxed::Box;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::pin::pin;
use core::time::Duration;

use futures_util::future::select;
use quod_runtime::{Mutex, MutexGuard, Signal};
use quod_xen::{Device, Error, Resumed, Xen};

use self::attachment::{Attachment, Serving};
use crate::Storage;
use crate::options::AllOptions;

/// A class of devices, and the task that serves one from its discovery until it is gone.
struct Class {
    name: &'static str,
    serve: fn(&Devices, Rc<Attachment>) -> Serving,
}

const CLASSES: &[Class] = &[
    Class {
        name: quod_blkfront::CLASS,
        serve: |all, one| vbd::serve(&all.xen, &all.storage, all.options, one),
    },
    #[cfg(feature = "pvscsi")]
    Class {
        name: quod_scsifront::CLASS,
        serve: |all, one| vscsi::serve(&all.xen, &all.storage, all.options.public, &all.scsi, one),
    },
];

/// The watch for hot-plugged disks starts when those found at boot have connected, or after this.
const HOT_PLUG_DELAY: Duration = Duration::from_secs(1);

pub struct Devices {
    xen: Xen,
    storage: Storage,
    options: AllOptions,
    attachments: RefCell<Vec<Rc<Attachment>>>,
    /// Held during a scan, and to prevent one.
    scan: Mutex<()>,
    /// Something besides xenstore has changed that a scan would act on.
    stale: Cell<bool>,
    became_stale: Signal,
    closing: Cell<bool>,
    #[cfg(feature = "pvscsi")]
    pub scsi: Rc<vscsi::Hosts>,
    #[cfg(feature = "serve")]
    pub service: crate::service::Service,
}

impl Devices {
    /// Starts to look for devices, and to hand their disks to `storage`.
    pub fn start(xen: &Xen, storage: &Storage, options: AllOptions) -> Rc<Self> {
        let devices = Rc::new(Self {
            xen: xen.clone(),
            storage: storage.clone(),
            options,
            attachments: RefCell::default(),
            scan: Mutex::new(()),
            stale: Cell::new(false),
            became_stale: Signal::new(),
            closing: Cell::new(false),
            #[cfg(feature = "pvscsi")]
            scsi: Rc::default(),
            #[cfg(feature = "serve")]
            service: crate::service::Service::new(xen),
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
            .timeout(HOT_PLUG_DELAY, self.storage.settle())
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
        let mut known = self.attachments.borrow().clone();
        known.retain(|attachment| attachment.class == class.name && !attachment.is_resuming());
        let ids = Device::list(&self.xen, class.name).await?;
        for attachment in known {
            let listed = ids.contains(&attachment.id);
            if !listed {
                attachment.mark_vanished();
            }
            if attachment.is_finished()
                && (attachment.has_vanished() || self.was_replaced(&attachment).await?)
            {
                self.attachments
                    .borrow_mut()
                    .retain(|other| !Rc::ptr_eq(other, &attachment));
            }
        }
        for id in ids {
            let same =
                |attachment: &Rc<Attachment>| attachment.class == class.name && attachment.id == id;
            if !self.closing.get() && !self.attachments.borrow().iter().any(same) {
                self.plug(class, id);
            }
        }
        Ok(())
    }

    /// Whether a device that we closed has been removed and added again between two scans.
    async fn was_replaced(&self, attachment: &Attachment) -> Result<bool, Error> {
        let state = format!("device/{}/{}/state", attachment.class, attachment.id);
        let initialising = format!("{}", quod_xen::State::Initialising as u32);
        Ok(attachment.connection().is_some()
            && self.xen.store().read(&state).await? == Some(initialising))
    }

    fn plug(self: &Rc<Self>, class: &Class, id: String) {
        let attachment = Rc::new(Attachment::new(class.name, id));
        self.attachments.borrow_mut().push(attachment.clone());
        let (serve, this) = ((class.serve)(self, attachment.clone()), self.clone());
        self.xen.runtime().spawn_boxed(Box::pin(async move {
            serve.await;
            attachment.finish();
            this.rescan();
        }));
    }

    /// Lets every device finish and flush what it has in flight, and holds new requests back.
    pub async fn suspend(self: &Rc<Self>) -> Suspended<'_> {
        let no_scans = self.scan.lock().await;
        let mut attachments = self.attachments.borrow().clone();
        attachments.retain(|attachment| !attachment.is_finished());
        let draining = attachments
            .iter()
            .filter_map(|attachment| Some(attachment.connection()?.suspend()));
        for drained in Vec::from_iter(draining) {
            drained.await;
        }
        Suspended {
            devices: self,
            attachments,
            _no_scans: no_scans,
        }
    }

    /// Closes the disks that are served to others, unmounts and commits everything, and then closes
    /// the connections to the backends.
    pub async fn close(&self) -> crate::Result {
        #[cfg(feature = "serve")]
        self.service.close().await;
        self.closing.set(true);
        let mut outcome = self.storage.close_all().await.map_err(Into::into);
        // A device that never connected has nothing to flush, and closing it would wait for its
        // handshake to time out.
        let mut attachments = self.attachments.borrow().clone();
        attachments.retain(|attachment| attachment.is_in_service());
        let connections = Vec::from_iter(
            attachments
                .iter()
                .filter_map(|attachment| attachment.connection()),
        );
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
    attachments: Vec<Rc<Attachment>>,
    _no_scans: MutexGuard<'a, ()>,
}

impl Suspended<'_> {
    /// Lets each device go on as soon as it has its backend again.
    pub fn resume(self, how: Resumed) {
        for attachment in self.attachments {
            let (resumed, devices) = (attachment.resume(how), self.devices.clone());
            self.devices.xen.runtime().spawn_boxed(Box::pin(async move {
                resumed.await;
                devices.rescan();
            }));
        }
    }
}
