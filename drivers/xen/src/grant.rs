//! The grant table: which of our pages another domain may use.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::fmt;
use core::mem::{self, offset_of};
use core::sync::atomic::Ordering;
use core::time::Duration;

use quod_runtime::{PAGE_SIZE, Pages, Runtime, Signal, Word};

use crate::abi::{GNTTAB_NR_RESERVED_ENTRIES, GrantEntry, GrantFlags};
use crate::{DomainId, Error, FrontRing, GrantRef, Hypervisor};

const ENTRIES_PER_FRAME: usize = PAGE_SIZE / size_of::<GrantEntry>();
const RESERVED: usize = GNTTAB_NR_RESERVED_ENTRIES as usize;

/// The quarantine is retried at doubling intervals between these, which outlast the minute that
/// blkback keeps an idle grant mapped. After that only a shortage of references retries it, so a
/// backend that never lets go cannot keep the guest awake.
const FIRST_RETRY: Duration = Duration::from_millis(10);
const LAST_RETRY: Duration = Duration::from_secs(120);

/// What the other domain may do with a granted page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only read it.
    ReadOnly,
    /// Read and write it.
    ReadWrite,
}

/// This domain's grant table, which grows a frame at a time as it fills.
pub struct Grants(Rc<Shared>);

struct Shared {
    runtime: Runtime,
    hypervisor: Rc<dyn Hypervisor>,
    table: RefCell<Table>,
    quarantine: RefCell<Vec<Quarantined>>,
    retrying: Cell<bool>,
    released: Signal,
    /// Counts moves to a new domain, each of which starts with an empty table.
    epoch: Cell<u32>,
}

/// A reference that its owner gave up while another domain could still use it.
struct Quarantined {
    reference: GrantRef,
    /// Kept for as long as the grant is mapped.
    pages: Option<Rc<Pages>>,
    /// The quarantined ring that names it, for as long as that is mapped.
    named_in: Option<GrantRef>,
    /// For QEMU's backend: the ring, which is treated as mapped until every request is answered.
    owed: Option<Box<FrontRing>>,
}

struct Table {
    frames: Vec<Pages>,
    max_frames: usize,
    /// Has room for every reference, so that releasing one never allocates.
    free: Vec<GrantRef>,
}

impl Grants {
    pub(crate) fn new(runtime: &Runtime, hypervisor: Rc<dyn Hypervisor>) -> Self {
        Self(Rc::new(Shared {
            runtime: runtime.clone(),
            table: RefCell::new(Table::new(&*hypervisor)),
            hypervisor,
            quarantine: RefCell::default(),
            retrying: Cell::new(false),
            released: Signal::new(),
            epoch: Cell::new(0),
        }))
    }

    /// Lets `domain` use page `index` of `pages`. Allocates only when the table has to grow.
    ///
    /// [`Error::Exhausted`] is back-pressure: [`wait_for`](Self::wait_for) references and retry.
    ///
    /// # Panics
    /// If `pages` has no such page.
    pub fn grant(
        &self,
        domain: DomainId,
        pages: &Rc<Pages>,
        index: usize,
        access: Access,
    ) -> Result<Grant, Error> {
        assert!(
            index < pages.count(),
            "grant of a page outside the allocation"
        );
        let shared = &self.0;
        let frame = shared.hypervisor.frame(pages, index);
        let frame = u32::try_from(frame.0).map_err(|_| Error::FrameTooHigh(frame))?;
        if shared.table.borrow().free.is_empty() {
            shared.retry_quarantine();
        }
        let mut table = shared.table.borrow_mut();
        let reference = table.take(&*shared.hypervisor)?;
        let mut flags = GrantFlags::PERMIT_ACCESS;
        flags.set(GrantFlags::READONLY, access == Access::ReadOnly);
        table
            .word(reference, offset_of!(GrantEntry, frame))
            .store(frame, Ordering::Relaxed);
        // The flags make the entry valid, so they must not be seen before the frame.
        let header = u32::from(flags.bits()) | u32::from(domain.0) << 16;
        table
            .word(reference, offset_of!(GrantEntry, flags))
            .store(header, Ordering::Release);
        Ok(Grant {
            shared: shared.clone(),
            pages: Some(pages.clone()),
            reference,
            epoch: shared.epoch.get(),
        })
    }

