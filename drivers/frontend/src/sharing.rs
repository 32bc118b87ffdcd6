//! Granting data pages to a backend, for one request or for good.

use alloc::rc::{Rc, Weak};
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use quod_block::{Page, Pool, Sharer};
use quod_xen::{Access, DomainId, Error, Grant, GrantRef, Xen};

pub(crate) struct Sharing {
    xen: Xen,
    domain: DomainId,
    persistent: Cell<bool>,
    /// Persistent grants, by [`Page::index`].
    kept: RefCell<Vec<Option<Grant>>>,
    /// Whether any was made since the last sweep.
    grown: Cell<bool>,
}

impl Sharing {
    pub(crate) fn new(xen: &Xen, domain: DomainId, pool: &Pool) -> Rc<Self> {
        let sharing = Rc::new(Self {
            xen: xen.clone(),
            domain,
            persistent: Cell::new(false),
            kept: RefCell::default(),
            grown: Cell::new(false),
        });
        pool.set_sharer(Rc::downgrade(&sharing) as Weak<dyn Sharer>);
        sharing
    }

    pub(crate) fn make_persistent(&self) {
        self.persistent.set(true);
    }

    pub(crate) fn is_persistent(&self) -> bool {
        self.persistent.get()
    }

    pub(crate) fn kept(&self) -> usize {
        self.kept.borrow().iter().flatten().count()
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
        self.kept
            .borrow_mut()
            .iter_mut()
            .for_each(|grant| _ = try_revoke(grant));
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
        self.kept
            .borrow()
            .iter()
            .flatten()
            .for_each(Grant::mark_dirty);
    }

    #[inline]
    pub(crate) fn take_all(&self) -> Vec<Grant> {
        self.kept.take().into_iter().flatten().collect()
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
}
