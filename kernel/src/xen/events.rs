//! Two-level event channels.
//!
//! Xen's pending bit is the only record of an event. [`dispatch`] wakes a port's task and leaves
//! the bit set; the task clears it in [`poll`]. Xen raises nothing for a port that is already
//! pending, so a port that nobody polls costs nothing, however often the other end signals it.

use alloc::vec::Vec;
use core::iter;
use core::sync::atomic::Ordering::SeqCst;
use core::task::{Context, Poll, Waker};

use quod_xen::{DomainId, Errno, Port};
use spin::Mutex;

use super::{hypercall, shared};
use crate::tally::Tally;

/// The events sent since boot.
pub static SENT: Tally = Tally::new();
/// The events taken since boot.
pub static RECEIVED: Tally = Tally::new();
/// The ports that drivers hold now.
pub static OPEN: Tally = Tally::new();

/// Who waits on each port, by port number.
static WAKERS: Mutex<Vec<Option<Waker>>> = Mutex::new(Vec::new());

/// A port's word and bit in Xen's bitmaps, which have room for every port that it hands out.
fn position(port: Port) -> (usize, u64) {
    (port.0 as usize / 64, 1 << (port.0 % 64))
}

/// Forgets the ports of an earlier domain, and wakes the tasks that were waiting on them.
pub fn reset() {
    OPEN.set(0);
    let mut wakers = WAKERS.lock();
    wakers
        .iter_mut()
        .filter_map(Option::take)
        .for_each(Waker::wake);
}

/// Allocates a port that `remote` may bind.
pub fn open(remote: DomainId) -> Result<Port, Errno> {
    hypercall::alloc_unbound(remote).inspect(adopt)
}

/// Joins a port that `remote` has allocated for this domain.
pub fn bind(remote: DomainId, port: Port) -> Result<Port, Errno> {
    hypercall::bind_interdomain(remote, port).inspect(adopt)
}

fn adopt(&port: &Port) {
    OPEN.add(1);
    take(port);
    unmask(port);
}

/// Closes a port from [`open`] or [`bind`].
pub fn close(port: Port) {
    match hypercall::close(port) {
        Ok(()) => OPEN.add(-1),
        Err(errno) => log::warn!("cannot close event channel {port}: {errno}"),
    }
    drop(take_waker(port.0 as usize));
}

/// Signals the other end of a port.
pub fn notify(port: Port) {
    SENT.add(1);
    // This fails if the other end has gone. The driver finds that out from xenstore or from a
    // time-out, and can then name the device.
    _ = hypercall::send(port);
}

/// Holds back a port's events.
pub fn mask(port: Port) {
    let (word, bit) = position(port);
    shared::masked()[word].fetch_or(bit, SeqCst);
}

/// Lets a port's events through. One that was held back needs no hypercall to deliver it anew:
/// the only vCPU is running, and looks at the selector before it halts.
pub fn unmask(port: Port) {
    let (word, bit) = position(port);
    shared::masked()[word].fetch_and(!bit, SeqCst);
    if shared::pending()[word].load(SeqCst) & bit != 0 {
        shared::selector().fetch_or(1 << word, SeqCst);
    }
}

/// Clears a port's event, and says whether it had one.
pub fn take(port: Port) -> bool {
    let (word, bit) = position(port);
    let pending = shared::pending()[word].load(SeqCst) & bit != 0;
    if pending {
        shared::pending()[word].fetch_and(!bit, SeqCst);
        RECEIVED.add(1);
    }
    pending
}

/// Takes a port's event, or arranges for the next one to wake `cx`.
pub fn poll(port: Port, cx: &mut Context<'_>) -> Poll<()> {
    let (word, bit) = position(port);
    if shared::masked()[word].load(SeqCst) & bit == 0 && take(port) {
        return Poll::Ready(());
    }
    let (index, mut wakers) = (port.0 as usize, WAKERS.lock());
    if wakers.len() <= index {
        wakers.resize(index + 1, None);
    }
    let replaced = wakers[index].replace(cx.waker().clone());
    // Dropping a waker can drop a task, which can close a port.
    drop(wakers);
    drop(replaced);
    Poll::Pending
}

/// Whether [`dispatch`] has anything to look at.
pub fn arrived() -> bool {
    shared::selector().load(SeqCst) != 0
}

/// Wakes the tasks whose ports have events, and says whether there were any.
pub fn dispatch() -> bool {
    if !arrived() {
        return false;
    }
    let mut woken = false;
    for word in set_bits(shared::selector().swap(0, SeqCst)) {
        let ports = shared::pending()[word].load(SeqCst) & !shared::masked()[word].load(SeqCst);
        for waker in set_bits(ports).filter_map(|bit| take_waker(word * 64 + bit)) {
            waker.wake();
            woken = true;
        }
    }
    woken
}

fn take_waker(index: usize) -> Option<Waker> {
    WAKERS.lock().get_mut(index)?.take()
}

fn set_bits(mut word: u64) -> impl Iterator<Item = usize> {
    iter::from_fn(move || {
        let bit = (word != 0).then(|| word.trailing_zeros() as usize)?;
        word &= word - 1;
        Some(bit)
    })
}
