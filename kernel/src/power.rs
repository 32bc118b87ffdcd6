//! The request to end the guest, and whether `main` may finish before it is acted on.

use alloc::rc::Rc;
use core::cell::Cell;
use core::mem;

use quod_runtime::Signal;

/// How the guest is to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    PowerOff,
    Reboot,
}

#[derive(Default)]
pub struct Power {
    requested: Cell<Option<Ending>>,
    /// How many futures from [`Self::listen`] exist or have finished. While there is one, the
    /// application handles a request itself, by returning from `main`.
    listeners: Cell<usize>,
    /// The application has asked for the end itself, so its listeners are not waited for.
    forced: Cell<bool>,
    changed: Signal,
}

impl Power {
    /// Asks for the end. The latest request decides how.
    pub fn request(&self, ending: Ending) {
        self.requested.set(Some(ending));
        self.changed.notify();
    }

    /// Asks for the end without waiting for `main`, even if it listens for requests.
    pub fn force(&self, ending: Ending) {
        self.forced.set(true);
        self.request(ending);
    }

    pub fn is_forced(&self) -> bool {
        self.forced.get()
    }

    pub fn ending(&self) -> Ending {
        self.requested.get().unwrap_or(Ending::PowerOff)
    }

    /// Waits for a request. While the future exists, and once it has finished, the kernel waits for
    /// `main` to return instead of dropping it.
    pub fn listen(self: &Rc<Self>) -> impl Future<Output = ()> + use<> {
        self.listeners.update(|listeners| listeners + 1);
        let listener = Listener(self.clone());
        async move {
            let power = &listener.0;
            power
                .changed
                .wait_until(|| power.requested.get().is_some())
                .await;
            mem::forget(listener);
        }
    }

    /// Waits for a request that `main` is not going to act on.
    pub async fn overrules_main(&self) {
        let unhandled = || self.requested.get().is_some() && self.listeners.get() == 0;
        self.changed
            .wait_until(|| self.forced.get() || unhandled())
            .await;
    }
}

struct Listener(Rc<Power>);

impl Drop for Listener {
    fn drop(&mut self) {
        self.0.listeners.update(|listeners| listeners - 1);
        self.0.changed.notify();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_listener_holds_off_the_end_until_it_gives_up_or_is_forced() {
        let power = Rc::<Power>::default();
        let overruled = || power.overrules_main().now_or_never().is_some();
        assert!(!overruled());

        let listener = power.listen();
        power.request(Ending::Reboot);
        assert!(!overruled());
        drop(listener);
        assert!(overruled());

        assert!(power.listen().now_or_never().is_some());
        assert!(!overruled());
        power.force(Ending::PowerOff);
        assert!(overruled());
        assert_eq!(power.ending(), Ending::PowerOff);
    }
}
