//! Reads and writes as blkif requests, whether or not a task waits for the response.

use alloc::rc::Rc;
use core::mem::offset_of;

use quod_block::{Extent, InFlight};
use quod_frontend::{Call, Data, Direction, Error, Link, ResponseHandler, SentTransfer};
use quod_xen::GrantRef;
use zerocopy::{FromBytes, IntoBytes, transmute, transmute_mut};

use crate::backend::Backend;
use crate::requests::{Status, status};
use quod_xen::blkif::{
    BLKIF_MAX_SEGMENTS_PER_REQUEST, BLKIF_OP_INDIRECT, BLKIF_OP_READ, BLKIF_OP_WRITE,
    IndirectRequest, Request, Response, Segment,
};

fn opcode(direction: Direction) -> u8 {
    match direction {
        Direction::FromDevice => BLKIF_OP_READ,
        Direction::ToDevice => BLKIF_OP_WRITE,
    }
}

fn is_indirect(segments: usize) -> bool {
    segments > BLKIF_MAX_SEGMENTS_PER_REQUEST
}

#[cold]
fn io_error(direction: Direction, extent: Extent) -> Error {
    let operation = match direction {
        Direction::FromDevice => "read",
        Direction::ToDevice => "write",
    };
    let start = extent.start;
    crate::Error::Io { operation, start }.into()
}

fn inline_segments(
    request: &mut Request,
) -> &mut [quod_frontend::Segment; BLKIF_MAX_SEGMENTS_PER_REQUEST] {
    transmute_mut!(&mut request.seg)
}

/// Adds what `call` has settled, and returns the part of the request that the backend reads.
#[inline]
fn finish<'a>(request: &'a mut Request, call: &Call<'_>, segments: usize) -> &'a [u8] {
    request.id = call.id();
    if is_indirect(segments) {
        return make_indirect(request, call, segments);
    }
    request.nr_segments = segments as u8;
    &request.as_bytes()[..offset_of!(Request, seg) + segments * size_of::<Segment>()]
}

#[inline(never)]
fn make_indirect<'a>(request: &'a mut Request, call: &Call<'_>, segments: usize) -> &'a [u8] {
    let mut outer = IndirectRequest {
        operation: BLKIF_OP_INDIRECT,
        indirect_op: request.operation,
        nr_segments: segments as u16,
        id: request.id,
        sector_number: request.sector_number,
        handle: request.handle,
        ..IndirectRequest::default()
    };
    for (place, page) in outer.indirect_grefs.iter_mut().zip(call.indirect_pages()) {
        *place = page.0;
    }
    let bytes = &mut request.as_mut_bytes()[..size_of::<IndirectRequest>()];
    bytes.copy_from_slice(outer.as_bytes());
    bytes
}

impl Backend {
    /// Sends a read or write if that needs no wait, and otherwise postpones it.
    #[inline]
    pub(crate) fn start(
        self: &Rc<Self>,
        link: &Link,
        extent: Extent,
        data: Data<'_>,
        in_flight: InFlight,
    ) {
        let sector_number = self.properties.get().units(extent.start.0);
        let mut request = self.request(sector_number, data.direction);
        let Some(call) = link.try_begin_with(&data, inline_segments(&mut request), self.encoder())
        else {
            return in_flight.postpone();
        };
        let sent = SentTransfer {
            extent,
            direction: data.direction,
            segments: data.segments(),
        };
        let bytes = finish(&mut request, &call, sent.segments);
        call.start(bytes, sent, self.clone(), in_flight);
    }

    pub(crate) async fn read_or_write(
        &self,
        link: &Link,
        extent: Extent,
        data: Data<'_>,
    ) -> Result<(), Error> {
        let sector_number = self.properties.get().units(extent.start.0);
        match self.transfer(link, sector_number, data).await? {
            true => Ok(()),
            false => Err(io_error(data.direction, extent)),
        }
    }

    /// Moves `data` at `sector_number`, which is in the ring's unit. `false` is an I/O error.
    pub(crate) async fn transfer(
        &self,
        link: &Link,
        sector_number: u64,
        data: Data<'_>,
    ) -> Result<bool, Error> {
        let mut request = self.request(sector_number, data.direction);
        let call = (link.begin_with(&data, inline_segments(&mut request), self.encoder())).await?;
        let mut response = Response::default();
        let bytes = finish(&mut request, &call, data.segments());
        call.send(bytes, response.as_mut_bytes()).await?;
        self.was_transferred(link, &response, data.direction, data.segments())
    }

    fn request(&self, sector_number: u64, direction: Direction) -> Request {
        Request {
            operation: opcode(direction),
            handle: self.handle,
            sector_number,
            ..Request::default()
        }
    }

    /// What makes a segment from a grant, a byte offset and a byte length.
    fn encoder(&self) -> impl Fn(GrantRef, usize, usize) -> quod_frontend::Segment + use<> {
        let shift = self.properties.get().unit.trailing_zeros();
        move |grant, offset, length| {
            transmute!(Segment {
                gref: grant.0,
                first_sect: (offset >> shift) as u8,
                last_sect: ((offset + length - 1) >> shift) as u8,
                padding: 0
            })
        }
    }

    /// Acts on the response to a read or write. `false` is an I/O error.
    #[inline]
    fn was_transferred(
        &self,
        link: &Link,
        response: &Response,
        direction: Direction,
        segments: usize,
    ) -> Result<bool, Error> {
        let (operation, indirect) = (opcode(direction), is_indirect(segments));
        let outer = if indirect {
            BLKIF_OP_INDIRECT
        } else {
            operation
        };
        match status(link, response, outer, operation)? {
            Status::Done => {
                if direction == Direction::ToDevice {
                    self.note_change();
                }
                Ok(true)
            }
            Status::Unsupported if indirect => {
                // The transfer is then made again, in direct requests.
                self.limit_segments(link, BLKIF_MAX_SEGMENTS_PER_REQUEST);
                Err(Error::Interrupted)
            }
            _ => Ok(false),
        }
    }
}

impl ResponseHandler for Backend {
    fn outcome(&self, link: &Link, sent: &SentTransfer, response: &[u8]) -> Result<(), Error> {
        let response =
            Response::read_from_bytes(response).expect("the link copies whole responses");
        match self.was_transferred(link, &response, sent.direction, sent.segments)? {
            true => Ok(()),
            false => Err(io_error(sent.direction, sent.extent)),
        }
    }
}
