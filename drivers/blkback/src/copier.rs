//! Moving bytes between one frontend's pages and buffers.
//!
//! A grant copy costs many times a plain one. So the pages of a frontend that has agreed to
//! persistent grants stay mapped while it keeps using them. Any other page takes a grant copy, as
//! does one that passes a limit or cannot be mapped.
//!
//! A frontend cannot revoke a grant that is mapped. If it gives the reference to another page
//! anyway, Xen keeps the old page for the mapping, so the frontend misleads only itself.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::mem;
use core::ops::Range;

use quod_block::Buffer;
use quod_runtime::Pages;
use quod_xen::{CopyDirection, GrantCopy, GrantRef, Mapping, Peer};

use crate::context::Context;

/// One frontend gets at most `1 / SHARES` of
/// [`Options::mapped_pages`](crate::Options::mapped_pages).
const SHARES: usize = 4;

struct Kept {
    reference: GrantRef,
    /// Whether a request has used the page since the last sweep.
    was_used: bool,
    mapping: Box<dyn Mapping>,
}

/// Copies one connection's data, and owns the mappings of its persistent grants.
pub struct Copier<'a> {
    context: &'a Context,
    peer: Peer,
    /// The most pages that it keeps.
    limit: usize,
    /// In the order of their references.
    kept: RefCell<Vec<Kept>>,
    /// Whether mapping a page has failed since the last sweep. No more are tried until the next
    /// sweep, because a frontend can cause failures at will and each attempt costs a hypercall.
    has_failed: Cell<bool>,
}

impl<'a> Copier<'a> {
    pub fn new(context: &'a Context, peer: Peer, is_persistent: bool) -> Self {
        Self {
            context,
            peer,
            limit: usize::from(is_persistent) * context.options.mapped_pages.div_ceil(SHARES),
            kept: RefCell::default(),
            has_failed: Cell::new(false),
        }
    }

    /// Copies between `bytes` of the frontend's `page` and `buffer`, from `offset` on. If that
    /// takes grant copies, it only adds them to `batch`, for [`finish`](Self::finish).
    #[inline]
    pub fn start(
        &self,
        direction: CopyDirection,
        (page, bytes): (GrantRef, Range<usize>),
        (buffer, offset): (&Buffer, usize),
        batch: &mut Vec<GrantCopy>,
    ) {
        let kept = &mut *self.kept.borrow_mut();
        let (mapped, mut at) = (self.find(kept, page), bytes.start);
        for span in buffer.spans(offset, bytes.len()) {
            let (ours, offset, length) = (span.page.memory(), span.offset, span.length);
            match (mapped, direction) {
                (Some(theirs), CopyDirection::In) => ours.copy_from(offset, theirs, at, length),
                (Some(theirs), CopyDirection::Out) => theirs.copy_from(at, ours, offset, length),
                (None, _) => batch.push(GrantCopy {
                    reference: page,
                    remote_offset: at as u16,
                    page: ours.clone(),
                    offset: offset as u16,
                    length: length as u16,
                    succeeded: false,
                }),
            }
            at += length;
        }
    }

    /// Makes the grant copies with one hypercall. Each succeeds or fails by itself.
    pub fn finish(&self, direction: CopyDirection, batch: &mut [GrantCopy]) {
        self.peer.copy(direction, batch);
    }

    /// Unmaps the pages that were not used since the last sweep. Their owner can then free them,
    /// and other frontends can have theirs mapped.
    #[cold]
    pub fn sweep(&self) {
        let kept = &mut *self.kept.borrow_mut();
        let before = kept.len();
        kept.retain_mut(|it| mem::take(&mut it.was_used));
        (self.context.mapped).update(|count| count - (before - kept.len()));
        if kept.is_empty() {
            *kept = Vec::new();
        }
        self.has_failed.set(false);
    }

    #[inline]
    fn find<'k>(&self, kept: &'k mut Vec<Kept>, page: GrantRef) -> Option<&'k Pages> {
        let index = match kept.binary_search_by_key(&page, |it| it.reference) {
            Ok(index) => index,
            Err(index) => self.map(kept, index, page).map(|()| index)?,
        };
        kept[index].was_used = true;
        Some(kept[index].mapping.page())
    }

    #[inline(never)]
    fn map(&self, kept: &mut Vec<Kept>, index: usize, reference: GrantRef) -> Option<()> {
        let mapped = &self.context.mapped;
        let is_full = kept.len() == self.limit || mapped.get() == self.context.options.mapped_pages;
        if is_full || self.has_failed.get() {
            return None;
        }
        let mapping = (kept.try_reserve(1).ok()).and_then(|()| self.peer.map(reference).ok());
        self.has_failed.set(mapping.is_none());
        let new = Kept {
            reference,
            was_used: true,
            mapping: mapping?,
        };
        kept.insert(index, new);
        mapped.update(|count| count + 1);
        Some(())
    }
}

impl Drop for Copier<'_> {
    fn drop(&mut self) {
        (self.context.mapped).update(|count| count - self.kept.get_mut().len());
    }
}
