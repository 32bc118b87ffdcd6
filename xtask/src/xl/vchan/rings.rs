//! The memory of a vchan, as its client sees it. The guest can change the control page at any time,
//! so sizes and our own indices are kept here, and the guest's index is checked at each reading.

use std::mem::offset_of;
use std::sync::atomic::{Ordering, fence};

use anyhow::{Result, ensure};
use quod_block::runtime::{PAGE_SIZE, Pages, Word};
use quod_xen::abi::VchanInterface;

const OUT_CONS: usize = offset_of!(VchanInterface, left.cons);
const OUT_PROD: usize = offset_of!(VchanInterface, left.prod);
const IN_CONS: usize = offset_of!(VchanInterface, right.cons);
const IN_PROD: usize = offset_of!(VchanInterface, right.prod);
const OUT_ORDER: usize = offset_of!(VchanInterface, left_order);
const IN_ORDER: usize = offset_of!(VchanInterface, right_order);
// These four bytes make up one word, and are changed through that.
const CLIENT_LIVE: usize = offset_of!(VchanInterface, cli_live);
const SERVER_LIVE: usize = offset_of!(VchanInterface, srv_live);
const CLIENT_NOTIFY: usize = offset_of!(VchanInterface, cli_notify);
const SERVER_NOTIFY: usize = offset_of!(VchanInterface, srv_notify);

/// The grant references of each ring's pages.
pub struct Layout {
    pub outgoing: Vec<u32>,
    pub incoming: Vec<u32>,
}

impl Layout {
    pub fn read(control: &Pages) -> Result<Self> {
        let mut next = size_of::<VchanInterface>();
        let mut references = |order_at: usize| {
            let mut order = [0; 2];
            control.read(order_at, &mut order);
            let order = u16::from_le_bytes(order);
            ensure!(
                (12..=20).contains(&order),
                "a ring of 2^{order} bytes is not between 4 KiB and 1 MiB"
            );
            let start = next;
            next += (1 << order) / PAGE_SIZE * size_of::<u32>();
            let places = (start..next).step_by(size_of::<u32>());
            Ok(Vec::from_iter(
                places.map(|at| control.word(at).load(Ordering::Relaxed)),
            ))
        };
        Ok(Self {
            outgoing: references(OUT_ORDER)?,
            incoming: references(IN_ORDER)?,
        })
    }
}

pub struct Rings<'a> {
    control: &'a Pages,
    outgoing: &'a Pages,
    incoming: &'a Pages,
    written: u32,
    read: u32,
}

impl<'a> Rings<'a> {
    /// Tells the server that its client has come.
    pub fn connect(control: &'a Pages, outgoing: &'a Pages, incoming: &'a Pages) -> Self {
        control.write(CLIENT_LIVE, &[1]);
        Self {
            control,
            outgoing,
            incoming,
            written: 0,
            read: 0,
        }
    }

    pub fn close(&self) {
        let live = in_flags(CLIENT_LIVE, u8::MAX);
        self.flags().clear_bits(live, Ordering::SeqCst);
    }

    pub fn server_has_closed(&self) -> bool {
        self.flags().load(Ordering::Acquire) & in_flags(SERVER_LIVE, u8::MAX) == 0
    }

    /// How many bytes can be read.
    pub fn arrived(&self) -> Result<usize> {
        let produced = self.control.word(IN_PROD).load(Ordering::Acquire);
        distance(self.read, produced, self.incoming)
    }

    /// How many bytes can be written.
    pub fn room(&self) -> Result<usize> {
        let consumed = self.control.word(OUT_CONS).load(Ordering::Acquire);
        Ok(self.outgoing.size() - distance(consumed, self.written, self.outgoing)?)
    }

    /// Copies out bytes that have [arrived](Self::arrived), and leaves them in the ring.
    pub fn peek(&self, into: &mut [u8]) {
        let (size, length) = (self.incoming.size(), into.len());
        let start = self.read as usize % size;
        let (head, wrapped) = into.split_at_mut(length.min(size - start));
        self.incoming.read(start, head);
        self.incoming.read(0, wrapped);
    }

