//! A host on xenbus: the handshake, and units that come and go.
//!
//! To change the units, dom0 marks them and sets the backend `Reconfiguring`. The frontend lets go
//! of those that are leaving and answers `Reconfiguring`. The backend then makes the change and
//! says `Reconfigured`, and both return to `Connected`.

use alloc::boxed::Box;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use futures_util::future::{join, join_all};
use quod_frontend::{Boxed, Connection, Error, Link, Protocol, Shape};
use quod_runtime::Signal;
use quod_xen::{Device, State, XEN_IO_PROTO_ABI_X86_64, Xen};

use crate::abi::SG_TABLESIZE;
use crate::listing::{Entry, UNITS, list};
use crate::options::{MAX_SEGMENTS, Options};
use crate::probe::probe;
use crate::requests::WIRE;
use crate::unit::{Phase, Unit};

/// The names in a directory count towards xenstore's 2 KiB for a guest's node. So we write our
/// own state only for the units whose names fit in this many bytes. scsiback never reads it.
const ACKNOWLEDGED_NAME_BYTES: usize = 1024;

pub(crate) struct Bus {
    xen: Xen,
    pub(crate) number: u32,
    options: Options,
    link: RefCell<Option<Rc<Link>>>,
    /// In order of address. A closed unit stays while it is listed, or the next listing would
    /// take it for a new one.
    units: RefCell<Vec<Rc<Unit>>>,
    has_news: Cell<bool>,
    news: Signal,
}

impl Bus {
    pub(crate) fn new(xen: &Xen, number: u32, options: Options) -> Self {
        Self {
            xen: xen.clone(),
            number,
            options,
            link: RefCell::default(),
            units: RefCell::default(),
            has_news: Cell::new(false),
            news: Signal::new(),
        }
    }

    pub(crate) fn open_units(&self) -> Vec<Rc<Unit>> {
        self.units_where(|unit| unit.phase() != Phase::Closed)
    }

    pub(crate) async fn news(&self) {
        self.news.wait_until(|| self.has_news.take()).await;
    }

    fn announce(&self) {
        self.has_news.set(true);
        self.news.notify();
    }

    fn units_where(&self, wanted: impl Fn(&Unit) -> bool) -> Vec<Rc<Unit>> {
        self.units
            .borrow()
            .iter()
            .filter(|unit| wanted(unit))
            .cloned()
            .collect()
    }

    async fn list(&self, device: &Device) -> Result<Vec<Entry>, Error> {
        list(&self.xen, device, self.number).await
    }

    /// Waits for the backend to reach one of `states`. Any state that closes it is an error.
    async fn expect(&self, device: &Device, states: &[State]) -> Result<(), Error> {
        let ends = [states, &[State::Closing, State::Closed]].concat();
        match device
            .wait_for_backend(&ends, self.options.timeouts.connect)
            .await?
        {
            State::Closing | State::Closed => Err(Error::BackendClosed),
            _ => Ok(()),
        }
    }

    async fn handshake(
        &self,
        connection: &Connection,
        device: &Device,
        state: State,
    ) -> Result<(), Error> {
        let link = connection.new_link(device, WIRE, Shape::MINIMAL)?;
        self.link.replace(Some(link.clone()));
        let queue = link.keys().remove(0);
        let keys = [
            ("ring-ref".into(), queue.ring[0].to_string()),
            ("event-channel".into(), queue.port.to_string()),
            ("protocol".into(), XEN_IO_PROTO_ABI_X86_64.into()),
        ];
        // There is nothing to negotiate, so no need to wait for `InitWait`. Nor could we: after a
        // close, the backend stays `Closed` until it sees `Initialised` again.
        device.publish(&keys, State::Initialised).await?;
        let answers = [
            State::Connected,
            State::Reconfiguring,
            State::Closing,
            State::Closed,
        ];
        let answers = &answers[..if state == State::Closed { 3 } else { 4 }];
        let answer = device
            .wait_for_backend(answers, self.options.timeouts.connect)
            .await?;
        if matches!(answer, State::Closing | State::Closed) {
            return Err(Error::Refused);
        }

        let features = device.read_backend(["feature-sg-grant"]);
        let (features, entries) = join(features, self.list(device)).await;
        let offered = features?[0].optional()?.unwrap_or(0_usize);
        link.set_max_segments(
            offered
                .clamp(SG_TABLESIZE, MAX_SEGMENTS)
                .min(self.options.max_segments),
        );
        for unit in self.open_units() {
            unit.durability.reconnected();
        }
        let entries = self.gather(device, entries?).await?;
        self.adopt(device, &link, &entries).await
    }

    /// Waits for the units that were here before, since dom0 may attach them again one by one.
    async fn gather(&self, device: &Device, mut entries: Vec<Entry>) -> Result<Vec<Entry>, Error> {
        let deadline = self.xen.runtime().now() + self.options.timeouts.connect;
        // One that dom0 added during the handshake may have come too late for the backend's scan.
        if entries
            .iter()
            .any(|entry| entry.state == State::Initialising)
            && !self.recall(&entries)
        {
            entries = self.reconfigure(device).await?;
        }
        loop {
            let missing = self.units_where(|unit| {
                unit.phase() == Phase::Present && find(&entries, unit).is_none()
            });
            let left = deadline - self.xen.runtime().now();
            if missing.is_empty() || left.is_zero() || self.recall(&entries) {
                return Ok(entries);
            }
            device.set_state(State::Connected).await?;
            match device.wait_for_backend(&[State::Reconfiguring], left).await {
                Err(quod_xen::Error::StateTimeout { .. }) => return Ok(entries),
                outcome => outcome?,
            };
            entries = self.list(device).await?;
            if !self.recall(&entries) {
                entries = self.reconfigure(device).await?;
            }
        }
    }

