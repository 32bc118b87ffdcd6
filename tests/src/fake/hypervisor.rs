//! Grant tables and event channels, from the guest's side and from a backend's.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::{Rc, Weak};
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Waker};

use quod_runtime::{PAGE_SIZE, Pages, Signal};
use quod_xen::{CopyDirection, DomainId, Errno, Frame, GrantCopy, GrantRef, Hypervisor, Port};

const ENTRIES_PER_FRAME: usize = 512;
const PERMIT_ACCESS: u32 = 1;
const READONLY: u32 = 4;
const READING: u32 = 8;
const WRITING: u32 = 16;
const MAX_PORTS: usize = 1023;
const EINVAL: Errno = Errno(-22);
const ENOSPC: Errno = Errno(-28);

/// Xen, for one guest. That guest can also be its own backend.
pub struct FakeHypervisor {
    max_grant_frames: usize,
    domain: RefCell<Rc<Domain>>,
    /// Xen's own pages of earlier domains, which the guest may still point at.
    retired: RefCell<Vec<Rc<Domain>>>,
    frame_numbers: RefCell<HashMap<usize, usize>>,
    frames: RefCell<Vec<(Weak<Pages>, usize)>>,
    notifications: Cell<u64>,
    grant_operations: Cell<usize>,
}

struct Domain {
    id: DomainId,
    grant_frames: RefCell<Vec<Pages>>,
    /// How many mappings each reference has, and how many of them can write.
    pins: RefCell<HashMap<u32, (u32, u32)>>,
    /// Indexed by port number.
    ports: RefCell<Vec<Option<Rc<Link>>>>,
    store_page: Rc<Pages>,
    store_port: Port,
}

#[derive(Default)]
struct Link {
    remote: u16,
    bound: Cell<bool>,
    masked: Cell<bool>,
    for_guest: Cell<bool>,
    guest: Cell<Option<Waker>>,
    deliveries: Cell<u64>,
    for_backend: Cell<bool>,
    backend: Signal,
    /// The other end, if that is a port of the guest too.
    twin: RefCell<Weak<Link>>,
}

impl Link {
    fn deliver(&self) {
        if self.for_guest.get()
            && !self.masked.get()
            && let Some(guest) = self.guest.take()
        {
            guest.wake();
        }
    }
}

impl Domain {
    fn new(id: u16) -> Rc<Self> {
        // The store's port differs from one domain to the next, as it may on Xen.
        let store_port = Port(1 + u32::from(id % 2));
        let mut ports = vec![None; MAX_PORTS + 1];
        ports[store_port.0 as usize] = Some(Rc::default());
        Rc::new(Self {
            id: DomainId(id),
            grant_frames: RefCell::default(),
            pins: RefCell::default(),
            ports: RefCell::new(ports),
            store_page: Rc::new(Pages::new(1).unwrap()),
            store_port,
        })
    }

    /// The flags and domain of a grant entry, and its frame.
    fn entry(&self, reference: u32) -> Option<(u32, u32)> {
        let frames = self.grant_frames.borrow();
        let frame = frames.get(reference as usize / ENTRIES_PER_FRAME)?;
        let word = |at| {
            frame
                .word(reference as usize % ENTRIES_PER_FRAME * 8 + at)
                .load(SeqCst)
        };
        Some((word(0), word(4)))
    }

    fn pin(&self, reference: u32, writable: bool, change: i32) {
        let mut pins = self.pins.borrow_mut();
        let (all, writers) = pins.entry(reference).or_default();
        *all = all.strict_add_signed(change);
        *writers = writers.strict_add_signed(if writable { change } else { 0 });
        let busy = if *all > 0 { READING } else { 0 } | if *writers > 0 { WRITING } else { 0 };
        let frames = self.grant_frames.borrow();
        let index = reference as usize;
        let header = frames[index / ENTRIES_PER_FRAME].word(index % ENTRIES_PER_FRAME * 8);
        let old = header.load(SeqCst);
        assert!(
            old & PERMIT_ACCESS != 0,
            "the guest cleared grant {reference} while it was mapped"
        );
        header.store(old & !(READING | WRITING) | busy, SeqCst);
    }
}

impl FakeHypervisor {
    pub(super) fn new(max_grant_frames: usize) -> Self {
        Self {
            max_grant_frames,
            domain: RefCell::new(Domain::new(1)),
            retired: RefCell::default(),
            frame_numbers: RefCell::default(),
            frames: RefCell::default(),
            notifications: Cell::new(0),
            grant_operations: Cell::new(0),
        }
    }

    /// The guest's present domain.
    pub fn domain(&self) -> DomainId {
        self.domain.borrow().id
    }

    /// How many events the guest has sent, to xenstore too.
    pub fn notifications(&self) -> u64 {
        self.notifications.get()
    }

    /// How many mappings and grant copies the guest has tried, as a backend.
    pub fn grant_operations(&self) -> usize {
        self.grant_operations.get()
    }

    /// Frees its record of the guest's pages, which would otherwise look like a leak. Nothing may
    /// be granted.
    pub fn forget_frames(&self) {
        assert!(self.grants().is_empty());
        drop((self.frames.take(), self.frame_numbers.take()));
    }

