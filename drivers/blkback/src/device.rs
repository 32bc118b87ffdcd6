//! The life of one device, from the toolstack's request to its removal.
//!
//! The toolstack writes the backend's state too, and a watch can miss states. So each step reads
//! both ends afresh, and waits for a condition and never for a transition.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::{String, ToString};
use core::convert::Infallible;
use core::pin::pin;
use core::time::Duration;

use futures_util::future::{Either, select};
use quod_block::Disk;
use quod_runtime::{Instant, Runtime};
use quod_xen::{BackDevice, State, Status};

use crate::context::{Context, Lease, Medium, Record};
use crate::copier::Copier;
use crate::error::Error;
use crate::handshake::{self, Configuration};
use crate::pipeline::Pipeline;
use crate::rings::Rings;

/// The key in a device's directory that says why it is not served.
const ERROR: &str = "error";
/// A copy of the latest such reason, since xl removes the directory when it fails to create a guest.
const LAST_ERROR: &str = "error/serve";
/// Keeps a reason within xenstore's limit of 2 KiB for a value, at up to four bytes a character.
const MAX_REASON_CHARS: usize = 500;

/// How long to wait for the target to open before entering `InitWait` anyway. Delaying that state
/// lets xl report a bad target, but xl waits only ten seconds for it.
const QUICK_OPEN: Duration = Duration::from_secs(5);
/// xl fails unless it sees `InitWait` and `Closed`, so each is held for at least this long.
const HOLD_INIT_WAIT: Duration = Duration::from_millis(250);
const HOLD_CLOSED: Duration = Duration::from_secs(1);
/// How long a frontend has to let go when the server closes, and its last requests to complete.
const GRACE: Duration = Duration::from_secs(5);
/// How long a frontend is given to react to a [nudge](Rings::nudge).
const REACTION: Duration = Duration::from_millis(250);
/// The pause after a failure, which keeps a frontend from flooding the console or xenstore.
const PAUSE: Duration = Duration::from_secs(1);
/// How often idle pages are unmapped, and the disk is polled for a new size, which it does not
/// announce. An idle page is unmapped within two ticks, well within the five seconds that Quod's
/// frontend waits for memory.
const TICK_NANOS: u64 = 1_000_000_000;

/// Serves the device of `record` until it is removed or the server closes.
pub async fn serve(context: &Context, record: &Record) {
    let runtime = context.xen.runtime();
    let bus = match BackDevice::open(&context.xen, &record.path).await {
        Ok(bus) => Rc::new(bus),
        Err(error) => {
            log::error!("{}: {error}", record.path);
            return runtime.sleep(GRACE).await;
        }
    };
    record.bus.replace(Rc::downgrade(&bus));
    let device = Device {
        context,
        record,
        runtime,
        bus,
    };
    if let Err(error) = device.attend().await {
        device.report(&error).await;
        device.set_state(State::Closing).await;
        device.until(|status| device.is_over(status)).await;
    }
    device.retire().await;
}

struct Device<'a> {
    context: &'a Context,
    record: &'a Record,
    runtime: &'a Runtime,
    bus: Rc<BackDevice>,
}

