//! An appliance's handle on the machine.

#[cfg(feature = "shell")]
mod shell;

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::convert::Infallible;
use core::future::pending;
use core::pin::{Pin, pin};
use core::time::Duration;

use futures_util::future::{Either, select};
use quod_runtime::{Runtime, Sleep, Task};
use quod_xen::Xen;

use crate::devices::Devices;
use crate::memory::{self, GuardedStacks};
use crate::options::Options;
use crate::power::{Ending, Power};
use crate::xen::{Domain, clock, events, hypercall};
use crate::{Counters, Storage, fatal, idle, lifecycle, println};

/// An appliance's `main`.
pub type Main = fn(System) -> Pin<Box<dyn Future<Output = crate::Result>>>;

/// The most that one mount may cache. A small guest gives it an eighth of its memory.
const MOST_CACHE: usize = 16 << 20;

/// The disks, tasks, clocks and power switch of this guest. Clones share them.
#[derive(Clone)]
pub struct System(Rc<Parts>);

struct Parts {
    xen: Xen,
    storage: Storage,
    devices: Rc<Devices>,
    power: Rc<Power>,
    arguments: Option<&'static str>,
    boot_module: Option<&'static [u8]>,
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
        self.0.devices.scsi.luns()
    }

    /// The executor, for time-outs and for making further [`Disk`](crate::block::Disk)s.
    pub fn runtime(&self) -> &Runtime {
        self.0.xen.runtime()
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
        Duration::from_nanos(clock::now())
    }

    /// The time since the start of 1970 in UTC. It follows the host's clock, and may jump with it.
    pub fn wall_clock(&self) -> Duration {
        clock::wall_clock()
    }

    /// What follows `--` on the kernel's command line, unless that is nothing.
    pub fn arguments(&self) -> Option<&'static str> {
        self.0.arguments
    }

    /// The file that `ramdisk=` names in the guest's configuration.
    pub fn boot_module(&self) -> Option<&'static [u8]> {
        self.0.boot_module
    }

    /// What the guest has done, and what it holds now.
    pub fn counters(&self) -> Counters {
        let memory = memory::usage();
        let mut counters = Counters::default();
        counters.hypercalls = hypercall::CALLS.get();
        counters.notifications = events::SENT.get();
        counters.interrupts = events::RECEIVED.get();
        counters.wakeups = idle::WAKEUPS.get();
        counters.heap_allocations = memory.allocations;
        counters.heap_used = memory.used as u64;
        counters.memory_free = memory.free as u64;
        counters.memory_total = memory.total as u64;
        counters.grants = self.0.xen.grants().in_use() as u64;
        counters.ports = events::OPEN.get();
        counters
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
    /// Those normally drop `main` where it stands, close everything and exit with 1. While this future exists,
    /// and once it has finished, the kernel instead waits for `main` to return.
    pub fn shutdown_requested(&self) -> impl Future<Output = ()> + use<> {
        self.0.power.listen()
    }
}

impl System {
    pub(crate) fn new(
        runtime: &Runtime,
        options: Options,
        arguments: Option<&'static str>,
        boot_module: Option<&'static [u8]>,
    ) -> Result<Self, quod_xen::Error> {
        let xen = Xen::new(runtime, Rc::new(Domain::default()))?;
        let mounting = quod_fs::Options::new(Rc::new(GuardedStacks))
            .cache_bytes((memory::usage().total / 8).min(MOST_CACHE))
            .clock(Rc::new(clock::wall_clock));
        let storage = Storage::new(runtime, mounting);
        let (devices, power) = (
            Devices::start(&xen, &storage, options),
            Rc::<Power>::default(),
        );
        runtime.spawn_boxed(Box::pin(lifecycle::serve(
            xen.clone(),
            devices.clone(),
            power.clone(),
        )));
        Ok(Self(Rc::new(Parts {
            xen,
            storage,
            devices,
            power,
            arguments,
            boot_module,
        })))
    }

    /// Runs `main`, closes everything, and ends the guest.
    pub(crate) async fn supervise(self, main: Main) {
        let Parts { devices, power, .. } = &*self.0;
        let outcome = match select(main(self.clone()), pin!(power.overrules_main())).await {
            Either::Left((outcome, _)) => outcome,
            Either::Right(_) if power.is_forced() => Ok(()),
            Either::Right(_) => Err(Overruled.into()),
        };
        let mut failed = report(outcome);
        failed |= report(devices.close().await);
        fatal::exit(failed, power.ending())
    }
}

quod_runtime::debug_by_name!(System);

#[derive(Debug, thiserror::Error)]
#[error("shut down before `main` had finished")]
struct Overruled;

/// A failure whose `error:` line has been printed already.
#[derive(Debug, thiserror::Error)]
#[error("a command failed")]
struct Reported;

/// Prints the error, if there is one, and says whether there was.
fn report(outcome: crate::Result) -> bool {
    match &outcome {
        Err(error) if !error.is::<Reported>() => println!("error: {error}"),
        _ => {}
    }
    outcome.is_err()
}
