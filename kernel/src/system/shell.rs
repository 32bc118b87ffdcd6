//! The shell on this guest's console.

use alloc::rc::Rc;
use core::cell::RefCell;
use core::pin::{Pin, pin};
use core::task::{Context, Poll};
use core::time::Duration;

use futures_util::future::{Either, select};
use quod_runtime::Sleep;

use super::{Reported, System};
use crate::power::Ending;
use crate::shell::{Exit, Machine, Shell};
use crate::{Counters, Result, console};

/// How often a serial port, which cannot interrupt, is asked for input.
const SERIAL_POLL: Duration = Duration::from_millis(20);

impl System {
    /// Does what the stock appliance does: runs the [`shell`](Self::shell), or with the kernel
    /// option `worker=1` serves `quod disk --host xl`. Return its result from `main`.
    pub async fn stock(&self) -> Result {
        match self.0.is_worker {
            false => self.shell().await,
            #[cfg(feature = "worker")]
            true => self.work().await,
            #[cfg(not(feature = "worker"))]
            true => Err("this kernel was built without the feature `worker`".into()),
        }
    }

    /// Runs the commands after `--`, or else the boot module as a script, or else prompts. Return
    /// its result from `main`.
    pub async fn shell(&self) -> Result {
        let machine = Guest {
            system: self.clone(),
            next_poll: RefCell::default(),
        };
        let shell = Shell::new(self.storage().clone(), Rc::new(machine));
        // XCP-ng's boot loader passes the kernel's own file as a boot module.
        let script = self
            .boot_module()
            .filter(|module| !quod_boot::is_elf(module));
        let run = pin!(shell.run(self.arguments(), script));
        let exit = match select(run, pin!(self.shutdown_requested())).await {
            Either::Left((exit, _)) => exit,
            Either::Right(((), run)) => {
                shell.stopper().stop();
                run.await
            }
        };
        match exit {
            Exit::Success => {}
            Exit::Reboot => self.0.power.request(Ending::Reboot),
            Exit::Failure => return Err(Reported.into()),
        }
        Ok(())
    }
}

struct Guest {
    system: System,
    next_poll: RefCell<Option<Sleep>>,
}

impl Machine for Guest {
    fn write(&self, bytes: &[u8]) {
        console::write(bytes);
    }

    fn poll_read(&self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<usize> {
        console::poll_read(context, buffer).unwrap_or_else(|| {
            let mut next_poll = self.next_poll.borrow_mut();
            let sleep = next_poll.insert(self.system.sleep(SERIAL_POLL));
            // The sleep has only just begun, so polling it does no more than register the waker.
            _ = Pin::new(sleep).poll(context);
            Poll::Pending
        })
    }

    fn counters(&self) -> Counters {
        self.system.counters()
    }

    fn uptime(&self) -> Duration {
        self.system.uptime()
    }

    #[cfg(feature = "serve")]
    fn serve(&self, options: quod_blkback::Options) -> Result {
        self.system.start_serving(options)
    }

    #[cfg(feature = "serve")]
    fn served(&self) -> alloc::vec::Vec<quod_blkback::Served> {
        self.system.served()
    }

    #[cfg(feature = "pvscsi")]
    fn scsi_units(&self) -> alloc::vec::Vec<quod_scsifront::Lun> {
        self.system.scsi_units()
    }
}