    /// How many references are taken, those in quarantine included.
    pub fn in_use(&self) -> usize {
        let table = self.0.table.borrow();
        references_in(table.frames.len()) - table.free.len()
    }

    /// How many references the table has when fully grown.
    pub fn capacity(&self) -> usize {
        references_in(self.0.table.borrow().max_frames)
    }

    /// How many more grants can be made now.
    pub fn available(&self) -> usize {
        self.capacity() - self.in_use()
    }

    /// How many dropped grants wait for another domain to unmap them, or a ring that names them.
    pub fn quarantined(&self) -> usize {
        self.0.quarantine.borrow().len()
    }

    /// Waits until `count` references are available. It reserves none, and has no deadline.
    pub async fn wait_for(&self, count: usize) {
        self.0.retry_quarantine();
        self.0
            .released
            .wait_until(|| self.available() >= count)
            .await;
    }

    pub(crate) fn enter_new_domain(&self) {
        let shared = &self.0;
        shared.epoch.update(|epoch| epoch.wrapping_add(1));
        shared.table.replace(Table::new(&*shared.hypervisor));
        shared.quarantine.take();
        shared.released.notify();
    }
}

fn references_in(frames: usize) -> usize {
    (frames * ENTRIES_PER_FRAME).saturating_sub(RESERVED)
}

impl Table {
    fn new(hypervisor: &dyn Hypervisor) -> Self {
        let max_frames = hypervisor
            .max_grant_frames()
            .min(u32::MAX as usize / ENTRIES_PER_FRAME);
        Self {
            frames: Vec::new(),
            max_frames,
            free: Vec::new(),
        }
    }

    fn word(&self, reference: GrantRef, field: usize) -> Word<'_> {
        let index = reference.0 as usize;
        let offset = index % ENTRIES_PER_FRAME * size_of::<GrantEntry>() + field;
        self.frames[index / ENTRIES_PER_FRAME].word(offset)
    }

    fn take(&mut self, hypervisor: &dyn Hypervisor) -> Result<GrantRef, Error> {
        if self.free.is_empty() && self.frames.len() < self.max_frames {
            match self.grow(hypervisor) {
                Ok(()) => {}
                Err(error) if self.frames.is_empty() => return Err(error),
                Err(error) => {
                    // Waiters must not be promised references that will never exist.
                    self.max_frames = self.frames.len();
                    log::warn!(
                        "the grant table stays at {} frames: {error}",
                        self.max_frames
                    );
                }
            }
        }
        self.free.pop().ok_or(Error::Exhausted)
    }

    fn grow(&mut self, hypervisor: &dyn Hypervisor) -> Result<(), Error> {
        let index = self.frames.len();
        let (first, end) = (index * ENTRIES_PER_FRAME, (index + 1) * ENTRIES_PER_FRAME);
        self.free.try_reserve(end).map_err(|_| Error::Exhausted)?;
        let frame = hypervisor.map_grant_frame(index);
        self.frames
            .push(frame.map_err(Error::hypercall("map a grant table frame"))?);
        self.free.extend(
            (first.max(RESERVED)..end)
                .rev()
                .map(|entry| GrantRef(entry as u32)),
        );
        Ok(())
    }
}

impl Shared {
    /// Ends a grant unless it is in use. Xen marks use in the same word, so a mapping either
    /// comes first and defeats the swap, or comes after and finds the entry invalid.
    fn invalidate(&self, reference: GrantRef) -> bool {
        let table = self.table.borrow();
        let header = table.word(reference, offset_of!(GrantEntry, flags));
        let busy = u32::from((GrantFlags::READING | GrantFlags::WRITING).bits());
        let idle = header.load(Ordering::Relaxed) & !busy;
        header.replace_if(idle, 0, Ordering::AcqRel)
    }

    fn recycle(&self, reference: GrantRef) {
        self.table.borrow_mut().free.push(reference);
        self.released.notify();
    }

