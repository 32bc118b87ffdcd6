//! The ways out of the kernel that close nothing first.

use core::fmt;
use core::panic::PanicInfo;
use core::sync::atomic::{AtomicBool, Ordering};

use crate::backtrace::Backtrace;
use crate::power::Ending;
use crate::xen::hypercall::{self, Shutdown};
use crate::{console, memory};

/// Prints the last line and ends the guest.
pub fn exit(failed: bool, ending: Ending) -> ! {
    console::print(format_args!("quod: exit {}\n", u8::from(failed)));
    stop(match ending {
        Ending::PowerOff => Shutdown::PowerOff,
        Ending::Reboot => Shutdown::Reboot,
    })
}

/// Refuses to start, in the form of a command that failed.
pub fn refuse(reason: &dyn fmt::Display) -> ! {
    console::print(format_args!("error: {reason}\n"));
    exit(true, Ending::PowerOff)
}

/// Lets the console catch up, and ends the domain.
fn stop(reason: Shutdown) -> ! {
    console::drain();
    hypercall::shut_down(reason)
}

/// Reports a bug, and tells Xen that the guest has crashed.
pub fn crash(cause: fmt::Arguments) -> ! {
    crash_at(cause, &Backtrace::here())
}

/// [`crash`], for a bug that struck somewhere other than in the caller.
pub fn crash_at(cause: fmt::Arguments, backtrace: &Backtrace) -> ! {
    static CRASHING: AtomicBool = AtomicBool::new(false);
    if CRASHING.swap(true, Ordering::Relaxed) {
        hypercall::shut_down(Shutdown::Crash);
    }
    // SAFETY: the code that was running, and may have held the console, never resumes.
    unsafe { console::force_unlock() };
    console::print(format_args!("quod: {cause}\n{backtrace}"));
    stop(Shutdown::Crash)
}

/// The panic handler of a guest build.
pub fn panic(info: &PanicInfo) -> ! {
    let (message, place) = (info.message(), info.location());
    let place: &dyn fmt::Display = place.as_ref().map_or(&"an unknown place", |place| place);
    match memory::shortage() {
        Some(shortage) => crash(format_args!(
            "panic at {place}: {message}\nerror: {shortage}"
        )),
        None => crash(format_args!("panic at {place}: {message}")),
    }
}
