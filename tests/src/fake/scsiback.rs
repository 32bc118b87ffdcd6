//! A pvSCSI backend that behaves as Linux's does, and that a test can make stall, fail and lie.

mod bus;
mod ring;
mod serve;
mod target;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use quod_runtime::Signal;
use quod_xen::{DomainId, State};

pub use self::ring::{ABORT, COMMAND, Place, RESET, Request, Response, Ring};
pub use self::target::Target;
use super::{Backend, Host};

/// What to do with a command. Data moves when it is answered, not before.
#[derive(Clone, Debug)]
pub enum Verdict {
    /// Serve it after this long.
    Serve(Duration),
    /// Keep it, and its pages mapped, until [`Scsiback::release`]. If it is aborted meanwhile, it
    /// is never answered and never unmapped.
    Hold,
    /// Give this answer and do nothing.
    Answer(Response),
    /// Give this data in place of the device's own.
    Reply(Vec<u8>),
}

impl Verdict {
    /// What happens to a command unless a test says otherwise.
    pub const PROMPT: Self = Self::Serve(Duration::from_micros(100));
}

type Judge = Box<dyn FnMut(&Request) -> Verdict>;
type Forger = Box<dyn FnMut(Response) -> Vec<Response>>;

/// The backend of one `vscsi` device.
pub struct Scsiback {
    /// Its place on xenbus.
    pub bus: Backend,
    /// The most segments in a list, or `None` without `feature-sg-grant`.
    sg_grant: Option<usize>,
    /// What dom0 has listed, by name, and what the backend has taken up of that.
    listed: RefCell<BTreeMap<String, (Place, Rc<Target>)>>,
    served: RefCell<BTreeMap<Place, Rc<Target>>>,
    ring: RefCell<Option<Rc<Ring>>>,
    judge: RefCell<Judge>,
    forger: RefCell<Forger>,
    requests: RefCell<Vec<Request>>,
    violations: RefCell<Vec<String>>,
    /// The commands on hold, with whether each has been aborted.
    held: RefCell<BTreeMap<u16, (Place, bool)>>,
    unanswered: Cell<usize>,
    changed: Signal,
}

impl Scsiback {
    /// What Linux offers as `feature-sg-grant`.
    pub const SG_GRANT: Option<usize> = Some(128);

    /// Attaches the host `number` with `targets`. The backend starts when the caller next yields.
    pub fn attach(
        host: &Host,
        number: u32,
        sg_grant: Option<usize>,
        targets: &[(Place, &Rc<Target>)],
    ) -> Rc<Self> {
        let backend = Rc::new(Self {
            bus: Backend::create(host, "vscsi", number, DomainId(0)),
            sg_grant,
            listed: RefCell::default(),
            served: RefCell::default(),
            ring: RefCell::default(),
            judge: RefCell::new(Box::new(|_| Verdict::PROMPT)),
            forger: RefCell::new(Box::new(|response| vec![response])),
            requests: RefCell::default(),
            violations: RefCell::default(),
            held: RefCell::default(),
            unanswered: Cell::new(0),
            changed: Signal::new(),
        });
        for (place, target) in targets {
            backend.list(*place, target);
        }
        host.spawn(backend.clone().follow_frontend());
        backend
    }

    /// Lists a unit without telling either end.
    pub fn list(&self, place: Place, target: &Rc<Target>) {
        let ([channel, id, lun], name) = (place, entry(place));
        self.bus
            .write(&format!("{name}/v-dev"), format!("0:{channel}:{id}:{lun}"));
        self.bus
            .write(&format!("{name}/state"), State::Initialising as u32);
        self.listed
            .borrow_mut()
            .insert(name, (place, target.clone()));
    }

    /// Adds a unit while the guest runs.
    pub fn add(&self, place: Place, target: &Rc<Target>) {
        self.list(place, target);
        self.bus.set_state(State::Reconfiguring);
    }

    /// Asks the guest to give a unit back.
    pub fn recall(&self, place: Place) {
        self.bus
            .write(&format!("{}/state", entry(place)), State::Closing as u32);
        self.bus.set_state(State::Reconfiguring);
    }

    /// Takes a unit away without asking.
    pub fn snatch(&self, place: Place) {
        self.served.borrow_mut().remove(&place);
        self.bus.remove_key(&entry(place));
        self.bus.set_state(State::Reconfiguring);
    }

    /// Whether commands for this unit reach a device.
    pub fn serves(&self, place: Place) -> bool {
        self.served.borrow().contains_key(&place)
    }

    /// Lets `judge` decide the fate of each command from now on.
    pub fn on_request(&self, judge: impl FnMut(&Request) -> Verdict + 'static) {
        *self.judge.borrow_mut() = Box::new(judge);
    }

    /// Lets `forger` put any responses in the place of each true one from now on.
    pub fn on_response(&self, forger: impl FnMut(Response) -> Vec<Response> + 'static) {
        *self.forger.borrow_mut() = Box::new(forger);
    }

    /// Serves the commands that are on [`Verdict::Hold`] and were not aborted.
    pub fn release(&self) {
        self.held.borrow_mut().retain(|_, (_, aborted)| *aborted);
        self.changed.notify();
    }

    /// Its ring, while it is connected.
    pub fn ring(&self) -> Option<Rc<Ring>> {
        self.ring.borrow().clone()
    }

    /// The requests that have come since this was last called, in order.
    pub fn take_requests(&self) -> Vec<Request> {
        self.requests.take()
    }

    /// Everything that the frontend did which a real backend would refuse.
    pub fn violations(&self) -> Vec<String> {
        self.violations.borrow().clone()
    }
}

fn entry([channel, id, lun]: Place) -> String {
    format!("vscsi-devs/dev-{channel}-{id}-{lun}")
}