    fn retry_quarantine(&self) {
        // In the list, each quarantined ring is followed by the references that its requests name.
        let mut mapped_ring = None;
        self.quarantine.borrow_mut().retain_mut(|entry| {
            entry.owed.take_if(|ring| ring.is_answered());
            (entry.pages).take_if(|_| entry.owed.is_none() && self.invalidate(entry.reference));
            if entry.named_in.is_none() {
                mapped_ring = entry.pages.as_ref().map(|_| entry.reference);
            }
            entry.named_in.take_if(|ring| Some(*ring) != mapped_ring);
            let held = entry.pages.is_some() || entry.named_in.is_some();
            if !held {
                self.recycle(entry.reference);
            }
            held
        });
    }

    fn put_in_quarantine(self: &Rc<Self>, entry: Quarantined) {
        self.quarantine.borrow_mut().push(entry);
        if self.retrying.replace(true) {
            return;
        }
        let shared = self.clone();
        self.runtime.spawn_boxed(Box::pin(async move {
            let mut interval = FIRST_RETRY;
            while interval <= LAST_RETRY && !shared.quarantine.borrow().is_empty() {
                shared.runtime.sleep(interval).await;
                shared.retry_quarantine();
                interval *= 2;
            }
            shared.retrying.set(false);
        }));
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // Another domain can still write to these pages, so they must never be reused.
        mem::forget(self.quarantine.take());
    }
}

/// Another domain's right to one page, which stays allocated for as long as the right lasts.
///
/// Dropping it revokes it. If the page is still mapped, the page and the reference go into
/// quarantine instead, and are freed once the other domain lets go.
pub struct Grant {
    shared: Rc<Shared>,
    /// `None` once revoked.
    pages: Option<Rc<Pages>>,
    reference: GrantRef,
    epoch: u32,
}

impl Grant {
    /// The number to give to the other domain.
    pub fn reference(&self) -> GrantRef {
        self.reference
    }

    /// False once the guest has moved to a new domain, where the reference means nothing.
    pub fn is_live(&self) -> bool {
        self.epoch == self.shared.epoch.get()
    }

    /// Calls [`Pages::mark_dirty`] on its pages. Do that before a suspend if they are still mapped.
    pub fn mark_dirty(&self) {
        self.pages.iter().for_each(|pages| pages.mark_dirty());
    }

    /// Takes the right away, or hands the grant back if the other domain is using the page.
    pub fn revoke(mut self) -> Result<(), Self> {
        if !self.release() {
            return Err(self);
        }
        self.pages = None;
        Ok(())
    }

    /// Drops this grant of a ring, and the grants that the ring's unanswered requests name.
    ///
    /// A backend that still has the ring mapped may yet carry those requests out. So while it
    /// does, their references are not given to other pages, which it would read or overwrite.
    ///
    /// QEMU can finish requests, and answer them in the ring, even after unmapping it. For such a
    /// backend pass the ring as `owed`, and all is also kept until every request is answered.
    pub fn abandon_ring(mut self, named: Vec<Self>, owed: Option<FrontRing>) {
        let owed = owed.filter(|ring| self.is_live() && !ring.is_answered());
        let pages = self.pages.take();
        if owed.is_none() && self.release() {
            return;
        }
        let named_in = Some(self.reference);
        self.shared.put_in_quarantine(Quarantined {
            reference: self.reference,
            pages,
            named_in: None,
            owed: owed.map(Box::new),
        });
        for mut grant in named.into_iter().filter(Self::is_live) {
            let (shared, reference) = (&grant.shared, grant.reference);
            let pages = grant.pages.take().filter(|_| !shared.invalidate(reference));
            shared.put_in_quarantine(Quarantined {
                reference,
                pages,
                named_in,
                owed: None,
            });
        }
    }

    fn release(&self) -> bool {
        if self.is_live() {
            if !self.shared.invalidate(self.reference) {
                return false;
            }
            self.shared.recycle(self.reference);
        }
        true
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        if self.pages.is_some() && !self.release() {
            self.shared.put_in_quarantine(Quarantined {
                reference: self.reference,
                pages: self.pages.take(),
                named_in: None,
                owed: None,
            });
        }
    }
}

impl fmt::Debug for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Grant").field(&self.reference.0).finish()
    }
}
