//! Connecting, closing, suspending and resuming.
//!
//! Each of these starts when it is called and runs as a task of its own, so that a caller who
//! stops waiting cannot leave the device half-way.
//!
//! The functions that make those tasks are `#[inline]` for the sake of size. A future's code is
//! compiled in the crate that boxes it, and that should be the kernel, which is built for size,
//! and not this crate, which is built for speed.

use alloc::boxed::Box;
use alloc::format;
use alloc::rc::Rc;
use core::time::Duration;

use quod_runtime::Task;
use quod_xen::{Device, Resumed, State};

use super::{Boxed, Connection, monitor};
use crate::Error;

/// For each of a suspend's steps; the toolstack allows a minute for all of them.
const SUSPEND_STEP: Duration = Duration::from_secs(15);

type Outcome = Task<Result<(), Error>>;

impl Connection {
    /// Connects. If it is connected already, it first finishes the requests in flight, flushes and
    /// disconnects, so that everything is negotiated afresh. Requests wait meanwhile. A backend that
    /// [would not come back](super::Protocol::can_reconnect) is only flushed.
    #[must_use = "it goes on by itself, but only awaiting it tells when and how it ended"]
    #[inline]
    pub fn connect(self: &Rc<Self>) -> Outcome {
        self.change(|this| {
            Box::pin(async move {
                if this.ended.get() {
                    return Err(Error::Closed);
                }
                // A failed flush is remembered by the protocol, and must not keep us from reconnecting.
                _ = this.quiesce().await;
                if !this.protocol.can_reconnect() && this.check().is_ok() {
                    log::info!(
                        "{}: keeping the connection, as the backend takes no second one",
                        this.name
                    );
                    return Ok(());
                }
                this.disconnect(Error::Closed).await;
                this.establish().await
            })
        })
    }

    /// Finishes the requests in flight, flushes, and closes the connection for good. Later
    /// requests fail with [`Error::Closed`]. It closes even if it returns an error: the flush's, or
    /// [`WritesLost`](quod_block::Error::WritesLost) if the backend is gone and was not flushed.
    /// What an earlier connection lost is reported only by a flush of the disk.
    #[must_use = "it goes on by itself, but only awaiting it tells when and how it ended"]
    #[inline]
    pub fn close(self: &Rc<Self>) -> Outcome {
        self.change(|this| {
            Box::pin(async move {
                let flushed = this.quiesce().await;
                this.disconnect(Error::Closed).await;
                this.finish_closing().await;
                this.device.take();
                this.owed.take();
                this.ended.set(true);
                flushed
            })
        })
    }

    /// Holds new requests back until [`resume`](Self::resume), lets those in flight finish, and
    /// flushes. It waits only so long: what is then still in flight is sent again afterwards.
    #[must_use = "it goes on by itself, but only awaiting it tells when and how it ended"]
    #[inline]
    pub fn suspend(self: &Rc<Self>) -> Task<()> {
        let this = self.clone();
        self.xen.runtime().spawn(async move {
            let runtime = this.xen.runtime();
            let control = runtime.timeout(SUSPEND_STEP, this.control.lock()).await;
            this.suspended.set(true);
            if let (Ok(_control), Ok(link)) = (control, this.live_link()) {
                _ = runtime.timeout(SUSPEND_STEP, this.drain()).await;
                _ = runtime
                    .timeout(SUSPEND_STEP, this.protocol.quiesce(&link))
                    .await;
            }
            // Buffers hold what was read into them, in pages that the backend keeps mapped.
            if let Ok(link) = &*this.link.borrow() {
                link.mark_dirty();
            }
        })
    }

    /// Lets requests go on, after connecting to the new backend if the domain is new. It waits for
    /// a device that the toolstack has yet to attach there, as long as for a handshake.
    #[must_use = "it goes on by itself, but only awaiting it tells when and how it ended"]
    #[inline]
    pub fn resume(self: &Rc<Self>, how: Resumed) -> Outcome {
        let this = self.clone();
        self.xen.runtime().spawn(async move {
            let _control = this.control.lock().await;
            let mut outcome = Ok(());
            if how == Resumed::NewDomain && !this.ended.get() {
                this.go_down(Error::Interrupted);
                this.owed.take();
                this.device.take();
                outcome = this.establish().await;
            }
            this.suspended.set(false);
            this.changed.notify();
            outcome
        })
    }

