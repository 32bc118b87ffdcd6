//! The memory of a vchan. The client can change the control page at any time, so the server keeps
//! its own indices and sizes here, and checks the client's index each time that it reads it.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::Cell;
use core::mem::offset_of;
use core::sync::atomic::{Ordering, fence};

use quod_runtime::{PAGE_SIZE, Pages, Word};

use super::VchanError;
use crate::abi::{VCHAN_NOTIFY_READ, VCHAN_NOTIFY_WRITE, VchanInterface};
use crate::{Access, DomainId, Error, Grant, GrantRef, Grants};

/// Each ring holds 256 KiB, so that either end works for a good while between two events.
const RING_ORDER: u16 = 18;
const RING_BYTES: usize = 1 << RING_ORDER;

const IN_CONS: usize = offset_of!(VchanInterface, left.cons);
const IN_PROD: usize = offset_of!(VchanInterface, left.prod);
const OUT_CONS: usize = offset_of!(VchanInterface, right.cons);
const OUT_PROD: usize = offset_of!(VchanInterface, right.prod);
const IN_ORDER: usize = offset_of!(VchanInterface, left_order);
const OUT_ORDER: usize = offset_of!(VchanInterface, right_order);
// These four bytes make up one word, and are changed through that.
const CLIENT_LIVE: usize = offset_of!(VchanInterface, cli_live);
const SERVER_LIVE: usize = offset_of!(VchanInterface, srv_live);
const CLIENT_NOTIFY: usize = offset_of!(VchanInterface, cli_notify);
const SERVER_NOTIFY: usize = offset_of!(VchanInterface, srv_notify);

/// What one end does, and the other may want an event for.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Action {
    Write = VCHAN_NOTIFY_WRITE,
    Read = VCHAN_NOTIFY_READ,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Client {
    Gone = 0,
    Connected = 1,
    Awaited = 2,
}

pub struct Shared {
    control: Rc<Pages>,
    control_grant: Grant,
    incoming: Rc<Pages>,
    outgoing: Rc<Pages>,
    _ring_grants: Vec<Grant>,
    read: Cell<u32>,
    written: Cell<u32>,
}

impl Shared {
    pub fn new(grants: &Grants, client: DomainId) -> Result<Self, Error> {
        let pages = |bytes| Pages::new(bytes / PAGE_SIZE).map(Rc::new);
        let control = pages(PAGE_SIZE)?;
        let (incoming, outgoing) = (pages(RING_BYTES)?, pages(RING_BYTES)?);
        let mut ring_grants = Vec::new();
        for (ring, access) in [
            (&incoming, Access::ReadWrite),
            (&outgoing, Access::ReadOnly),
        ] {
            for index in 0..ring.count() {
                let grant = grants.grant(client, ring, index, access)?;
                let place = size_of::<VchanInterface>() + ring_grants.len() * size_of::<u32>();
                control.write(place, &grant.reference().0.to_le_bytes());
                ring_grants.push(grant);
            }
        }
        control.write(IN_ORDER, &RING_ORDER.to_le_bytes());
        control.write(OUT_ORDER, &RING_ORDER.to_le_bytes());
        control.write(CLIENT_LIVE, &[Client::Awaited as u8]);
        control.write(SERVER_LIVE, &[1]);
        // Request write events on the client's behalf. It asks for them only after it has marked
        // itself as connected, and would miss a write in between.
        control.write(SERVER_NOTIFY, &[Action::Write as u8]);
        Ok(Self {
            control_grant: grants.grant(client, &control, 0, Access::ReadWrite)?,
            control,
            incoming,
            outgoing,
            _ring_grants: ring_grants,
            read: Cell::new(0),
            written: Cell::new(0),
        })
    }

    /// What the client needs to find all the rest.
    pub fn reference(&self) -> GrantRef {
        self.control_grant.reference()
    }

    /// False once the guest has moved to a new domain.
    pub fn is_live(&self) -> bool {
        self.control_grant.is_live()
    }

    pub fn client(&self) -> Client {
        match self.flags().load(Ordering::Acquire) & in_flags(CLIENT_LIVE, u8::MAX) {
            1 => Client::Connected,
            2 => Client::Awaited,
            _ => Client::Gone,
        }
    }

    /// Copies out what has arrived and fits, and says how much that was.
    pub fn read(&self, into: &mut [u8]) -> Result<usize, VchanError> {
        let position = self.read.get();
        let produced = self.control.word(IN_PROD).load(Ordering::Acquire);
        let count = distance(position, produced)?.min(into.len());
        let start = position as usize % RING_BYTES;
        let (head, wrapped) = into[..count].split_at_mut(count.min(RING_BYTES - start));
        self.incoming.read(start, head);
        self.incoming.read(0, wrapped);
        self.advance(&self.read, IN_CONS, count);
        Ok(count)
    }

    /// Copies in what there is room for, and says how much that was.
    pub fn write(&self, bytes: &[u8]) -> Result<usize, VchanError> {
        let count = (RING_BYTES - self.unread()?).min(bytes.len());
        let start = self.written.get() as usize % RING_BYTES;
        let (head, wrapped) = bytes[..count].split_at(count.min(RING_BYTES - start));
        self.outgoing.write(start, head);
        self.outgoing.write(0, wrapped);
        self.advance(&self.written, OUT_PROD, count);
        Ok(count)
    }

    /// How many bytes the client has yet to read.
    pub fn unread(&self) -> Result<usize, VchanError> {
        let consumed = self.control.word(OUT_CONS).load(Ordering::Acquire);
        distance(consumed, self.written.get())
    }

    /// Asks the client for an event when it next does `action`.
    pub fn request_event(&self, action: Action) {
        let request = in_flags(CLIENT_NOTIFY, action as u8);
        self.flags().set_bits(request, Ordering::Relaxed);
        // Either the client sees the request, or we see what it did without it.
        fence(Ordering::SeqCst);
    }

    /// Whether the client has asked for an event about `action`. It asks anew for each.
    pub fn take_request(&self, action: Action) -> bool {
        // Either the client sees our new index, or we see its request.
        fence(Ordering::SeqCst);
        let request = in_flags(SERVER_NOTIFY, action as u8);
        let is_wanted = self.flags().load(Ordering::Relaxed) & request != 0;
        if is_wanted {
            self.flags().clear_bits(request, Ordering::SeqCst);
        }
        is_wanted
    }

    /// Tells the client that the server has gone.
    pub fn close(&self) {
        let live = in_flags(SERVER_LIVE, u8::MAX);
        self.flags().clear_bits(live, Ordering::SeqCst);
    }

    fn advance(&self, own: &Cell<u32>, offset: usize, bytes: usize) {
        own.update(|index| index.wrapping_add(bytes as u32));
        (self.control.word(offset)).store(own.get(), Ordering::Release);
    }

    fn flags(&self) -> Word<'_> {
        self.control.word(CLIENT_LIVE)
    }
}

/// The word of flags in which the byte at `offset` is `value`, and the others are zero.
fn in_flags(offset: usize, value: u8) -> u32 {
    u32::from(value) << (8 * (offset - CLIENT_LIVE))
}

fn distance(consumed: u32, produced: u32) -> Result<usize, VchanError> {
    Some(produced.wrapping_sub(consumed) as usize)
        .filter(|&bytes| bytes <= RING_BYTES)
        .ok_or(VchanError::BadIndex)
}
