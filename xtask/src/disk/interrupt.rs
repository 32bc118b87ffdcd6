//! Ctrl-C as a request to stop in good order.

use std::sync::atomic::{AtomicBool, Ordering};

static PENDING: AtomicBool = AtomicBool::new(false);

/// From now on, a signal to end this process is only noted, and interrupts a system call that
/// waits. So a copy can remove its unfinished file and unmount.
pub(super) fn catch() {
    extern "C" fn note(_: libc::c_int) {
        PENDING.store(true, Ordering::Relaxed);
    }
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        // SAFETY: zeroes are a valid `sigaction`, and the handler only stores to an atomic.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, std::ptr::null(), &raw mut action);
            // `nohup` sets SIGHUP to be ignored, and it must stay so.
            if signal != libc::SIGHUP || action.sa_sigaction != libc::SIG_IGN {
                action.sa_sigaction = note as *const () as libc::sighandler_t;
                action.sa_flags = 0;
                libc::sigaction(signal, &raw const action, std::ptr::null_mut());
            }
        }
    }
}

/// Whether such a signal has arrived since the last call of `heed`.
pub(super) fn is_pending() -> bool {
    PENDING.load(Ordering::Relaxed)
}

/// Forgets the pending signal, so that cleanup can run. A further signal interrupts that too.
pub(super) fn heed() {
    PENDING.store(false, Ordering::Relaxed);
}