impl Device<'_> {
    /// Opens the target, and serves one connection after another until the device is over.
    async fn attend(&self) -> Result<(), Error> {
        let configuration = Configuration::read(&self.bus).await?;
        let target = &configuration.target;
        self.record.target.replace(Some(target.clone()));
        let lease = (target.writable).then(|| self.context.lease(&target.name));
        let open = async {
            let turn = match &lease {
                Some(lease) => Some(self.take_turn(lease).await?),
                None => None,
            };
            let export = (self.context.open)(target.clone()).await;
            Ok::<_, Error>((export.map_err(Error::Target)?, turn))
        };
        let give_up = async {
            let over = || self.until(|status| self.is_over(status));
            if self.runtime.timeout(QUICK_OPEN, over()).await.is_err() {
                self.offer().await?;
                over().await;
            }
            Ok(())
        };
        let (export, turn) = match select(pin!(give_up), pin!(open)).await {
            Either::Left((outcome, _)) => return outcome,
            Either::Right((opened, _)) => opened?,
        };
        let medium = Medium {
            configuration: &configuration,
            disk: &export.disk,
            losses: export.disk.info().losses,
            lease: lease
                .as_deref()
                .filter(|_| !export.disk.info().is_read_only()),
        };
        let outcome = self.serve_connections(medium).await;
        // The next writer can open the target only once this one has let go of it.
        drop(export);
        drop(turn);
        outcome
    }

    async fn take_turn<'a>(
        &self,
        lease: &'a Lease,
    ) -> Result<quod_runtime::MutexGuard<'a, ()>, Error> {
        if let Some(turn) = lease.turn.try_lock() {
            return Ok(turn);
        }
        // The writer may be this same guest, before a migration. xl ends that old domain only once
        // the new one's devices have said `InitWait`.
        self.offer().await?;
        let mut turn = pin!(lease.turn.lock());
        match self.runtime.timeout(QUICK_OPEN, &mut turn).await {
            Ok(turn) => Ok(turn),
            Err(_) => {
                self.report(&"waiting until the target's writer has gone")
                    .await;
                Ok(turn.await)
            }
        }
    }

    async fn serve_connections(&self, medium: Medium<'_>) -> Result<(), Error> {
        loop {
            self.offer().await?;
            let hold = self.runtime.sleep(HOLD_INIT_WAIT);
            // A frontend may give up before it has made rings. It then waits for us to close too.
            let has_acted =
                |state| has_rings(state) || matches!(state, State::Closing | State::Closed);
            let status = self
                .until(|it| self.is_over(it) || has_acted(it.frontend))
                .await;
            if self.is_over(&status) {
                return Ok(());
            }
            if has_rings(status.frontend) {
                hold.await;
                let outcome = self.serve_connection(medium).await;
                self.flush(medium).await;
                if let Err(error) = outcome {
                    self.report(&error).await;
                    self.runtime.sleep(PAUSE).await;
                }
            }
            self.set_state(State::Closed).await;
            let restarts = |status: &Status| status.frontend == State::Initialising;
            let status = self.until(|it| self.is_over(it) || restarts(it)).await;
            if self.is_over(&status) {
                return Ok(());
            }
        }
    }

    /// Connects, and serves requests until the frontend has closed.
    async fn serve_connection(&self, medium: Medium<'_>) -> Result<(), Error> {
        let xen = &self.context.xen;
        let (rings, is_persistent) = handshake::connect(xen, &self.bus).await?;
        let rings = Rc::new(rings);
        self.record.rings.replace(Rc::downgrade(&rings));
        let peer = xen.peer(self.bus.frontend_domain());
        let copier = Copier::new(self.context, peer, is_persistent);
        let mut pipeline = Pipeline::new(self.context, self.record, medium, &copier, &rings);
        let info = medium.disk.info();
        let keys = medium.configuration.describe(&info, medium.lease.is_some());
        let is_sound = medium.lease.is_none() || medium.takes_writes();
        if is_sound && self.record.error.take().is_some() {
            self.bus.remove_key(ERROR).await?;
        }
        self.publish(&keys, State::Connected).await?;
        log::info!("{}: connected", self.record.name());

        let lifetime = async {
            let ends = |status: &Status| self.is_over(status) || !has_rings(status.frontend);
            let upkeep = self.keep_up(&copier, medium.disk, info.size());
            select(pin!(self.until(ends)), pin!(upkeep)).await;
            self.close_frontend(&rings).await;
        };
        if let Either::Left((error, _)) = select(pin!(pipeline.run()), pin!(lifetime)).await {
            return Err(error.into());
        }
        // Dropping the pipeline fails any request that takes longer than this.
        _ = self.runtime.timeout(GRACE, pipeline.drain()).await;
        log::info!("{}: disconnected", self.record.name());
        Ok(())
    }

    /// Says `Closing`, and waits for the frontend to close. Its requests are served meanwhile.
    async fn close_frontend(&self, rings: &Rings) {
        self.set_state(State::Closing).await;
        let closed = self.until(|status| {
            let is_open = has_rings(status.frontend) || status.frontend == State::Closing;
            self.is_gone(status) || !is_open
        });
        let patience = async {
            let context = self.context;
            context.changed.wait_until(|| context.closing.get()).await;
            self.runtime.sleep(GRACE).await;
        };
        // Linux can get stuck on a request before it says `Closed`, until an event wakes it. It
        // also throttles a backend that sends many spurious events, so the pauses between them
        // grow.
        let nudges = async {
            let mut pause = REACTION;
            loop {
                self.runtime.sleep(pause).await;
                rings.nudge();
                pause = GRACE.min(pause * 2);
            }
        };
        let (closed, patience, nudges) = (pin!(closed), pin!(patience), pin!(nudges));
        // A frontend that closed of its own accord has no request left.
        if let Either::Left((status, _)) = select(closed, select(patience, nudges)).await
            && status.frontend == State::Closed
            && self.is_over(&status)
        {
            rings.nudge();
            self.runtime.sleep(REACTION).await;
        }
    }

    /// Unmaps idle pages, and tells the frontend of each change in the disk's size, by saying
    /// `Connected` again.
    async fn keep_up(&self, copier: &Copier<'_>, disk: &Disk, mut known: u64) -> Infallible {
        loop {
            // On the full second, so that all devices share one wake-up.
            let due = (self.runtime.recent().as_nanos() + 1).next_multiple_of(TICK_NANOS);
            self.runtime.sleep_until(Instant::from_nanos(due)).await;
            copier.sweep();
            let info = disk.info();
            if info.size() != known {
                known = info.size();
                if let Err(error) = self
                    .publish(&[handshake::size(&info)], State::Connected)
                    .await
                {
                    log::warn!(
                        "{}: cannot announce a new size: {error}",
                        self.record.name()
                    );
                }
            }
        }
    }

    /// Makes the frontend's writes durable. It also waits for any request that the disk still has.
    async fn flush(&self, medium: Medium<'_>) {
        if let Some(lease) = medium.lease
            && let Err(error) = medium.disk.flush().await
        {
            self.report(&format_args!("cannot flush: {error}")).await;
            lease.flush_failed.set(true);
        }
    }

    /// Says `Closed`, and removes the directory if the toolstack is waiting for that.
    async fn retire(&self) {
        self.set_state(State::Closed).await;
        let status = self.status().await;
        if !status.online && !self.is_gone(&status) {
            self.runtime.sleep(HOLD_CLOSED).await;
            if !self.is_gone(&self.status().await)
                && let Err(error) = self.bus.remove().await
            {
                log::error!("{}: {error}", self.record.name());
            }
        }
    }

    async fn offer(&self) -> Result<(), Error> {
        let keys = handshake::offer(&self.context.options);
        Ok(self.publish(&keys, State::InitWait).await?)
    }

    async fn publish(
        &self,
        keys: &[(String, String)],
        state: State,
    ) -> Result<(), quod_xen::Error> {
        self.bus.publish(keys, state).await?;
        self.record.state.set(state);
        Ok(())
    }

    /// Sets the state of a device that is on its way out, unless it is gone.
    async fn set_state(&self, state: State) {
        if self.is_gone(&self.status().await) {
            return;
        }
        match self.publish(&[], state).await {
            Ok(()) | Err(quod_xen::Error::Removed { .. }) => {}
            Err(error) => log::error!("{}: {error}", self.record.name()),
        }
    }

    /// Puts `reason` on the console and in xenstore.
    async fn report(&self, reason: &dyn core::fmt::Display) {
        let reason = reason.to_string();
        let printable = reason
            .chars()
            .map(|it| if it.is_control() { '?' } else { it });
        let reason = String::from_iter(printable.take(MAX_REASON_CHARS));
        let line = format!("{}: {reason}", self.record.name());
        log::error!("{line}");
        // Xenstore may be what has failed, and the console has the reason either way.
        let store = self.context.xen.store();
        _ = store
            .write(&format!("{}/{ERROR}", self.record.path), &reason)
            .await;
        _ = store.write(LAST_ERROR, &line).await;
        self.record.error.replace(Some(reason));
    }

    /// Whether the toolstack has removed the device, and perhaps put another in its place.
    fn is_gone(&self, status: &Status) -> bool {
        let has_begun = self.record.state.get() != State::Initialising;
        status.backend == State::Unknown || has_begun && status.backend == State::Initialising
    }

    /// Whether the device is to be served no longer.
    fn is_over(&self, status: &Status) -> bool {
        self.is_gone(status) || !status.online || self.context.closing.get()
    }

    /// The status as it is now.
    async fn status(&self) -> Status {
        self.until(|_| true).await
    }

    /// Waits until `condition` holds. It is tried after each change of the status, and when the
    /// server begins to close.
    async fn until(&self, condition: impl Fn(&Status) -> bool) -> Status {
        let context = self.context;
        loop {
            let was_closing = context.closing.get();
            match self.bus.status().await {
                Ok(status) if condition(&status) => return status,
                Ok(_) => {
                    let closes =
                        (context.changed).wait_until(|| context.closing.get() != was_closing);
                    select(pin!(self.bus.changed()), pin!(closes)).await;
                }
                Err(error) => {
                    log::error!("{}: {error}", self.record.name());
                    self.runtime.sleep(GRACE).await;
                }
            }
        }
    }
}

/// Whether a frontend in this state has published its rings, and wants them served.
fn has_rings(frontend: State) -> bool {
    matches!(frontend, State::Initialised | State::Connected)
}
