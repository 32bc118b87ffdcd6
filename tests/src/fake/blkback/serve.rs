//! Taking requests off a ring, checking them and carrying them out.

use std::ops::Range;
use std::rc::Rc;

use quod_runtime::PAGE_SIZE;

use super::personality::TAPDISK;
use super::request::{INDIRECT, field};
use super::{BARRIER, Blkback, DISCARD, FLUSH, Queue, READ, Request, Response, Verdict, WRITE};
use crate::fake::Mapping;

const MAX_DIRECT_SEGMENTS: usize = 11;

/// What is wrong with a request.
type Violation = &'static str;
type Segments = Vec<(Rc<Mapping>, Range<usize>)>;

impl Blkback {
    /// Serves what waits in its rings even though it is paused, as a backend does whose I/O thread
    /// wakes before it has looked at xenstore.
    pub fn take_late_requests(self: &Rc<Self>) {
        for queue in self.queues() {
            while let Some(slot) = queue.ring.take() {
                queue.start(self, &slot);
            }
        }
    }
}

impl Queue {
    pub(super) async fn serve(self: Rc<Self>, backend: Rc<Blkback>) {
        while !self.closed.get() {
            backend.unpaused().await;
            match self.ring.take() {
                Some(slot) if !self.closed.get() => self.start(&backend, &slot),
                _ if self.ring.arm() => {}
                _ => self.channel.wait().await,
            }
        }
    }

    pub(super) fn start(self: &Rc<Self>, backend: &Rc<Blkback>, slot: &[u8]) {
        let indirect = slot[0] == INDIRECT && backend.personality.max_indirect.is_some();
        let operation = if indirect { slot[1] } else { slot[0] };
        let mut request = Request {
            queue: self.index,
            id: field(slot, 8, 8),
            operation,
            indirect,
            sector: field(slot, 16, 8)
                .saturating_mul(backend.personality.start_unit(operation) / 512),
            ..Request::default()
        };
        let segments = self.decode(backend, slot, &mut request);
        let verdict = backend.admit(&mut request, segments.as_ref().err().copied());
        // A flush covers no write that is still in flight.
        let mark = backend.medium.mark();
        let (queue, backend) = (self.clone(), backend.clone());
        backend.bus.host().clone().spawn(async move {
            backend.delay(verdict).await;
            let status = match (verdict, segments) {
                (Verdict::Fail(status), _) => status,
                (_, Err(_)) if !backend.offers(request.operation) => {
                    backend.personality.unknown_status
                }
                (_, Err(_)) => -1,
                (_, Ok(segments)) => {
                    execute(&backend, &request, &segments, mark);
                    0
                }
            };
            let response = Response {
                id: request.id,
                operation: request.operation,
                status,
            };
            queue.respond(&backend.finish(response));
        });
    }

    fn decode(
        &self,
        backend: &Blkback,
        slot: &[u8],
        request: &mut Request,
    ) -> Result<Segments, Violation> {
        let personality = &backend.personality;
        let scale = personality.segment_unit() / 512;
        let block = u64::from(personality.sector_size / 512);
        ensure(
            backend.offers(request.operation),
            "an operation that was not offered",
        )?;
        ensure(
            request.operation == READ || personality.info & 4 == 0,
            "a change to a read-only disk",
        )?;
        let mut segments = Vec::new();
        if request.operation == DISCARD && !request.indirect {
            (request.secure, request.sectors) =
                (slot[1] & 1 != 0, field(slot, 24, 8).saturating_mul(scale));
            let secure = personality.discard.is_some_and(|discard| discard.secure);
            ensure(
                secure || !request.secure,
                "a secure discard that would be ignored",
            )?;
            ensure(
                request.sectors > 0 && request.sectors.is_multiple_of(block),
                "a misaligned discard",
            )?;
        } else {
            for segment in self.descriptors(backend, slot, request)?.chunks(8) {
                let reference = field(segment, 0, 4) as u32;
                let (first, end) = (
                    field(segment, 4, 1) * scale,
                    (field(segment, 5, 1) + 1) * scale,
                );
                ensure(first < end && end <= 8, "a segment that runs past its page")?;
                let sectors = end - first;
                ensure(
                    sectors.is_multiple_of(block),
                    "a segment of part of a sector",
                )?;
                ensure(first.is_multiple_of(block), "a misaligned segment")?;
                let bytes = first as usize * 512..end as usize * 512;
                segments.push((
                    self.map(backend, reference, request.operation == READ)?,
                    bytes,
                ));
                request.grants.push(reference);
                request.sectors += sectors;
            }
            ensure(
                !segments.is_empty() || request.operation > WRITE,
                "a transfer of nothing",
            )?;
        }
        let end = request.sector.saturating_add(request.sectors);
        ensure(
            request.sectors == 0 || end <= backend.medium.size() / 512,
            "a request past the end",
        )?;
        ensure(
            request.sectors == 0 || request.sector.is_multiple_of(block),
            "a misaligned request",
        )?;
        Ok(segments)
    }

