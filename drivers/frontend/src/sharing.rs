//! Granting data pages to a backend, for one request or for good.

use alloc::rc::{Rc, Weak};
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use quod_block::{Page, Peer, Pool, Sharer};
use quod_xen::{Access, DomainId, Error, Grant, GrantRef, Xen};

/// What one link has granted of one pool.
pub(crate) struct Sharing {
    xen: Xen,
    domain: DomainId,
    /// `None` for a backend that is not trusted.
    peer: Option<Peer>,
    /// The same for the pools of other disks. Each pool owns its own, so that ends with its pages.
    others: RefCell<Vec<Weak<Self>>>,
    persistent: Cell<bool>,
    /// Persistent grants, by [`Page::index`].
    kept: RefCell<Vec<Option<Grant>>>,
    /// Whether any was made since the last sweep.
    grown: Cell<bool>,
}

impl Sharing {
    pub(crate) fn new(xen: &Xen, domain: DomainId, peer: Option<Peer>) -> Rc<Self> {
        Rc::new(Self {
            xen: xen.clone(),
            domain,
            peer,
            others: RefCell::default(),
            persistent: Cell::new(false),
            kept: RefCell::default(),
            grown: Cell::new(false),
        })
    }

    /// What the link grants of `pool`, which is another disk's, if both disks have one peer.
    #[inline(never)]
    pub(crate) fn of_other(&self, pool: &Pool) -> Option<Rc<Self>> {
        let mut others = self.others.borrow_mut();
        let mut live = others.iter().filter_map(Weak::upgrade);
        let known = live.find(|other| pool.has_sharer(&**other));
        if known.is_some() || self.peer.is_none() || self.peer != pool.peer() {
            return known;
        }
        let other = Self::new(&self.xen, self.domain, self.peer);
        other.persistent.set(self.is_persistent());
        others.retain(|other| other.strong_count() > 0);
        others.push(Rc::downgrade(&other));
        pool.add_sharer(other.clone());
        Some(other)
    }

    /// Visits the persistent grants of this pool, and then those of each other pool.
    #[inline(never)]
    fn for_each_kept(&self, visit: &mut dyn FnMut(&mut Option<Grant>)) {
        self.kept.borrow_mut().iter_mut().for_each(&mut *visit);
        for other in self.others.borrow().iter().filter_map(Weak::upgrade) {
            other.for_each_kept(visit);
        }
    }

    pub(crate) fn make_persistent(&self) {
        self.persistent.set(true);
    }

    pub(crate) fn is_persistent(&self) -> bool {
        self.persistent.get()
    }

    pub(crate) fn kept(&self) -> usize {
        let mut count = 0;
        self.for_each_kept(&mut |grant| count += usize::from(grant.is_some()));
        count
    }

    /// Grants `page`. A grant that lasts only for the request is added to `lent`.
    #[inline]
    pub(crate) fn share(
        &self,
        page: &Page,
        access: Access,
        lent: &mut Vec<Grant>,
    ) -> Result<GrantRef, Error> {
        if let Some(Some(grant)) = self.kept.borrow().get(page.index()) {
            return Ok(grant.reference());
        }
        self.grant(page, access, lent)
    }

    #[inline(never)]
    fn grant(&self, page: &Page, access: Access, lent: &mut Vec<Grant>) -> Result<GrantRef, Error> {
        let grant = |access| {
            self.xen
                .grants()
                .grant(self.domain, page.memory(), 0, access)
        };
        if !self.is_persistent() {
            return Ok(lent.push_mut(grant(access)?).reference());
        }
        let mut kept = self.kept.borrow_mut();
        if kept.len() <= page.index() {
            kept.resize_with(page.index() + 1, || None);
        }
        self.grown.set(true);
        // The backend maps a persistent grant once, for reads and writes alike.
        Ok((kept[page.index()].insert(grant(Access::ReadWrite)?)).reference())
    }

    /// Revokes the persistent grants that the backend has not kept mapped. No request may be
    /// under way, since the backend may not have got round to mapping that request's pages.
    pub(crate) fn sweep(&self) {
        self.grown.set(false);
        self.for_each_kept(&mut |grant| _ = try_revoke(grant));
    }

    /// [`sweep`](Self::sweep)s if other devices may soon need the references.
    pub(crate) fn sweep_if_crowded(&self) {
        let grants = self.xen.grants();
        if self.grown.get() && grants.available() < grants.capacity() / 2 {
            self.sweep();
        }
    }

    /// See [`Pages::mark_dirty`](quod_runtime::Pages::mark_dirty).
    pub(crate) fn mark_dirty(&self) {
        self.for_each_kept(&mut |grant| grant.iter().for_each(Grant::mark_dirty));
    }

    #[inline]
    pub(crate) fn take_all(&self) -> Vec<Grant> {
        let mut all = Vec::new();
        self.for_each_kept(&mut |grant| all.extend(grant.take()));
        all
    }
}

fn try_revoke(entry: &mut Option<Grant>) -> bool {
    *entry = entry.take().and_then(|grant| grant.revoke().err());
    entry.is_none()
}

impl Sharer for Sharing {
    fn is_shared(&self, page: &Page) -> bool {
        self.kept
            .borrow()
            .get(page.index())
            .is_some_and(Option::is_some)
    }

    fn unshare(&self, page: &Page) -> bool {
        self.kept
            .borrow_mut()
            .get_mut(page.index())
            .is_none_or(try_revoke)
    }

    fn abandon(&self, page: &Page) -> bool {
        // A grant that is still mapped goes into quarantine, with its page.
        drop((self.kept.borrow_mut().get_mut(page.index())).and_then(Option::take));
        true
    }

    fn peer(&self) -> Option<Peer> {
        self.peer
    }
}
