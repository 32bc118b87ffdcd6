//! The [`System`] of a Xen guest, and the task that runs `main` and then ends the guest.

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::time::Duration;

use quod_runtime::{Counters, Runtime};
use quod_storage::Storage;
use quod_xen::Xen;

use crate::devices::Devices;
use crate::memory;
use crate::options::AllOptions;
use crate::power::Power;
use crate::stream::Listener;
use crate::system::{Main, Parts, Platform, Reported, System};
use crate::xen::{Domain, clock, events, hypercall};
use crate::{console, fatal, idle, lifecycle};

/// The most that one mount may cache. A small guest gives it an eighth of its memory.
const MOST_CACHE: usize = 16 << 20;
/// The xenstore key that gets the exit status.
const STATUS: &str = "data/quod/exit";

/// Starts looking for devices, listening to the toolstack, and running `main`.
pub fn start(
    runtime: &Runtime,
    options: AllOptions,
    arguments: Option<&'static str>,
    boot_module: Option<&'static [u8]>,
    main: Main,
) -> Result<(), quod_xen::Error> {
    let xen = Xen::new(runtime, Rc::new(Domain::default()))?;
    let mounting = quod_fs::Options::default()
        .cache_bytes((memory::usage().total / 8).min(MOST_CACHE))
        .clock(Rc::new(clock::wall_clock));
    let storage = Storage::new(runtime, mounting);
    if options.untrusted {
        storage.distrust_all();
    }
    let devices = Devices::start(&xen, &storage, options);
    let power = Rc::<Power>::default();
    let serve = lifecycle::serve(xen.clone(), devices.clone(), power.clone());
    runtime.spawn_boxed(Box::pin(serve));

    let system = System::new(Parts {
        platform: Box::new(Guest {
            xen: xen.clone(),
            #[cfg(any(feature = "pvscsi", feature = "serve"))]
            devices: devices.clone(),
        }),
        storage,
        power: power.clone(),
        arguments,
        boot_module,
        is_worker: options.worker,
    });
    runtime.spawn_boxed(Box::pin(async move {
        let mut failed = report(system.run(main(system.clone())).await);
        failed |= report(devices.close().await);
        publish_status(&xen, failed).await;
        fatal::exit(failed, power.ending())
    }));
    Ok(())
}

/// Tells the host how the guest ended. The console's last line says so too, but a file that the
/// guest printed could imitate that.
async fn publish_status(xen: &Xen, failed: bool) {
    let status = if failed { "1" } else { "0" };
    if let Err(error) = xen.store().write(STATUS, status).await {
        log::warn!("the exit status is only on the console: {error}");
    }
}

/// Prints the error, if there is one, and says whether there was.
fn report(outcome: crate::Result) -> bool {
    match &outcome {
        Err(error) if !error.is::<Reported>() => console::print(format_args!("error: {error}\n")),
        _ => {}
    }
    outcome.is_err()
}

struct Guest {
    xen: Xen,
    #[cfg(any(feature = "pvscsi", feature = "serve"))]
    devices: Rc<Devices>,
}

impl Platform for Guest {
    fn uptime(&self) -> Duration {
        Duration::from_nanos(clock::now())
    }

    fn wall_clock(&self) -> Duration {
        clock::wall_clock()
    }

    fn counters(&self) -> Counters {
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
        counters.grants = self.xen.grants().in_use() as u64;
        counters.ports = events::OPEN.get();
        counters
    }

    fn listener(&self) -> Listener<'_> {
        Listener::Xen(&self.xen)
    }

    #[cfg(feature = "serve")]
    fn service(&self) -> Option<&crate::service::Service> {
        Some(&self.devices.service)
    }

    #[cfg(feature = "pvscsi")]
    fn scsi_units(&self) -> alloc::vec::Vec<quod_scsifront::Lun> {
        self.devices.scsi.luns()
    }
}
