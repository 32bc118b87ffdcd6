//! Ending the guest at once, without unmounting or closing anything.

use alloc::boxed::Box;
use core::fmt;
use core::panic::PanicInfo;
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicPtr, Ordering};

use crate::backtrace::Backtrace;
use crate::power::Ending;
use crate::xen::hypercall::{self, Shutdown};
use crate::{console, memory};

/// How long a crash hook may take. It could meet a lock that the crashed code held.
const HOOK_SECONDS: u32 = 10;

static CRASH_HOOK: AtomicPtr<Box<dyn Fn()>> = AtomicPtr::new(ptr::null_mut());

/// Has a crash call `hook` once it has been reported. If the hook panics, the guest just ends.
#[cfg(feature = "serve")]
pub fn on_crash(hook: Box<dyn Fn()>) {
    CRASH_HOOK.store(Box::into_raw(Box::new(hook)), Ordering::Relaxed);
}

/// Prints the last line and ends the guest.
pub fn exit(failed: bool, ending: Ending) -> ! {
    console::print(format_args!("quod: exit {}\n", u8::from(failed)));
    stop(match ending {
        Ending::PowerOff => Shutdown::PowerOff,
        Ending::Reboot => Shutdown::Reboot,
    })
}

/// Gives up on booting: prints `reason` as an `error:` line, and exits with status 1.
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
    // SAFETY: it is null, or a box that is never freed. There is one thread.
    if let Some(hook) = unsafe { CRASH_HOOK.load(Ordering::Relaxed).as_ref() }
        && hypercall::crash_after(HOOK_SECONDS).is_ok()
    {
        console::drain();
        hook();
    }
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
