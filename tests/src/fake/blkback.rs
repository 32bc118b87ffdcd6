//! A block backend that a test can script: it can stall, reorder, fail and lie.

mod handshake;
mod medium;
mod personality;
mod queue;
mod request;
mod serve;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use quod_runtime::Signal;

pub use self::medium::Medium;
pub use self::personality::{Discard, Personality, RingScheme};
pub use self::queue::Queue;
pub use self::request::{BARRIER, DISCARD, FLUSH, READ, Request, Response, WRITE};
use super::{Backend, Host};

/// What to do with a request. Data moves when it is answered, not before.
#[derive(Clone, Copy, Debug)]
pub enum Verdict {
    /// Serve it after [`Blkback::LATENCY`].
    Serve,
    /// Serve it after this long.
    Delay(Duration),
    /// Keep it, and its pages mapped, until [`Blkback::release`].
    Hold,
    /// Answer with this status and do nothing.
    Fail(i16),
}

type Judge = Box<dyn FnMut(&Request) -> Verdict>;
type Forger = Box<dyn FnMut(Response) -> Vec<Response>>;

/// The backend of one `vbd` device.
pub struct Blkback {
    /// Its place on xenbus.
    pub bus: Backend,
    /// What it stores.
    pub medium: Medium,
    personality: Personality,
    queues: RefCell<Vec<Rc<Queue>>>,
    judge: RefCell<Judge>,
    forger: RefCell<Forger>,
    requests: RefCell<Vec<Request>>,
    violations: RefCell<Vec<String>>,
    in_flight: Cell<usize>,
    paused: Cell<bool>,
    releases: Cell<u64>,
    script_changed: Signal,
}

impl Blkback {
    /// How long a request takes unless a [`Verdict`] says otherwise.
    pub const LATENCY: Duration = Duration::from_micros(100);

    /// Attaches `medium` to the guest as the virtual device `number`. The backend starts when the
    /// caller next yields.
    pub fn attach(host: &Host, number: u32, personality: Personality, medium: &Medium) -> Rc<Self> {
        let bus = Backend::create_as(
            host,
            personality.directory(),
            "vbd",
            number,
            personality.domain,
        );
        bus.write_frontend("virtual-device", number);
        bus.write_frontend(
            "device-type",
            if personality.info & 1 == 0 {
                "disk"
            } else {
                "cdrom"
            },
        );
        let backend = Rc::new(Self {
            bus,
            medium: medium.clone(),
            personality,
            queues: RefCell::default(),
            judge: RefCell::new(Box::new(|_| Verdict::Serve)),
            forger: RefCell::new(Box::new(|response| vec![response])),
            requests: RefCell::default(),
            violations: RefCell::default(),
            in_flight: Cell::new(0),
            paused: Cell::new(false),
            releases: Cell::new(0),
            script_changed: Signal::new(),
        });
        host.spawn(backend.clone().follow_frontend());
        backend
    }

    /// Whether it stands for QEMU's backend.
    pub fn is_qemu(&self) -> bool {
        self.personality.kind == "qdisk"
    }

    /// Lets `judge` decide the fate of each request from now on.
    pub fn on_request(&self, judge: impl FnMut(&Request) -> Verdict + 'static) {
        *self.judge.borrow_mut() = Box::new(judge);
    }

    /// Lets `forger` put any responses in the place of each true one from now on.
    pub fn on_response(&self, forger: impl FnMut(Response) -> Vec<Response> + 'static) {
        *self.forger.borrow_mut() = Box::new(forger);
    }

    /// Finishes requests in a random order from now on.
    pub fn reorder(&self, seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        self.on_request(move |_| Verdict::Delay(Duration::from_micros(rng.u64(..1000))));
    }

    /// Serves the requests that are on [`Verdict::Hold`].
    pub fn release(&self) {
        self.releases.update(|releases| releases + 1);
        self.script_changed.notify();
    }

    /// Stops or resumes looking at xenstore and the rings.
    pub fn pause(&self, paused: bool) {
        self.paused.set(paused);
        self.script_changed.notify();
    }

    /// Its queues, while it is connected.
    pub fn queues(&self) -> Vec<Rc<Queue>> {
        self.queues.borrow().clone()
    }

    /// The requests that have come since this was last called, in order.
    pub fn take_requests(&self) -> Vec<Request> {
        self.requests.take()
    }

    /// Everything that the frontend did which a real backend would refuse.
    pub fn violations(&self) -> Vec<String> {
        self.violations.borrow().clone()
    }

    fn offers(&self, operation: u8) -> bool {
        match operation {
            READ | WRITE => true,
            BARRIER => self.personality.barrier,
            FLUSH => self.personality.flush,
            DISCARD => self.personality.discard.is_some(),
            _ => false,
        }
    }

    async fn unpaused(&self) {
        self.script_changed.wait_until(|| !self.paused.get()).await;
    }

    fn admit(&self, request: &mut Request, violation: Option<&str>) -> Verdict {
        request.in_flight = self.in_flight.replace(self.in_flight.get() + 1);
        self.violations
            .borrow_mut()
            .extend(violation.map(|what| format!("{what}: {request:?}")));
        self.requests.borrow_mut().push(request.clone());
        self.judge.borrow_mut()(request)
    }

    async fn delay(&self, verdict: Verdict) {
        let (runtime, releases) = (&self.bus.host().runtime, self.releases.get());
        match verdict {
            Verdict::Serve | Verdict::Fail(_) => runtime.sleep(Self::LATENCY).await,
            Verdict::Delay(delay) => runtime.sleep(delay).await,
            Verdict::Hold => {
                self.script_changed
                    .wait_until(|| self.releases.get() != releases)
                    .await
            }
        }
    }

    fn finish(&self, response: Response) -> Vec<Response> {
        self.in_flight.update(|count| count - 1);
        self.forger.borrow_mut()(response)
    }
}
