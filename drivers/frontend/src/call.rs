//! One request on a ring, from taking its slot to reading its response.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::future::poll_fn;
use core::task::{Poll, Waker};
use core::time::Duration;

use quod_block::Span;
use quod_runtime::PAGE_SIZE;
use quod_xen::{Access, Grant, GrantRef};

use crate::link::count;
use crate::slots::{Slot, Stage};
use crate::{Data, Direction, Error, Link};

/// One page's part of a request, in the protocol's own encoding. Both protocols use eight bytes.
pub type Segment = [u8; 8];

/// How many segments a list page holds.
pub const SEGMENTS_PER_LIST: usize = PAGE_SIZE / size_of::<Segment>();

/// How often a request that waits for grants looks for persistent ones that the backend let go.
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

/// A place on a ring, with its pages granted.
///
/// Dropping it is safe at any point: a request that was sent keeps its slot and its memory until
/// the backend answers or the link is released.
pub struct Call<'a> {
    link: &'a Link,
    slot: usize,
}

impl Link {
    /// Waits for a place on a ring, for a request that moves no data.
    pub async fn begin(&self) -> Result<Call<'_>, Error> {
        let _turn = self.turnstile.acquire(1).await;
        self.take_slot(0).await
    }

    /// Waits for a place on a ring and grants the pages of `data`, of which there are at most
    /// [`max_segments`](Self::max_segments).
    ///
    /// `encode` makes a segment from a grant, a byte offset and a byte length. The segments go in
    /// `inline` if they fit, and otherwise in the pages of [`Call::lists`].
    ///
    /// # Panics
    /// If the buffer is not from [`pool`](Self::pool).
    pub async fn begin_with(
        &self,
        data: &Data<'_>,
        inline: &mut [Segment],
        encode: impl Fn(GrantRef, usize, usize) -> Segment,
    ) -> Result<Call<'_>, Error> {
        assert!(
            data.buffer.pool() == self.pool(),
            "only the link's own pages may be granted"
        );
        let segments = data.segments();
        let lists = if segments > inline.len() {
            segments.div_ceil(SEGMENTS_PER_LIST)
        } else {
            0
        };
        let _turn = self.turnstile.acquire(1).await;
        let call = self.take_slot(segments).await?;
        for _ in 0..lists {
            let spare = self.spare_lists.borrow_mut().pop();
            let list = match spare {
                Some(list) => list,
                None => Box::pin(self.pool().take(PAGE_SIZE)).await?,
            };
            self.slots.borrow_mut().slots[call.slot].lists.push(list);
        }
        let mut waited = Duration::ZERO;
        loop {
            self.check()?;
            match call.grant(data, inline, &encode) {
                Ok(()) => return Ok(call),
                Err(quod_xen::Error::Exhausted) if waited < self.setting.timeouts.request => {
                    waited += Box::pin(call.wait_for_grants(segments + lists)).await;
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    async fn take_slot(&self, segments: usize) -> Result<Call<'_>, Error> {
        let choose = || {
            self.check()
                .map(|()| self.choose_queue(segments))
                .transpose()
        };
        let queue = self.room.wait_for(choose).await?;
        let load = &mut self.queues.borrow_mut()[queue];
        load.calls += 1;
        load.segments += segments;
        let mut slots = self.slots.borrow_mut();
        let index = slots.take(self);
        let slot = &mut slots.slots[index];
        (slot.queue, slot.segments) = (queue, segments);
        Ok(Call {
            link: self,
            slot: index,
        })
    }

    /// Hands a response from `queue` to the request that it names.
    pub(crate) fn deliver(&self, queue: usize, response: &[u8]) -> Result<(), Error> {
        let id = (self.wire.response_id)(response);
        let mut slots = self.slots.borrow_mut();
        let index = (id % slots.stride) as usize;
        let awaited = |slot: &&mut Slot| {
            slot.id == id
                && slot.queue == queue
                && !matches!(slot.stage, Stage::Idle | Stage::Answered)
        };
        let slot = slots
            .slots
            .get_mut(index)
            .filter(awaited)
            .ok_or(Error::UnknownResponse(id))?;
        // Until its pages are ours again, the backend could still change what was read.
        if slot
            .lent
            .drain(..)
            .map(Grant::revoke)
            .filter(Result::is_err)
            .count()
            > 0
        {
            return Err(Error::GrantKept);
        }
        slot.response.copy_from_slice(response);
        let stage = core::mem::replace(&mut slot.stage, Stage::Answered);
        let waker = slot.waker.take();
        if let Stage::WrittenOff { .. } = stage {
            slots.written_off -= 1;
            self.queues.borrow_mut()[queue].written_off -= 1;
        }
        drop(slots);
        match (stage, waker) {
            (Stage::Abandoned | Stage::WrittenOff { abandoned: true }, _) => self.free_slot(index),
            (_, Some(waker)) => waker.wake(),
            _ => {}
        }
        Ok(())
    }

    /// Ends the request `id` with [`Error::WrittenOff`], unless it has been answered. This is for a
    /// request that the backend has aborted, and so may or may not answer.
    ///
    /// The request keeps its memory and its place on the ring until an answer does come. A link
    /// that has lost half of a ring in this way fails.
    pub fn write_off(&self, id: u64) {
        let mut slots = self.slots.borrow_mut();
        let index = (id % slots.stride) as usize;
        let sent = |slot: &&mut Slot| {
            slot.id == id && matches!(slot.stage, Stage::Sent | Stage::Abandoned)
        };
        let Some(slot) = slots.slots.get_mut(index).filter(sent) else {
            return;
        };
        let mut queues = self.queues.borrow_mut();
        let Some(queue) = queues.get_mut(slot.queue) else {
            return;
        };
        slot.stage = Stage::WrittenOff {
            abandoned: slot.stage == Stage::Abandoned,
        };
        slot.waker.take().into_iter().for_each(Waker::wake);
        slots.written_off += 1;
        queue.written_off += 1;
        let crippled = queue.written_off >= queue.ring.slots() / 2;
        drop((slots, queues));
        if crippled {
            self.fail(Error::Violation(
                "has kept half of the ring for requests that it aborted",
            ));
        }
        self.room.notify();
        self.wake_pump();
    }

    /// Gives up the idle pages and grants that the backend has let go of.
    pub(crate) fn economise(&self) {
        if self.slots.borrow().in_use() == 0 {
            self.sharing.sweep();
        }
        self.pool().shrink();
    }

    fn free_slot(&self, index: usize) {
        let mut slots = self.slots.borrow_mut();
        let slot = &mut slots.slots[index];
        slot.stage = Stage::Idle;
        slot.lent.clear();
        slot.data = None;
        slot.list_references.clear();
        self.spare_lists.borrow_mut().append(&mut slot.lists);
        if let Some(queue) = self.queues.borrow_mut().get_mut(slot.queue) {
            queue.calls -= 1;
            queue.segments -= slot.segments;
        }
        slots.free.push(index);
        if slots.in_use() == 0 {
            self.sharing.sweep_if_crowded();
        }
        self.room.notify();
    }
}

impl Call<'_> {
    /// The id to put in the request.
    pub fn id(&self) -> u64 {
        self.link.slots.borrow().slots[self.slot].id
    }

    /// The pages that hold the segments, in order; none if they went inline. Each but the last
    /// holds [`SEGMENTS_PER_LIST`].
    pub fn lists(&self) -> impl Iterator<Item = GrantRef> {
        (0..).map_while(|list| {
            self.link.slots.borrow().slots[self.slot]
                .list_references
                .get(list)
                .copied()
        })
    }

    /// Sends `request` with the next batch, and waits to copy the response out.
    ///
    /// # Panics
    /// If `request` is longer than a slot, or `response` is not as long as
    /// [`Wire::response_size`](crate::Wire::response_size).
    pub async fn send(self, request: &[u8], response: &mut [u8]) -> Result<(), Error> {
        self.push(request)?;
        poll_fn(|context| {
            let slot = &mut self.link.slots.borrow_mut().slots[self.slot];
            if slot.stage == Stage::Answered {
                response.copy_from_slice(&slot.response);
                return Poll::Ready(Ok(()));
            }
            self.link.check()?;
            if let Stage::WrittenOff { .. } = slot.stage {
                return Poll::Ready(Err(Error::WrittenOff));
            }
            slot.waker = Some(context.waker().clone());
            Poll::Pending
        })
        .await
    }

    fn push(&self, request: &[u8]) -> Result<(), Error> {
        let link = self.link;
        link.check()?;
        let mut slots = link.slots.borrow_mut();
        slots.pushed += 1;
        let slot = &mut slots.slots[self.slot];
        (slot.stage, slot.age) = (Stage::Sent, 0);
        link.queues.borrow_mut()[slot.queue].ring.push(request);
        count(&link.setting.counters.requests);
        if !slot.lists.is_empty() {
            count(&link.setting.counters.listed_requests);
        }
        link.wake_pump();
        Ok(())
    }

    fn grant(
        &self,
        data: &Data<'_>,
        inline: &mut [Segment],
        encode: &impl Fn(GrantRef, usize, usize) -> Segment,
    ) -> Result<(), quod_xen::Error> {
        let sharing = &self.link.sharing;
        let slot = &mut self.link.slots.borrow_mut().slots[self.slot];
        let access = match data.direction {
            Direction::FromDevice => Access::ReadWrite,
            Direction::ToDevice => Access::ReadOnly,
        };
        slot.data = Some(data.buffer.clone());
        let mut spans = data.buffer.spans(data.offset, data.length);
        let segment = |span: Span<'_>, lent: &mut Vec<Grant>| {
            sharing
                .share(span.page, access, lent)
                .map(|grant| encode(grant, span.offset, span.length))
        };
        for list in slot.lists.iter().flat_map(|list| list.spans(0, PAGE_SIZE)) {
            slot.list_references.push(sharing.share(
                list.page,
                Access::ReadOnly,
                &mut slot.lent,
            )?);
            for (index, span) in spans.by_ref().take(SEGMENTS_PER_LIST).enumerate() {
                list.page.memory().write(
                    index * size_of::<Segment>(),
                    &segment(span, &mut slot.lent)?,
                );
            }
        }
        for (place, span) in inline.iter_mut().zip(spans) {
            *place = segment(span, &mut slot.lent)?;
        }
        Ok(())
    }

    /// Gives back what a failed attempt was granted, and waits until another may succeed. Returns
    /// how long it waited in vain.
    async fn wait_for_grants(&self, needed: usize) -> Duration {
        let link = self.link;
        let others = {
            let mut slots = link.slots.borrow_mut();
            slots.slots[self.slot].lent.clear();
            slots.slots[self.slot].list_references.clear();
            slots.in_use() - 1
        };
        if others > 0 {
            // Each of them has a deadline, and the turnstile lets no new one in.
            link.room
                .wait_until(|| link.check().is_err() || link.slots.borrow().in_use() <= others)
                .await;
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
        let mut slots = self.link.slots.borrow_mut();
        let slot = &mut slots.slots[self.slot];
        match &mut slot.stage {
            Stage::Sent => slot.stage = Stage::Abandoned,
            Stage::WrittenOff { abandoned } => *abandoned = true,
            _ => {
                drop(slots);
                self.link.free_slot(self.slot);
            }
        }
    }
}
