//! Xenstore messages, streamed through the two byte rings of the shared page.

use alloc::vec::Vec;
use core::mem::{self, offset_of};
use core::sync::atomic::{Ordering, fence};

use quod_runtime::{Pages, Word};
use zerocopy::{FromBytes, IntoBytes};

use crate::abi::{StoreHeader, StoreInterface, XENSTORE_PAYLOAD_MAX, XENSTORE_RING_SIZE};
use crate::{Error, Hypervisor, Port};

const REQ: usize = offset_of!(StoreInterface, req);
const RSP: usize = offset_of!(StoreInterface, rsp);
const REQ_CONS: usize = offset_of!(StoreInterface, req_cons);
const REQ_PROD: usize = offset_of!(StoreInterface, req_prod);
const RSP_CONS: usize = offset_of!(StoreInterface, rsp_cons);
const RSP_PROD: usize = offset_of!(StoreInterface, rsp_prod);

pub struct Wire {
    page: Pages,
    pub port: Port,
    written: u32,
    read: u32,
    /// Bytes that the request ring had no room for yet.
    outgoing: Vec<u8>,
    /// How many of those are the rest of a message whose start has gone.
    rest_of_body: usize,
    /// Bytes that do not make a whole message yet.
    incoming: Vec<u8>,
    daemon_needs_event: bool,
}

impl Wire {
    pub fn connect(hypervisor: &dyn Hypervisor) -> Result<Self, Error> {
        let (page, port) = hypervisor
            .store()
            .map_err(Error::hypercall("find xenstore"))?;
        Ok(Self {
            written: page.word(REQ_PROD).load(Ordering::Relaxed),
            read: page.word(RSP_CONS).load(Ordering::Relaxed),
            page,
            port,
            outgoing: Vec::new(),
            rest_of_body: 0,
            incoming: Vec::new(),
            daemon_needs_event: false,
        })
    }

    pub fn queue(&mut self, header: StoreHeader, body: &[u8]) {
        self.outgoing.extend_from_slice(header.as_bytes());
        self.outgoing.extend_from_slice(body);
    }

    /// Moves as much as fits into the request ring.
    pub fn transmit(&mut self) -> Result<(), Error> {
        if self.outgoing.is_empty() {
            return Ok(());
        }
        let used = distance(self.index(REQ_CONS).load(Ordering::Acquire), self.written)?;
        let count = self.take_room(XENSTORE_RING_SIZE - used);
        let start = self.written as usize % XENSTORE_RING_SIZE;
        let (head, wrapped) =
            self.outgoing[..count].split_at(count.min(XENSTORE_RING_SIZE - start));
        self.page.write(REQ + start, head);
        self.page.write(REQ, wrapped);
        self.outgoing.drain(..count);
        self.written = self.written.wrapping_add(count as u32);
        self.index(REQ_PROD).store(self.written, Ordering::Release);
        self.daemon_needs_event |= count > 0;
        Ok(())
    }

    /// How many outgoing bytes to put in `room`. They never end inside a header, because QEMU's
    /// daemon loses its place if it finds only a part of one.
    fn take_room(&mut self, room: usize) -> usize {
        let fitting = &self.outgoing[..room.min(self.outgoing.len())];
        let mut next = self.rest_of_body;
        while let Some(Ok((header, _))) = fitting.get(next..).map(StoreHeader::read_from_prefix) {
            next += size_of::<StoreHeader>() + header.len as usize;
        }
        let count = fitting.len().min(next);
        self.rest_of_body = next - count;
        count
    }

    /// Empties the response ring, once.
    pub fn receive(&mut self) -> Result<(), Error> {
        let before = self.read;
        let count = distance(before, self.index(RSP_PROD).load(Ordering::Acquire))?;
        if count == 0 {
            return Ok(());
        }
        let (start, kept) = (before as usize % XENSTORE_RING_SIZE, self.incoming.len());
        self.incoming.resize(kept + count, 0);
        let (head, wrapped) =
            self.incoming[kept..].split_at_mut(count.min(XENSTORE_RING_SIZE - start));
        self.page.read(RSP + start, head);
        self.page.read(RSP, wrapped);
        self.read = before.wrapping_add(count as u32);
        self.index(RSP_CONS).store(self.read, Ordering::Release);
        // The daemon waits for room only if it found the ring full. Either it sees the room that
        // we just made, or we see that it filled the ring.
        fence(Ordering::SeqCst);
        let filled = self
            .index(RSP_PROD)
            .load(Ordering::Relaxed)
            .wrapping_sub(before);
        self.daemon_needs_event |= filled as usize >= XENSTORE_RING_SIZE;
        // oxenstored can stop in mid-message on an old count of the room, and sleep.
        self.daemon_needs_event |= self.ends_in_mid_message();
        Ok(())
    }

    fn ends_in_mid_message(&self) -> bool {
        let mut rest = &self.incoming[..];
        while let Ok((header, after)) = StoreHeader::read_from_prefix(rest) {
            let Some(following) = after.get(header.len as usize..) else {
                return true;
            };
            rest = following;
        }
        !rest.is_empty()
    }

    /// Takes the next whole message out of what was received.
    pub fn next_message(&mut self) -> Result<Option<(StoreHeader, Vec<u8>)>, Error> {
        let Ok((header, rest)) = StoreHeader::read_from_prefix(&self.incoming) else {
            return Ok(None);
        };
        if header.len as usize > XENSTORE_PAYLOAD_MAX {
            return Err(Error::StoreProtocol("an oversized message"));
        }
        let Some(body) = rest.get(..header.len as usize).map(<[u8]>::to_vec) else {
            return Ok(None);
        };
        self.incoming.drain(..size_of::<StoreHeader>() + body.len());
        Ok(Some((header, body)))
    }

    /// Sends one event for everything since the last, if the daemon needs it.
    pub fn notify(&mut self, hypervisor: &dyn Hypervisor) {
        if mem::take(&mut self.daemon_needs_event) {
            hypervisor.notify(self.port);
        }
    }

    fn index(&self, offset: usize) -> Word<'_> {
        self.page.word(offset)
    }
}

fn distance(consumer: u32, producer: u32) -> Result<usize, Error> {
    Some(producer.wrapping_sub(consumer) as usize)
        .filter(|&bytes| bytes <= XENSTORE_RING_SIZE)
        .ok_or(Error::StoreProtocol("an impossible ring index"))
}
