//! Each blkif operation as one request on a link, and what its response means.

use quod_block::{DeviceFlags, Extent};
use quod_frontend::{Call, Data, Direction, Error, Link, Wire};
use quod_runtime::PAGE_SIZE;
use quod_xen::GrantRef;
use zerocopy::{FromBytes, IntoBytes, transmute, transmute_mut};

use crate::abi::{
    BLKIF_DISCARD_SECURE, BLKIF_MAX_SEGMENTS_PER_REQUEST, BLKIF_OP_DISCARD,
    BLKIF_OP_FLUSH_DISKCACHE, BLKIF_OP_INDIRECT, BLKIF_OP_READ, BLKIF_OP_WRITE,
    BLKIF_OP_WRITE_BARRIER, BLKIF_RSP_EOPNOTSUPP, BLKIF_RSP_OKAY, DiscardRequest, IndirectRequest,
    Request, Response, Segment,
};
use crate::backend::Backend;
use crate::properties::Flushing;

pub(crate) const WIRE: Wire = Wire {
    slot_size: size_of::<Request>(),
    response_size: size_of::<Response>(),
    max_id: u64::MAX,
    response_id: |bytes| Response::read_from_bytes(bytes).map_or(u64::MAX, |response| response.id),
};

#[derive(PartialEq, Eq)]
enum Status {
    Done,
    Failed,
    Unsupported,
}

/// Sends `request`, whose response must repeat `operation`.
async fn exchange(
    link: &Link,
    call: Call<'_>,
    request: &[u8],
    operation: u8,
) -> Result<Status, Error> {
    let mut response = Response::default();
    call.send(request, response.as_mut_bytes()).await?;
    // The response to an indirect request names the operation inside it. But a backend that does
    // not know indirect requests fails one without looking inside, and names the outer operation.
    let rejected_unread = response.operation == request[0] && response.status != BLKIF_RSP_OKAY;
    if response.operation != operation && !rejected_unread {
        return Err(link.fail(Error::Violation("answered a request with the wrong opcode")));
    }
    Ok(match response.status {
        BLKIF_RSP_OKAY => Status::Done,
        BLKIF_RSP_EOPNOTSUPP => Status::Unsupported,
        _ => Status::Failed,
    })
}

impl Backend {
    pub(crate) fn limit_segments(&self, link: &Link, segments: usize) {
        link.set_max_segments(segments);
        let bytes = (link.max_segments() * PAGE_SIZE) as u32;
        self.update(|properties| properties.info.max_transfer = Some(bytes));
    }

    pub(crate) async fn read_or_write(
        &self,
        link: &Link,
        extent: Extent,
        data: Data<'_>,
    ) -> Result<(), Error> {
        let operation = match data.direction {
            Direction::FromDevice => "read",
            Direction::ToDevice => "write",
        };
        let start = extent.start;
        let sector_number = self.properties.get().units(start.0);
        match self.transfer(link, sector_number, data).await? {
            true => Ok(()),
            false => Err(crate::Error::Io { operation, start }.into()),
        }
    }

