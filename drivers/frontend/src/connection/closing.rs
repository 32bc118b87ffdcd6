//! Leaving a backend, through `Closing` to `Closed`.
//!
//! At `Closed`, QEMU unmaps the ring while its I/O thread may still be serving it. That can crash
//! it, and it is the backend of all the guest's qdisk disks. It goes on serving at `Closing`, so we
//! stay there until it has answered what is on the ring.

use alloc::boxed::Box;
use alloc::rc::{Rc, Weak};
use core::time::Duration;

use quod_xen::{Device, State};

use super::Connection;
use crate::Error;

/// For each step of closing. There are two if no request is in flight, and the toolstack allows ten
/// seconds for a detach.
const CLOSE_STEP: Duration = Duration::from_secs(4);

/// A link that has ended takes no events, so its ring is polled.
const POLL_PAUSE: Duration = Duration::from_millis(20);

impl Connection {
    /// Fails what is in flight with `reason`, and frees the link once the backend has let go.
    pub(super) async fn disconnect(self: &Rc<Self>, reason: Error) {
        let link = self.link.borrow().clone();
        let device = self.device.borrow().clone();
        if let (Ok(link), Some(device)) = (link, device) {
            let has_stalled = matches!(link.fail(reason.clone()), Error::Silent(_));
            self.owed.replace(link.owed_by_qemu());
            let outcome = if has_stalled && self.is_owed() {
                // The stall may last much longer, and the requests' grants should be revoked now.
                device.set_state(State::Closing).await.map_err(Error::from)
            } else {
                self.close_on_xenbus(&device).await
            };
            // If the backend has not closed, the grants that it still maps are quarantined.
            if let Err(error) = outcome {
                log::debug!("{}: {error}", self.name);
            }
            if self.owed.borrow().is_some() {
                let finish = finish_when_answered(Rc::downgrade(self), device);
                self.xen.runtime().spawn_boxed(Box::pin(finish));
            }
        }
        self.go_down(reason);
    }

    /// Goes through `Closing` to `Closed`, and waits for the backend at each.
    pub(super) async fn close_on_xenbus(&self, device: &Device) -> Result<(), Error> {
        let limit = self.close_step();
        device.set_state(State::Closing).await?;
        let closing = device
            .wait_for_backend(&[State::Closing, State::Closed, State::Unknown], limit)
            .await;
        match closing {
            // It would find both the requests and `Closed` when it wakes.
            Err(error) if self.is_owed() => return Err(error.into()),
            Ok(State::Closing) => self.wait_for_answers().await,
            _ => {}
        }
        self.owed.take();
        device.set_state(State::Closed).await?;
        closing?;
        device
            .wait_for_backend(&[State::Closed, State::Unknown], limit)
            .await?;
        Ok(())
    }

    /// Goes on to `Closed` if we had stopped at `Closing` for QEMU.
    pub(super) async fn finish_closing(&self) {
        let device = self.device.borrow().clone();
        let has_stopped = self.owed.borrow().is_some();
        // In any other state, the toolstack has put another disk in this one's place.
        if let (true, Some(device)) = (has_stopped, device)
            && device.state().await == Ok(State::Closing)
        {
            _ = self.close_on_xenbus(&device).await;
        }
    }

    /// Waits only so long: a request that QEMU has dropped must not keep the disk from closing.
    async fn wait_for_answers(&self) {
        let runtime = self.xen.runtime();
        let deadline = runtime.now() + self.close_step();
        while self.is_owed() && runtime.now() < deadline {
            runtime.sleep(POLL_PAUSE).await;
        }
    }

    fn close_step(&self) -> Duration {
        CLOSE_STEP.min(self.timeouts.connect)
    }

    fn is_owed(&self) -> bool {
        (self.owed.borrow().as_ref()).is_some_and(|owed| !owed.is_empty())
    }
}

/// Finishes closing once QEMU has answered, so that the toolstack can detach the disk. It looks
/// whenever the backend's state is written, as it is for a detach, and so keeps no guest awake.
async fn finish_when_answered(connection: Weak<Connection>, device: Rc<Device>) {
    while let Some(this) = connection.upgrade() {
        this.wait_for_answers().await;
        let control = this.take_control().await;
        if !this.is_owed() {
            return this.finish_closing().await;
        }
        drop(control);
        drop(this);
        device.backend_changed().await;
    }
}
