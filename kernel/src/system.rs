//! An appliance's handle on the machine.

#[cfg(feature = "serve")]
mod serve;
#[cfg(feature = "shell")]
mod shell;
#[cfg(feature = "worker")]
mod worker;

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::convert::Infallible;
use core::future::pending;
use core::pin::{Pin, pin};
use core::time::Duration;

use futures_util::future::{Either, select};
use quod_runtime::{Counters, Runtime, Sleep, Task};
use quod_storage::Storage;

use crate::power::{Ending, Power};
use crate::stream::{Listener, Stream};

/// An appliance's `main`.
pub type Main = fn(System) -> Pin<Box<dyn Future<Output = crate::Result>>>;

/// The disks, tasks, clocks and power switch of this guest. Clones share them.
#[derive(Clone)]
pub struct System(Rc<Parts>);

pub(crate) struct Parts {
    pub platform: Box<dyn Platform>,
    pub storage: Storage,
    pub power: Rc<Power>,
    pub arguments: Option<&'static str>,
    pub boot_module: Option<&'static [u8]>,
    /// The kernel option `worker`.
    #[cfg_attr(not(feature = "shell"), expect(dead_code))]
    pub is_worker: bool,
}

/// The calls of [`System`] that a Xen guest and a test on the host answer differently.
pub(crate) trait Platform {
    fn uptime(&self) -> Duration;
    fn wall_clock(&self) -> Duration;
    fn counters(&self) -> Counters;
    fn listener(&self) -> Listener<'_>;
    #[cfg(feature = "serve")]
    fn service(&self) -> Option<&crate::service::Service> {
        None
    }
    #[cfg(feature = "pvscsi")]
    fn scsi_units(&self) -> alloc::vec::Vec<quod_scsifront::Lun>;
}

impl System {
    /// Disks and files by name. A call that names a disk waits for it to connect.
    pub fn storage(&self) -> &Storage {
        &self.0.storage
    }

    /// The pvSCSI units that are connected now, for commands of any kind. At boot,
    /// [`Storage::settle`] waits for them.
    #[cfg(feature = "pvscsi")]
    pub fn scsi_units(&self) -> alloc::vec::Vec<quod_scsifront::Lun> {
        self.0.platform.scsi_units()
    }

    /// The executor, for time-outs and for making further [`Disk`](crate::block::Disk)s.
    pub fn runtime(&self) -> &Runtime {
        self.0.storage.runtime()
    }

    /// Starts a task. It runs until it ends or the guest does, whether or not the handle is kept.
    pub fn spawn<T: 'static>(&self, future: impl Future<Output = T> + 'static) -> Task<T> {
        self.runtime().spawn(future)
    }

    /// Waits for `span`, not counting any time for which the guest is suspended.
    pub fn sleep(&self, span: Duration) -> Sleep {
        self.runtime().sleep(span)
    }

    /// The time since the kernel was entered, without any spent suspended. It never decreases.
    pub fn uptime(&self) -> Duration {
        self.0.platform.uptime()
    }

    /// The time since the start of 1970 in UTC. It follows the host's clock, and may jump with it.
    pub fn wall_clock(&self) -> Duration {
        self.0.platform.wall_clock()
    }

    /// What follows `--` on the kernel's command line, unless that is nothing.
    pub fn arguments(&self) -> Option<&'static str> {
        self.0.arguments
    }

    /// The file that `ramdisk=` names in the guest's configuration.
    pub fn boot_module(&self) -> Option<&'static [u8]> {
        self.0.boot_module
    }

    /// Offers dom0 a byte stream called `name`, and waits until a program there connects to it:
    ///
    /// ```sh
    /// vchan-socket-proxy DOMID /local/domain/DOMID/data/vchan/NAME -
    /// ```
    ///
    /// The name is made of letters, digits, `-` and `_`. It can be offered again once this returns.
    pub async fn stream(&self, name: &str) -> crate::Result<Stream> {
        self.0.platform.listener().accept(name).await
    }

    /// What the guest has done, and what it holds now.
    pub fn counters(&self) -> Counters {
        self.0.platform.counters()
    }

    /// Drops `main`, closes everything and powers off.
    pub async fn power_off(&self) -> ! {
        self.0.power.force(Ending::PowerOff);
        match pending::<Infallible>().await {}
    }

    /// Drops `main`, closes everything and reboots.
    pub async fn reboot(&self) -> ! {
        self.0.power.force(Ending::Reboot);
        match pending::<Infallible>().await {}
    }

    /// Waits for `xl shutdown` or `xl reboot`.
    ///
    /// Those normally drop `main` where it stands, close everything and exit with 1. While this
    /// future exists, and once it has finished, the kernel instead waits for `main` to return.
    pub fn shutdown_requested(&self) -> impl Future<Output = ()> + use<> {
        self.0.power.listen()
    }
}

impl System {
    pub(crate) fn new(parts: Parts) -> Self {
        Self(Rc::new(parts))
    }

    /// Runs `main` until it returns, or until a request to end the guest drops it.
    pub(crate) async fn run(
        &self,
        main: Pin<Box<dyn Future<Output = crate::Result> + '_>>,
    ) -> crate::Result {
        let power = &self.0.power;
        match select(main, pin!(power.overrules_main())).await {
            Either::Left((outcome, _)) => outcome,
            Either::Right(_) if power.is_forced() => Ok(()),
            Either::Right(_) => Err(Overruled.into()),
        }
    }
}

quod_runtime::debug_by_name!(System);

#[derive(Debug, thiserror::Error)]
#[error("shut down before `main` had finished")]
struct Overruled;

/// A failure whose `error:` line has been printed already.
#[derive(Debug, thiserror::Error)]
#[error("a command failed")]
pub(crate) struct Reported;