    fn descriptors(
        &self,
        backend: &Blkback,
        slot: &[u8],
        request: &Request,
    ) -> Result<Vec<u8>, Violation> {
        if !request.indirect {
            ensure(
                usize::from(slot[1]) <= MAX_DIRECT_SEGMENTS,
                "too many direct segments",
            )?;
            return Ok(slot[24..][..usize::from(slot[1]) * 8].to_vec());
        }
        let count = field(slot, 2, 2) as u32;
        ensure(
            request.operation <= WRITE,
            "an indirect request that is no read or write",
        )?;
        ensure(
            Some(count) <= backend.personality.max_indirect,
            "too many indirect segments",
        )?;
        ensure(count <= 8 * 512, "more than eight descriptor pages")?;
        let mut descriptors = vec![0; count as usize * 8];
        for (index, page) in descriptors.chunks_mut(PAGE_SIZE).enumerate() {
            self.map(backend, field(slot, 28 + 4 * index, 4) as u32, false)?
                .read(0, page);
        }
        Ok(descriptors)
    }

    /// With persistent grants every page is mapped writable, and found again by its reference.
    fn map(
        &self,
        backend: &Blkback,
        reference: u32,
        writable: bool,
    ) -> Result<Rc<Mapping>, Violation> {
        let mut mapped = self.mapped.borrow_mut();
        if let Some(mapping) = mapped.get(&reference) {
            return Ok(mapping.clone());
        }
        let mapping = backend
            .bus
            .map(reference, writable || self.persistent.is_some());
        let mapping = Rc::new(mapping.ok_or("a grant that cannot be mapped")?);
        if self.persistent.is_some_and(|limit| mapped.len() < limit) {
            mapped.insert(reference, mapping.clone());
        }
        Ok(mapping)
    }
}

fn execute(backend: &Blkback, request: &Request, segments: &Segments, mark: usize) {
    let medium = &backend.medium;
    match request.operation {
        BARRIER if backend.personality.kind == TAPDISK => {}
        // Data that these carry is written after the flush, and is not durable.
        FLUSH | BARRIER => medium.flush(mark),
        DISCARD => medium.discard(request.sector, request.sectors),
        _ => {}
    }
    let mut offset = request.sector.wrapping_mul(512);
    for (page, range) in segments {
        if request.operation == READ {
            page.write(range.start, &medium.read(offset, range.len()));
        } else {
            let mut bytes = vec![0; range.len()];
            page.read(range.start, &mut bytes);
            medium.write(offset, &bytes);
        }
        offset += range.len() as u64;
    }
    if !backend.offers(FLUSH) && !backend.offers(BARRIER) {
        medium.flush(medium.mark());
    }
}

fn ensure(holds: bool, violation: Violation) -> Result<(), Violation> {
    if holds { Ok(()) } else { Err(violation) }
}
