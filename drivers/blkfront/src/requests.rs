//! What a blkif response means, and the requests that move no data.

use quod_block::{DeviceFlags, Extent};
use quod_frontend::{Call, Error, Link, Wire};
use quod_runtime::PAGE_SIZE;
use zerocopy::{FromBytes, IntoBytes};

use crate::backend::Backend;
use crate::properties::Flushing;
use quod_xen::blkif::{
    BLKIF_DISCARD_SECURE, BLKIF_OP_DISCARD, BLKIF_OP_FLUSH_DISKCACHE, BLKIF_OP_WRITE_BARRIER,
    BLKIF_RSP_EOPNOTSUPP, BLKIF_RSP_OKAY, DiscardRequest, Request, Response,
};

pub(crate) const WIRE: Wire = Wire {
    slot_size: size_of::<Request>(),
    response_size: size_of::<Response>(),
    max_id: u64::MAX,
    response_id: |bytes| Response::read_from_bytes(bytes).map_or(u64::MAX, |response| response.id),
};

#[derive(PartialEq, Eq)]
pub(crate) enum Status {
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
    status(link, &response, request[0], operation)
}

/// Reads the response to a request for `operation`, which was sent under the opcode `outer`.
#[inline]
pub(crate) fn status(
    link: &Link,
    response: &Response,
    outer: u8,
    operation: u8,
) -> Result<Status, Error> {
    // The response to an indirect request names the operation inside it. But a backend that does
    // not know indirect requests fails one without looking inside, and names the outer operation.
    let rejected_unread = response.operation == outer && response.status != BLKIF_RSP_OKAY;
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

    pub(crate) fn note_change(&self) {
        if self.properties.get().flushing != Flushing::Unneeded {
            self.durability.wrote();
        }
    }
}