    /// How many frames the grant table has.
    pub fn grant_frames(&self) -> usize {
        self.domain.borrow().grant_frames.borrow().len()
    }

    /// The references that are valid now.
    pub fn grants(&self) -> Vec<u32> {
        let domain = self.domain.borrow();
        let valid = |&reference: &u32| domain.entry(reference).unwrap().0 & PERMIT_ACCESS != 0;
        (0..(self.grant_frames() * ENTRIES_PER_FRAME) as u32)
            .filter(valid)
            .collect()
    }

    /// How many ports the guest has open, besides xenstore's.
    pub fn open_ports(&self) -> usize {
        self.domain.borrow().ports.borrow().iter().flatten().count() - 1
    }

    /// How many mappings of the guest's pages there are.
    pub fn mappings(&self) -> u32 {
        let domain = self.domain.borrow();
        domain.pins.borrow().values().map(|(all, _)| all).sum()
    }

    /// Maps a granted page into the domain `by`, if the grant allows that.
    pub fn map(&self, by: DomainId, reference: u32, writable: bool) -> Option<Mapping> {
        let domain = self.domain.borrow().clone();
        let (header, frame) = domain.entry(reference)?;
        if header & 3 != PERMIT_ACCESS
            || header >> 16 != u32::from(by.0)
            || (writable && header & READONLY != 0)
        {
            return None;
        }
        let (pages, index) = self.frames.borrow()[frame as usize].clone();
        assert!(
            pages.strong_count() > 0,
            "the guest freed the page of grant {reference}"
        );
        domain.pin(reference, writable, 1);
        Some(Mapping {
            domain,
            reference,
            writable,
            pages,
            start: index * PAGE_SIZE,
        })
    }

    /// Binds the domain `by` to a port, if the guest opened it for that domain.
    pub fn bind(&self, by: DomainId, port: u32) -> Option<Channel> {
        let link = self
            .domain
            .borrow()
            .ports
            .borrow()
            .get(port as usize)?
            .clone()?;
        (link.remote == by.0 && !link.bound.replace(true)).then(|| {
            // Xen raises an event on binding, in case one was sent before.
            link.for_backend.set(true);
            Channel(link)
        })
    }

    pub(super) fn store_end(&self) -> (Rc<Pages>, Channel) {
        let domain = self.domain.borrow().clone();
        (
            domain.store_page.clone(),
            self.bind(DomainId(0), domain.store_port.0).unwrap(),
        )
    }

    pub(super) fn replace_domain(&self) {
        let old = self.domain.replace(Domain::new(self.domain().0 + 1));
        self.retired.borrow_mut().push(old);
    }

    fn link(&self, port: Port) -> Rc<Link> {
        let link = self.domain.borrow().ports.borrow()[port.0 as usize].clone();
        link.unwrap_or_else(|| panic!("the guest used port {port}, which is closed"))
    }
}

fn alias(page: &Pages) -> Pages {
    // SAFETY: the hypervisor keeps every domain's pages until it is dropped itself, and the
    // guest's services, which hold the aliases, hold the hypervisor too.
    unsafe { Pages::from_raw(page.as_ptr(), 1) }
}

impl Hypervisor for FakeHypervisor {
    fn frame(&self, pages: &Rc<Pages>, index: usize) -> Frame {
        let mut frames = self.frames.borrow_mut();
        let address = pages.as_ptr().addr().get() + index * PAGE_SIZE;
        let number = *self
            .frame_numbers
            .borrow_mut()
            .entry(address)
            .or_insert_with(|| {
                frames.push(Default::default());
                frames.len() - 1
            });
        frames[number] = (Rc::downgrade(pages), index);
        Frame(number as u64)
    }

    fn max_grant_frames(&self) -> usize {
        self.max_grant_frames
    }

    fn map_grant_frame(&self, index: usize) -> Result<Pages, Errno> {
        assert!(index < self.max_grant_frames && index == self.grant_frames());
        let frame = Pages::new(1).unwrap();
        let mapped = alias(&frame);
        self.domain.borrow().grant_frames.borrow_mut().push(frame);
        Ok(mapped)
    }

    fn store(&self) -> Result<(Pages, Port), Errno> {
        let domain = self.domain.borrow();
        Ok((alias(&domain.store_page), domain.store_port))
    }

    fn alloc_unbound(&self, remote: DomainId) -> Result<Port, Errno> {
        let domain = self.domain.borrow();
        let mut ports = domain.ports.borrow_mut();
        let port = (1..ports.len())
            .find(|&port| ports[port].is_none())
            .ok_or(ENOSPC)?;
        ports[port] = Some(Rc::new(Link {
            remote: remote.0,
            ..Link::default()
        }));
        Ok(Port(port as u32))
    }

    fn close(&self, port: Port) {
        self.link(port).guest.take();
        self.domain.borrow().ports.borrow_mut()[port.0 as usize] = None;
    }

