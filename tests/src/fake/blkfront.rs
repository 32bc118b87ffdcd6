//! A frontend that says whatever a test wants, to a backend in the same fake guest.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use quod_runtime::{PAGE_SIZE, Pages};
use quod_xen::{Access, EventChannel, FrontRing, Grant, State};

use super::{Backend, Host};

/// The opcode of a read.
pub const READ: u8 = 0;
/// That of a write.
pub const WRITE: u8 = 1;
/// That of a flush.
pub const FLUSH: u8 = 3;

/// A grant reference, and the first and last sector in its page.
pub type Segment = (u32, u8, u8);

/// Does what `xl block-attach` does for a disk that the guest serves to itself.
pub fn attach(host: &Host, number: u32, target: &str, writable: bool) -> Backend {
    let bus = Backend::create(host, "vbd", number, host.hypervisor.domain());
    bus.write("params", target);
    bus.write("mode", if writable { "w" } else { "r" });
    bus.write("dev", format!("d{number}"));
    bus
}

/// A request with its segments inside it.
pub fn request(operation: u8, sector: u64, segments: &[Segment]) -> Vec<u8> {
    let mut bytes = header([operation, segments.len() as u8, 0, 0], sector);
    bytes.extend(list(segments));
    bytes
}

/// A request whose `count` segments are listed in `pages`.
pub fn indirect(operation: u8, sector: u64, count: u16, pages: &[u32]) -> Vec<u8> {
    let [low, high] = count.to_le_bytes();
    let mut bytes = header([6, operation, low, high], sector);
    bytes.extend([0].iter().chain(pages).flat_map(|word| word.to_le_bytes()));
    bytes
}

/// A discard, which is secure if `flag` is 1.
pub fn discard(flag: u8, sector: u64, sectors: u64) -> Vec<u8> {
    [
        header([5, flag, 0, 0], sector),
        sectors.to_le_bytes().into(),
    ]
    .concat()
}

/// The bytes of a list of segments.
pub fn list(segments: &[Segment]) -> Vec<u8> {
    let encode = |&(page, first, last): &Segment| [page.to_le_bytes(), [first, last, 0, 0]];
    segments.iter().flat_map(encode).flatten().collect()
}

fn header(start: [u8; 4], sector: u64) -> Vec<u8> {
    [
        &start[..],
        &[0; 4],
        &ID.to_le_bytes(),
        &sector.to_le_bytes(),
    ]
    .concat()
}

/// The id of every request.
pub const ID: u64 = 0x1122_3344_5566_7788;

/// A frontend with one ring.
pub struct Liar {
    /// Both directories of its device.
    pub bus: Backend,
    /// The ring's memory.
    pub shared: Rc<Pages>,
    /// The ring's event channel.
    pub channel: EventChannel,
    ring: RefCell<FrontRing>,
    grants: RefCell<Vec<Grant>>,
    is_32_bit: bool,
}

impl Liar {
    /// Writes the keys of a ring of `pages`, by the scheme that counts them, and does not yet say
    /// that they are there.
    pub fn new(bus: Backend, pages: usize, is_32_bit: bool) -> Self {
        let (xen, domain) = (&bus.host().xen, bus.host().hypervisor.domain());
        let shared = Rc::new(Pages::new(pages).unwrap());
        let grant = |page| xen.grants().grant(domain, &shared, page, Access::ReadWrite);
        let grants = Vec::from_iter((0..pages).map(|page| grant(page).unwrap()));
        let channel = xen.events().open(domain).unwrap();
        bus.write_frontend("event-channel", channel.port());
        bus.write_frontend(
            "protocol",
            if is_32_bit {
                "x86_32-abi"
            } else {
                "x86_64-abi"
            },
        );
        if let [only] = &grants[..] {
            bus.write_frontend("ring-ref", only.reference());
        } else {
            bus.write_frontend("num-ring-pages", pages);
            for (page, grant) in grants.iter().enumerate() {
                bus.write_frontend(&format!("ring-ref{page}"), grant.reference());
            }
        }
        let slot = if is_32_bit { 108 } else { 112 };
        Self {
            ring: RefCell::new(FrontRing::new(shared.clone(), slot)),
            grants: RefCell::new(grants),
            bus,
            shared,
            channel,
            is_32_bit,
        }
    }

    /// Says that its keys are there, and returns the state that the backend then comes to.
    pub async fn connect(&self) -> State {
        self.set_state(State::Initialised).await
    }

    /// Sets its state, and returns the backend's once that has had time to follow.
    pub async fn set_state(&self, state: State) -> State {
        self.bus.write_frontend("state", state as u32);
        self.bus.host().runtime.sleep(Duration::from_secs(2)).await;
        self.bus.state()
    }

    /// Grants a new page that starts with `bytes`, and returns it with its reference.
    pub fn page(&self, bytes: &[u8], access: Access) -> (Rc<Pages>, u32) {
        assert!(bytes.len() <= PAGE_SIZE);
        let (host, page) = (self.bus.host(), Rc::new(Pages::new(1).unwrap()));
        page.write(0, bytes);
        let grant = (host.xen.grants()).grant(host.hypervisor.domain(), &page, 0, access);
        let grant = grant.unwrap();
        let reference = grant.reference().0;
        self.grants.borrow_mut().push(grant);
        (page, reference)
    }

    /// Publishes `request`, given in the 64-bit layout, if the ring has room. Says whether it had.
    pub fn send(&self, request: &[u8]) -> bool {
        let (mut ring, mut request) = (self.ring.borrow_mut(), request.to_vec());
        request.resize(112, 0);
        if self.is_32_bit {
            request.drain(4..8);
        }
        let has_room = ring.free_slots() > 0;
        if has_room {
            ring.push(&request);
            if ring.publish() {
                self.channel.notify();
            }
        }
        has_room
    }

    /// The responses that have come. Those of a 32-bit ring end in four zeroes.
    pub fn responses(&self) -> Vec<[u8; 16]> {
        let mut ring = self.ring.borrow_mut();
        // A test that scribbles on the ring may have spoilt the backend's index.
        let count = ring.ready().unwrap_or(0);
        let next = |_| {
            let mut response = [0; 16];
            ring.pop(&mut response[..if self.is_32_bit { 12 } else { 16 }]);
            response
        };
        (0..count).map(next).collect()
    }

    /// Sends `request`, and returns the status of its response, in which all else must be right.
    pub async fn ask(&self, request: &[u8]) -> i16 {
        assert!(self.send(request));
        self.bus.host().settle().await;
        let [response] = self.responses()[..] else {
            panic!("the request was not answered once");
        };
        let operation = request[usize::from(request[0] == 6)];
        assert_eq!(response[..8], ID.to_le_bytes());
        assert_eq!((response[8], response[9]), (operation, 0));
        assert_eq!(response[12..], [0; 4]);
        i16::from_le_bytes([response[10], response[11]])
    }
}