    /// Runs `step` with requests held back, once no suspend or other change is under way.
    #[inline]
    fn change(self: &Rc<Self>, step: for<'a> fn(&'a Rc<Self>) -> Boxed<'a>) -> Outcome {
        let this = self.clone();
        self.xen.runtime().spawn(async move {
            let _control = this.take_control().await;
            this.changing.set(true);
            let outcome = step(&this).await;
            this.changing.set(false);
            this.changed.notify();
            outcome
        })
    }

    pub(super) async fn take_control(&self) -> quod_runtime::MutexGuard<'_, ()> {
        loop {
            self.changed.wait_until(|| !self.suspended.get()).await;
            let control = self.control.lock().await;
            if !self.suspended.get() {
                return control;
            }
        }
    }

    /// Every request has a deadline, so this ends.
    async fn drain(&self) {
        self.drained.wait_until(|| self.users.get() == 0).await;
        if let Ok(link) = self.live_link() {
            link.drain(&|_| true).await;
        }
    }

    async fn quiesce(&self) -> Result<(), Error> {
        self.drain().await;
        match self.live_link() {
            Ok(link) => self.protocol.quiesce(&link).await,
            Err(_) if self.protocol.is_dirty() => Err(quod_block::Error::WritesLost.into()),
            Err(_) => Ok(()),
        }
    }

    /// Waits for a device that is new to this domain, if the toolstack has yet to write it.
    async fn open_device(&self) -> Result<Device, Error> {
        let open = || Device::open(&self.xen, self.class, &self.id);
        match open().await {
            Err(_) if self.device.borrow().is_none() => {
                _ = self
                    .xen
                    .runtime()
                    .timeout(self.timeouts.connect, self.appearance())
                    .await;
                Ok(open().await?)
            }
            outcome => Ok(outcome?),
        }
    }

    async fn appearance(&self) -> Result<(), Error> {
        let (store, path) = (
            self.xen.store(),
            format!("device/{}/{}/state", self.class, self.id),
        );
        let watch = store.watch(&path).await?;
        while !matches!(store.read(&path).await, Ok(Some(_))) {
            watch.changed().await;
        }
        Ok(())
    }

    async fn establish(self: &Rc<Self>) -> Result<(), Error> {
        self.detach_requested.set(false);
        let outcome = self.handshake().await;
        match &outcome {
            Ok(()) => monitor::start(self),
            Err(error) => self.abandon_handshake(error.clone()).await,
        }
        outcome
    }

    async fn abandon_handshake(self: &Rc<Self>, reason: Error) {
        let device = self.device.borrow().clone();
        if let Some(device) = device {
            // A backend that was `Connected` before it saw a ring is NetBSD's. It is still waiting
            // for one, and would destroy itself if we said `Closed`.
            if device.backend_state().await == Ok(State::Connected)
                && device.state().await == Ok(State::Initialising)
            {
                return self.go_down(reason);
            }
            // Even with no rings, a backend that is closing waits for us to follow.
            if self.link.borrow().is_err() && is_engaged(&device).await {
                _ = self.close_on_xenbus(&device).await;
            }
        }
        self.disconnect(reason).await;
    }

    async fn handshake(&self) -> Result<(), Error> {
        let device = Rc::new(self.open_device().await?);
        self.device.replace(Some(device.clone()));
        let [state, trusted] = device.read_frontend(["state", "trusted"]).await?;
        self.trusted.set(trusted.optional::<u64>()? != Some(0));
        let mut state = State::try_from(&state)?;
        let in_step = match state {
            State::Initialising => true,
            // The backend may have been stuck when we last left it.
            State::Closed => !is_engaged(&device).await,
            // An earlier kernel in this domain left it connected.
            _ => false,
        };
        if !in_step {
            self.close_on_xenbus(&device).await?;
            state = State::Closed;
        }
        self.owed.take();
        self.protocol.connect(self, &device, state).await?;
        self.check()
    }
}

/// Whether the backend has begun a connection and not finished closing it.
async fn is_engaged(device: &Device) -> bool {
    let idle = [State::Unknown, State::Initialising, State::Closed];
    device
        .backend_state()
        .await
        .is_ok_and(|state| !idle.contains(&state))
}