    fn notify(&self, port: Port) {
        self.notifications.update(|count| count + 1);
        let link = self.link(port);
        if let Some(twin) = link.twin.borrow().upgrade() {
            twin.for_guest.set(true);
            twin.deliver();
        }
        link.for_backend.set(true);
        link.backend.notify();
    }

    fn mask(&self, port: Port) {
        self.link(port).masked.set(true);
    }

    fn unmask(&self, port: Port) {
        let link = self.link(port);
        link.masked.set(false);
        link.deliver();
    }

    fn poll_event(&self, port: Port, cx: &mut Context<'_>) -> Poll<()> {
        let link = self.link(port);
        if !link.masked.get() && link.for_guest.take() {
            link.deliveries.update(|count| count + 1);
            return Poll::Ready(());
        }
        link.guest.set(Some(cx.waker().clone()));
        Poll::Pending
    }

    fn bind_interdomain(&self, remote: DomainId, port: Port) -> Result<Port, Errno> {
        let ports = self.domain.borrow().clone();
        let theirs = ports.ports.borrow().get(port.0 as usize).cloned().flatten();
        let is_unbound = |link: &Rc<Link>| link.twin.borrow().strong_count() == 0;
        let theirs = theirs.filter(|link| link.remote == self.domain().0 && is_unbound(link));
        let theirs = theirs.filter(|_| remote == self.domain()).ok_or(EINVAL)?;
        let port = self.alloc_unbound(remote)?;
        let ours = self.link(port);
        ours.twin.replace(Rc::downgrade(&theirs));
        theirs.twin.replace(Rc::downgrade(&ours));
        Ok(port)
    }

    fn map_grant(
        &self,
        owner: DomainId,
        grant: GrantRef,
    ) -> Result<Box<dyn quod_xen::Mapping>, Errno> {
        self.grant_operations.update(|count| count + 1);
        let mapping = self.map(owner, grant.0, true).ok_or(EINVAL)?;
        let pages = mapping.pages(PAGE_SIZE);
        // SAFETY: the page lies within `pages`, which the result keeps allocated.
        let page = unsafe { Pages::from_raw(pages.as_ptr().add(mapping.start), 1) };
        Ok(Box::new(OwnMapping(page, (pages, mapping))))
    }

    fn copy_grants(&self, owner: DomainId, direction: CopyDirection, copies: &mut [GrantCopy]) {
        self.grant_operations.update(|count| count + copies.len());
        for copy in copies {
            let [theirs, ours, length] =
                [copy.remote_offset, copy.offset, copy.length].map(usize::from);
            assert!(
                theirs.max(ours) + length <= PAGE_SIZE,
                "a copy leaves its page"
            );
            let Some(mapping) = self.map(owner, copy.reference.0, direction == CopyDirection::Out)
            else {
                continue;
            };
            let (pages, theirs) = (mapping.pages(PAGE_SIZE), mapping.start + theirs);
            match direction {
                CopyDirection::In => copy.page.copy_from(ours, &pages, theirs, length),
                CopyDirection::Out => pages.copy_from(theirs, &copy.page, ours, length),
            }
            copy.succeeded = true;
        }
    }
}

/// A page that the guest has mapped as a backend, and what keeps it allocated and pinned.
struct OwnMapping(Pages, #[expect(dead_code)] (Rc<Pages>, Mapping));

impl quod_xen::Mapping for OwnMapping {
    fn page(&self) -> &Pages {
        &self.0
    }
}

/// A backend's view of a granted page. The grant cannot be revoked until this is dropped.
pub struct Mapping {
    domain: Rc<Domain>,
    reference: u32,
    writable: bool,
    pages: Weak<Pages>,
    start: usize,
}

impl Mapping {
    /// Copies bytes out of the page.
    pub fn read(&self, offset: usize, into: &mut [u8]) {
        self.pages(offset + into.len())
            .read(self.start + offset, into);
    }

    /// Copies bytes into the page.
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        assert!(self.writable, "a write through a read-only mapping");
        self.pages(offset + bytes.len())
            .write(self.start + offset, bytes);
    }

    fn pages(&self, end: usize) -> Rc<Pages> {
        assert!(end <= PAGE_SIZE, "an access runs past its page");
        self.pages
            .upgrade()
            .expect("the guest freed a page that a backend has mapped")
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.domain.pin(self.reference, self.writable, -1);
        }
    }
}

/// A backend's end of an event channel.
pub struct Channel(Rc<Link>);

impl Channel {
    /// Sends the guest an event.
    pub fn notify(&self) {
        self.0.for_guest.set(true);
        self.0.deliver();
    }

    /// Waits for an event from the guest.
    pub async fn wait(&self) {
        self.0
            .backend
            .wait_until(|| self.0.for_backend.take())
            .await;
    }

    /// Ends the next [`wait`](Self::wait), as an event from the guest would.
    pub fn interrupt(&self) {
        self.0.for_backend.set(true);
        self.0.backend.notify();
    }

    /// How many events the guest has taken.
    pub fn deliveries(&self) -> u64 {
        self.0.deliveries.get()
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.0.bound.set(false);
    }
}