    /// Tells the kernel which units dom0 wants back, and says whether any of them is still open.
    fn recall(&self, entries: &[Entry]) -> bool {
        let wanted =
            |unit: &Unit| find(entries, unit).is_some_and(|entry| entry.state == State::Closing);
        let units = self.units_where(|unit| unit.phase() != Phase::Closed && wanted(unit));
        for unit in &units {
            if unit.advance(Phase::Recalled) {
                self.announce();
            }
        }
        !units.is_empty()
    }

    /// Lets the backend make the changes that dom0 has marked, and lists the result.
    async fn reconfigure(&self, device: &Device) -> Result<Vec<Entry>, Error> {
        device.set_state(State::Reconfiguring).await?;
        self.expect(device, &[State::Reconfigured]).await?;
        device.remove_keys(|key| key == UNITS).await?;
        self.list(device).await
    }

    /// Makes the units agree with `entries`, probes them all, and tells the backend.
    async fn adopt(&self, device: &Device, link: &Link, entries: &[Entry]) -> Result<(), Error> {
        for unit in self.units_where(|unit| find(entries, unit).is_none()) {
            unit.advance(Phase::Unreachable);
        }
        let mut units =
            self.units_where(|unit| unit.phase() != Phase::Closed || find(entries, unit).is_some());
        let mut keys: Vec<(String, String)> = Vec::new();
        let mut name_bytes = 0;
        for entry in entries.iter().filter(|entry| entry.is_offered()) {
            let serves = |unit: &Rc<Unit>| {
                unit.address() == entry.address && unit.phase() != Phase::Unreachable
            };
            if !units.iter().any(serves) {
                let place = units.partition_point(|unit| unit.address() <= entry.address);
                units.insert(
                    place,
                    Rc::new(Unit::new(
                        self.xen.runtime(),
                        entry.address,
                        self.options.timeouts.request,
                    )),
                );
            }
            name_bytes += entry.name.len() + 1;
            if name_bytes <= ACKNOWLEDGED_NAME_BYTES {
                keys.push((
                    format!("{UNITS}/{}/state", entry.name),
                    (State::Connected as u32).to_string(),
                ));
            }
        }
        probe_all(link, &units, |_| true).await?;
        self.units.replace(units);
        self.announce();
        Ok(device.publish(&keys, State::Connected).await?)
    }

    async fn follow(&self, device: &Device, state: State) -> Result<(), Error> {
        let link = self.link.borrow().clone().ok_or(Error::Closed)?;
        match state {
            // It has started afresh, and knows nothing of our ring.
            State::Initialising | State::InitWait | State::Initialised => Err(Error::BackendClosed),
            // This is called again when the last unit that dom0 wants back has been closed.
            State::Reconfiguring if !self.recall(&self.list(device).await?) => {
                let entries = self.reconfigure(device).await?;
                self.adopt(device, &link, &entries).await
            }
            _ => probe_all(&link, &self.open_units(), |unit| unit.stale.get()).await,
        }
    }
}

/// The entry under which the backend serves `unit`.
fn find<'a>(entries: &'a [Entry], unit: &Unit) -> Option<&'a Entry> {
    let serves = |entry: &&Entry| entry.is_offered() || entry.state == State::Closing;
    entries
        .iter()
        .filter(serves)
        .find(|entry| entry.address == unit.address())
}

/// Runs `commands` at once and each to its end, and returns the first failure.
async fn run_all(commands: Vec<Boxed<'_>>) -> Result<(), Error> {
    join_all(commands).await.into_iter().collect()
}

async fn probe_all(
    link: &Link,
    units: &[Rc<Unit>],
    wanted: fn(&Unit) -> bool,
) -> Result<(), Error> {
    let wanted = |unit: &&Rc<Unit>| unit.check_reachable().is_ok() && wanted(unit);
    // A few at a time fill the ring, and bound the memory that the probes take.
    for batch in units.chunks(8) {
        let probes = batch
            .iter()
            .filter(wanted)
            .map(|unit| Box::pin(probe(unit, link)) as Boxed<'_>);
        run_all(probes.collect()).await?;
    }
    Ok(())
}

impl Protocol for Bus {
    #[inline]
    fn connect<'a>(
        &'a self,
        connection: &'a Connection,
        device: &'a Device,
        state: State,
    ) -> Boxed<'a> {
        Box::pin(self.handshake(connection, device, state))
    }

    #[inline]
    fn backend_changed<'a>(&'a self, device: &'a Device, state: State) -> Boxed<'a> {
        Box::pin(self.follow(device, state))
    }

    fn is_dirty(&self) -> bool {
        let units = self.open_units();
        units.iter().any(|unit| unit.durability.is_dirty())
    }

    #[inline]
    fn quiesce<'a>(&'a self, link: &'a Link) -> Boxed<'a> {
        Box::pin(async move {
            let dirty = self
                .units_where(|unit| unit.check_reachable().is_ok() && unit.durability.is_dirty());
            let flushes = dirty
                .iter()
                .map(|unit| Box::pin(unit.synchronize(link)) as Boxed<'_>);
            run_all(flushes.collect()).await
        })
    }
}