    pub fn consume(&mut self, bytes: usize) {
        self.read = self.read.wrapping_add(bytes as u32);
        (self.control.word(IN_CONS)).store(self.read, Ordering::Release);
    }

    /// Copies in bytes for which there is [room](Self::room).
    pub fn write(&mut self, bytes: &[u8]) {
        let size = self.outgoing.size();
        let start = self.written as usize % size;
        let (head, wrapped) = bytes.split_at(bytes.len().min(size - start));
        self.outgoing.write(start, head);
        self.outgoing.write(0, wrapped);
        self.written = self.written.wrapping_add(bytes.len() as u32);
        (self.control.word(OUT_PROD)).store(self.written, Ordering::Release);
    }

    /// Asks the server for an event when it next does one of `actions`, as `VCHAN_NOTIFY_*` bits.
    pub fn request_event(&self, actions: u8) {
        let request = in_flags(SERVER_NOTIFY, actions);
        self.flags().set_bits(request, Ordering::Relaxed);
        // Either the server sees the request, or we see what it did without it.
        fence(Ordering::SeqCst);
    }

    /// Whether the server has asked for an event about one of `actions`. It asks anew for each.
    pub fn take_request(&self, actions: u8) -> bool {
        // Either the server sees our new index, or we see its request.
        fence(Ordering::SeqCst);
        let wanted = self.flags().load(Ordering::Relaxed) & in_flags(CLIENT_NOTIFY, actions);
        self.flags().clear_bits(wanted, Ordering::SeqCst);
        wanted != 0
    }

    fn flags(&self) -> Word<'_> {
        self.control.word(CLIENT_LIVE)
    }
}

/// The word of flags in which the byte at `offset` is `value`, and the others are zero.
fn in_flags(offset: usize, value: u8) -> u32 {
    u32::from(value) << (8 * (offset - CLIENT_LIVE))
}

fn distance(consumed: u32, produced: u32, ring: &Pages) -> Result<usize> {
    let bytes = produced.wrapping_sub(consumed) as usize;
    ensure!(bytes <= ring.size(), "it gave an impossible ring index");
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guest_cannot_name_a_ring_of_any_other_size() -> Result<()> {
        let control = Pages::new(1)?;
        for order in (0..64).chain([u16::MAX]) {
            control.write(OUT_ORDER, &20u16.to_le_bytes());
            control.write(IN_ORDER, &order.to_le_bytes());
            let pages = Layout::read(&control).map(|layout| layout.incoming.len());
            let expected = (12..=20).contains(&order).then(|| 1 << (order - 12));
            assert_eq!(pages.ok(), expected);
        }
        Ok(())
    }

    #[test]
    fn a_guest_cannot_move_our_indices_or_overrun_a_ring() -> Result<()> {
        let (control, ring) = (Pages::new(1)?, Pages::new(1)?);
        let set = |at, index| control.word(at).store(index, Ordering::Relaxed);
        let mut rings = Rings::connect(&control, &ring, &ring);
        rings.write(&[1; 4000]);
        rings.consume(4000);
        set(OUT_PROD, 7);
        set(IN_CONS, 7);
        set(OUT_CONS, 4000);
        rings.write(&[2; 200]);
        set(IN_PROD, 4200);
        assert_eq!((rings.arrived()?, rings.room()?), (200, 3896));
        let mut wrapped = [0; 200];
        rings.peek(&mut wrapped);
        assert_eq!(wrapped, [2; 200]);

        for (consumed, produced) in [(4201, 3999), (103, 8097), (u32::MAX, u32::MAX)] {
            set(OUT_CONS, consumed);
            set(IN_PROD, produced);
            assert!(rings.room().is_err() && rings.arrived().is_err());
        }
        Ok(())
    }
}
