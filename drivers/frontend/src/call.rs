//! One request on a ring, from taking its slot to reading its response.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::future::poll_fn;
use core::task::Poll;
use core::time::Duration;

use quod_block::{InFlight, Span};
use quod_runtime::PAGE_SIZE;
use quod_xen::{Access, Grant, GrantRef};

use crate::link::{Callback, Rings, count};
use crate::shadow::Stage;
use crate::{Data, Direction, Error, Link, ResponseHandler, SentTransfer, queue};

/// One page's part of a request, in the protocol's own encoding. Both protocols use eight bytes.
pub type Segment = [u8; 8];

/// How many segments an indirect page holds.
pub const SEGMENTS_PER_INDIRECT_PAGE: usize = PAGE_SIZE / size_of::<Segment>();

/// How many segments an indirect page holds.
#[deprecated = "use `SEGMENTS_PER_INDIRECT_PAGE`"]
pub const SEGMENTS_PER_LIST: usize = SEGMENTS_PER_INDIRECT_PAGE;

/// How often a request that waits for grants looks for persistent ones that the backend let go.
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

/// A place on a ring, with its pages granted.
///
/// Dropping it is safe at any point: a request that was sent keeps its slot and its memory until
/// the backend answers or the link is released.
pub struct Call<'a> {
    link: &'a Link,
    /// That of its shadow.
    index: usize,
    id: u64,
}

/// How many indirect pages it takes to describe `segments` pages.
#[inline]
fn indirect_pages_for(segments: usize, inline: &[Segment]) -> usize {
    if segments > inline.len() {
        segments.div_ceil(SEGMENTS_PER_INDIRECT_PAGE)
    } else {
        0
    }
}

impl Link {
    /// Waits for a place on a ring, for a request that moves no data.
    pub async fn begin(&self) -> Result<Call<'_>, Error> {
        let _turn = self.turnstile.acquire(1).await;
        self.wait_for_slot(0).await
    }

    /// Waits for a place on a ring and grants the pages of `data`, of which there are at most
    /// [`max_segments`](Self::max_segments).
    ///
    /// `encode` makes a segment from a grant, a byte offset and a byte length. The segments go in
    /// `inline` if they fit, and otherwise in [`Call::indirect_pages`].
    ///
    /// # Panics
    /// If the buffer is neither from [`pool`](Self::pool), nor one that another disk of the same
    /// backend [allows](quod_block::Buffer::allow_other_disks).
    pub async fn begin_with(
        &self,
        data: &Data<'_>,
        inline: &mut [Segment],
        encode: impl Fn(GrantRef, usize, usize) -> Segment,
    ) -> Result<Call<'_>, Error> {
        match self.try_begin_with(data, inline, &encode) {
            Some(call) => Ok(call),
            None => self.wait_to_begin(data, inline, &encode).await,
        }
    }

    /// [`begin_with`](Self::begin_with), if that would neither wait nor fail, nor overtake a
    /// request that waits.
    ///
    /// # Panics
    /// If the buffer is neither from [`pool`](Self::pool), nor one that another disk of the same
    /// backend [allows](quod_block::Buffer::allow_other_disks).
    #[inline]
    pub fn try_begin_with(
        &self,
        data: &Data<'_>,
        inline: &mut [Segment],
        encode: impl Fn(GrantRef, usize, usize) -> Segment,
    ) -> Option<Call<'_>> {
        assert!(
            self.may_grant(data.buffer),
            "these pages are not for the link's backend"
        );
        if self.has_failed() || !self.turnstile.is_idle() {
            return None;
        }
        let segments = data.segments();
        let indirect = indirect_pages_for(segments, inline);
        let mut rings = self.rings.borrow_mut();
        let call = self.take_slot(&mut rings, segments)?;
        let is_ready = (indirect == 0 || call.take_indirect_pages(&mut rings, indirect))
            && call.grant(&mut rings, data, inline, encode).is_ok();
        drop(rings);
        is_ready.then_some(call)
    }

    async fn wait_to_begin(
        &self,
        data: &Data<'_>,
        inline: &mut [Segment],
        encode: &dyn Fn(GrantRef, usize, usize) -> Segment,
    ) -> Result<Call<'_>, Error> {
        let segments = data.segments();
        let indirect = indirect_pages_for(segments, inline);
        let _turn = self.turnstile.acquire(1).await;
        let call = self.wait_for_slot(segments).await?;
        while !call.take_indirect_pages(&mut self.rings.borrow_mut(), indirect) {
            let page = Box::pin(self.pool().take(PAGE_SIZE)).await?;
            self.rings.borrow_mut().spare_indirect_pages.push(page);
        }
        let mut waited = Duration::ZERO;
        loop {
            self.check()?;
            let granted = call.grant(&mut self.rings.borrow_mut(), data, inline, encode);
            match granted {
                Ok(()) => return Ok(call),
                Err(quod_xen::Error::Exhausted) if waited < self.setting.timeouts.request => {
                    waited += Box::pin(call.wait_for_grants(segments + indirect)).await;
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    async fn wait_for_slot(&self, segments: usize) -> Result<Call<'_>, Error> {
        let take = || self.take_slot(&mut self.rings.borrow_mut(), segments);
        let attempt = || self.check().map(|()| take()).transpose();
        self.room.wait_for(attempt).await
    }

    #[inline(always)]
    fn take_slot(&self, rings: &mut Rings, segments: usize) -> Option<Call<'_>> {
        let queue = queue::choose(&rings.queues, segments)?;
        rings.queues[queue].calls += 1;
        rings.queues[queue].segments += segments;
        let (index, id) = rings.shadows.take(queue, segments);
        Some(Call {
            link: self,
            index,
            id,
        })
    }
}