    /// Moves `data` at `sector_number`, which is in the ring's unit. `false` is an I/O error.
    pub(crate) async fn transfer(
        &self,
        link: &Link,
        sector_number: u64,
        data: Data<'_>,
    ) -> Result<bool, Error> {
        let operation = match data.direction {
            Direction::FromDevice => BLKIF_OP_READ,
            Direction::ToDevice => BLKIF_OP_WRITE,
        };
        let shift = self.properties.get().unit.ilog2();
        let encode = |grant: GrantRef, offset: usize, length: usize| {
            let (first_sect, last_sect) = (
                (offset >> shift) as u8,
                ((offset + length - 1) >> shift) as u8,
            );
            transmute!(Segment {
                gref: grant.0,
                first_sect,
                last_sect,
                padding: 0
            })
        };
        let mut request = Request {
            operation,
            handle: self.handle,
            sector_number,
            ..Request::default()
        };
        let inline: &mut [quod_frontend::Segment; BLKIF_MAX_SEGMENTS_PER_REQUEST] =
            transmute_mut!(&mut request.seg);
        let call = link.begin_with(&data, inline, encode).await?;
        let indirect = data.segments() > BLKIF_MAX_SEGMENTS_PER_REQUEST;
        if indirect {
            let mut outer = IndirectRequest {
                operation: BLKIF_OP_INDIRECT,
                indirect_op: operation,
                nr_segments: data.segments() as u16,
                id: call.id(),
                sector_number,
                handle: self.handle,
                ..IndirectRequest::default()
            };
            outer
                .indirect_grefs
                .iter_mut()
                .zip(call.lists())
                .for_each(|(place, list)| *place = list.0);
            request.as_mut_bytes()[..size_of::<IndirectRequest>()]
                .copy_from_slice(outer.as_bytes());
        } else {
            (request.id, request.nr_segments) = (call.id(), data.segments() as u8);
        }
        match exchange(link, call, request.as_bytes(), operation).await? {
            Status::Done => {
                if data.direction == Direction::ToDevice {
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

    /// Flushes by the best means that the backend still supports.
    pub(crate) async fn flush(&self, link: &Link) -> Result<(), Error> {
        self.durability.flushing(self.send_flush(link)).await
    }

    async fn send_flush(&self, link: &Link) -> Result<(), Error> {
        loop {
            let (operation, fallback) = match self.properties.get().flushing {
                Flushing::Unneeded => return Ok(()),
                Flushing::Withdrawn => return Err(crate::Error::FlushWithdrawn.into()),
                Flushing::Flush { or_barrier: true } => {
                    (BLKIF_OP_FLUSH_DISKCACHE, Flushing::Barrier)
                }
                Flushing::Flush { or_barrier: false } => {
                    (BLKIF_OP_FLUSH_DISKCACHE, Flushing::Withdrawn)
                }
                Flushing::Untried => (BLKIF_OP_FLUSH_DISKCACHE, Flushing::Unneeded),
                Flushing::Barrier => (BLKIF_OP_WRITE_BARRIER, Flushing::Withdrawn),
            };
            let call = link.begin().await?;
            let request = Request {
                operation,
                handle: self.handle,
                id: call.id(),
                ..Request::default()
            };
            match exchange(link, call, request.as_bytes(), operation).await? {
                Status::Done => {
                    self.update(|properties| properties.flushing.succeeded());
                    return Ok(());
                }
                Status::Failed => return Err(crate::Error::FlushFailed.into()),
                Status::Unsupported => self.update(|properties| properties.flushing = fallback),
            }
        }
    }

    pub(crate) async fn discard(
        &self,
        link: &Link,
        extent: Extent,
        secure: bool,
    ) -> Result<(), Error> {
        let properties = self.properties.get();
        let (needed, name) = match secure {
            true => (DeviceFlags::SECURE_TRIM, "secure discard"),
            false => (DeviceFlags::TRIM | DeviceFlags::SECURE_TRIM, "discard"),
        };
        let unsupported = Error::Block(quod_block::Error::Unsupported(name));
        // The backend may have changed since the request was checked, and would ignore the flag.
        if !properties.info.flags.intersects(needed) {
            return Err(unsupported);
        }
        let call = link.begin().await?;
        let request = DiscardRequest {
            operation: BLKIF_OP_DISCARD,
            flag: if secure { BLKIF_DISCARD_SECURE } else { 0 },
            handle: self.handle,
            id: call.id(),
            sector_number: properties.units(extent.start.0),
            nr_sectors: properties.units(extent.blocks),
            padding: 0,
        };
        match exchange(link, call, request.as_bytes(), BLKIF_OP_DISCARD).await? {
            Status::Done => {
                self.note_change();
                Ok(())
            }
            Status::Failed => Err(crate::Error::Io {
                operation: "discard",
                start: extent.start,
            }
            .into()),
            Status::Unsupported => {
                self.update(|properties| properties.info.flags.remove(needed));
                Err(unsupported)
            }
        }
    }

    fn note_change(&self) {
        if self.properties.get().flushing != Flushing::Unneeded {
            self.durability.wrote();
        }
    }
}
