//! Setting the kernel up in a Xen domain: at boot, and again after a restore or a migration.

use quod_xen::{Errno, Resumed};

use crate::xen::{abi, clock, events, hypercall, shared};
use crate::{console, cpu, fatal, idle};

/// Why the kernel cannot run in this domain.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("this kernel runs only under Xen, or under QEMU's emulation of Xen")]
    NotXen,
    #[error("Xen refused to set up {0}: {1}")]
    Refused(&'static str, Errno),
}

/// Sets up all that belongs to one domain, which a new domain does not inherit.
pub fn join() -> Result<(), Error> {
    hypercall::detect().ok_or(Error::NotXen)?;
    // This comes first because it also tells Xen to lay out the shared info for a 64-bit guest.
    let upcall = abi::HVM_PARAM_CALLBACK_TYPE_VECTOR << 56 | u64::from(cpu::UPCALL_VECTOR);
    hypercall::set_parameter(abi::HVM_PARAM_CALLBACK_IRQ, upcall)
        .map_err(|errno| Error::Refused("the event upcall", errno))?;
    shared::map().map_err(|errno| Error::Refused("the shared info page", errno))?;
    events::reset();
    console::connect();
    idle::bind_timer().map_err(|errno| Error::Refused("the timer", errno))
}

/// Suspends the guest, and returns when it runs again. The clock leaves out the time between.
pub fn suspend() -> Resumed {
    console::drain();
    let stopped = clock::now();
    let resumed = hypercall::suspend();
    if resumed == Resumed::NewDomain
        && let Err(error) = join()
    {
        fatal::crash(format_args!("cannot resume: {error}"));
    }
    clock::continue_from(stopped);
    idle::forget_timer();
    resumed
}