impl Call<'_> {
    /// The id to put in the request.
    #[inline]
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The pages that hold the segments, in order; none if they went inline. Each but the last
    /// holds [`SEGMENTS_PER_INDIRECT_PAGE`].
    pub fn indirect_pages(&self) -> impl Iterator<Item = GrantRef> {
        (0..).map_while(|page| {
            let shadow = &self.link.rings.borrow().shadows.all[self.index];
            shadow.indirect_references.get(page).copied()
        })
    }

    /// The pages that hold the segments.
    #[deprecated = "use `indirect_pages`"]
    pub fn lists(&self) -> impl Iterator<Item = GrantRef> {
        self.indirect_pages()
    }

    /// Sends `request` with the next batch, and waits to copy the response out.
    ///
    /// # Panics
    /// If `request` is longer than a slot, or `response` is not as long as
    /// [`Wire::response_size`](crate::Wire::response_size).
    pub async fn send(self, request: &[u8], response: &mut [u8]) -> Result<(), Error> {
        self.link.check()?;
        self.push(request, None);
        poll_fn(|context| {
            let shadow = &mut self.link.rings.borrow_mut().shadows.all[self.index];
            if shadow.stage == Stage::Answered {
                response.copy_from_slice(&shadow.response);
                return Poll::Ready(Ok(()));
            }
            self.link.check()?;
            if let Stage::WrittenOff { .. } = shadow.stage {
                return Poll::Ready(Err(Error::WrittenOff));
            }
            shadow.waker = Some(context.waker().clone());
            Poll::Pending
        })
        .await
    }

    /// Sends `request` with the next batch, and needs no task to wait for the response: when that
    /// comes, `handler` reads it and `in_flight` ends accordingly. If the link has failed,
    /// `in_flight` is requeued.
    ///
    /// # Panics
    /// If `request` is longer than a slot.
    #[inline]
    pub fn start(
        self,
        request: &[u8],
        sent: SentTransfer,
        handler: Rc<dyn ResponseHandler>,
        in_flight: InFlight,
    ) {
        if self.link.has_failed() {
            return;
        }
        let callback = Callback {
            handler,
            sent,
            request: in_flight,
            is_late: false,
        };
        self.push(request, Some(callback));
        // `push` has detached the request already, which is all that dropping would do.
        core::mem::forget(self);
    }

    #[inline]
    fn push(&self, request: &[u8], callback: Option<Callback>) {
        let (link, rings) = (self.link, &mut *self.link.rings.borrow_mut());
        let shadow = &mut rings.shadows.all[self.index];
        rings.queues[shadow.queue].ring.push(request);
        (shadow.stage, shadow.age) = (Stage::Sent, 0);
        if callback.is_some() {
            (shadow.stage, shadow.callback) = (Stage::Detached, callback);
        }
        count(&link.setting.counters.requests);
        if !shadow.indirect_pages.is_empty() {
            count(&link.setting.counters.indirect_requests);
        }
        rings.unpublished += 1;
        if rings.unpublished == 1 {
            link.wake_pump();
        }
    }

    /// Says whether it now has `wanted` indirect pages. It keeps those that it got, if not.
    fn take_indirect_pages(&self, rings: &mut Rings, wanted: usize) -> bool {
        let pages = &mut rings.shadows.all[self.index].indirect_pages;
        while pages.len() < wanted {
            let spare = rings.spare_indirect_pages.pop();
            match spare.or_else(|| self.link.pool().try_take(PAGE_SIZE).ok()) {
                Some(page) => pages.push(page),
                None => return false,
            }
        }
        true
    }

    #[inline]
    fn grant(
        &self,
        rings: &mut Rings,
        data: &Data<'_>,
        inline: &mut [Segment],
        encode: impl Fn(GrantRef, usize, usize) -> Segment,
    ) -> Result<(), quod_xen::Error> {
        let (own, shadow) = (&self.link.sharing, &mut rings.shadows.all[self.index]);
        let pool = data.buffer.pool();
        let other;
        let sharing = if pool == self.link.pool() {
            own
        } else {
            other = own.of_other(pool).expect("the buffer was checked");
            &other
        };
        let access = match data.direction {
            Direction::FromDevice => Access::ReadWrite,
            Direction::ToDevice => Access::ReadOnly,
        };
        shadow.data = Some(data.buffer.clone());
        let mut spans = data.buffer.spans(data.offset, data.length);
        let segment = |span: Span<'_>, lent: &mut Vec<Grant>| {
            let grant = sharing.share(span.page, access, lent)?;
            Ok::<_, quod_xen::Error>(encode(grant, span.offset, span.length))
        };
        for buffer in &shadow.indirect_pages {
            for Span { page, .. } in buffer.spans(0, PAGE_SIZE) {
                let grant = own.share(page, Access::ReadOnly, &mut shadow.lent)?;
                shadow.indirect_references.push(grant);
                for (index, span) in (0..SEGMENTS_PER_INDIRECT_PAGE).zip(&mut spans) {
                    let segment = segment(span, &mut shadow.lent)?;
                    page.memory().write(index * size_of::<Segment>(), &segment);
                }
            }
        }
        for (place, span) in inline.iter_mut().zip(spans) {
            *place = segment(span, &mut shadow.lent)?;
        }
        Ok(())
    }

    /// Gives back what a failed attempt was granted, and waits until another may succeed. Returns
    /// how long it waited in vain.
    async fn wait_for_grants(&self, needed: usize) -> Duration {
        let link = self.link;
        let in_use = || link.rings.borrow().shadows.in_use();
        {
            let shadow = &mut link.rings.borrow_mut().shadows.all[self.index];
            shadow.lent.clear();
            shadow.indirect_references.clear();
        }
        let others = in_use() - 1;
        if others > 0 {
            // One of the other requests will end and free its grants. This wait is bounded, since
            // each of them has a deadline, and no new one gets past the turnstile that we hold.
            let one_has_ended = || link.has_failed() || in_use() <= others;
            link.room.wait_until(one_has_ended).await;
            return Duration::ZERO;
        }
        link.sharing.sweep();
        let xen = &link.setting.xen;
        xen.runtime().report_shortage();
        match xen
            .runtime()
            .timeout(SWEEP_INTERVAL, xen.grants().wait_for(needed))
            .await
        {
            Ok(()) => Duration::ZERO,
            Err(_) => SWEEP_INTERVAL,
        }
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        let rings = &mut *self.link.rings.borrow_mut();
        let shadow = &mut rings.shadows.all[self.index];
        match &mut shadow.stage {
            Stage::Sent => shadow.stage = Stage::Detached,
            Stage::WrittenOff { detached } => *detached = true,
            _ => self.link.free_shadow(rings, self.index),
        }
    }
}
