//! Each vscsiif action as one request on a link, and what its response means.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::mem::offset_of;

use quod_block::{Extent, InFlight};
use quod_frontend::{
    Call, Data, Direction, Link, ResponseHandler, SEGMENTS_PER_INDIRECT_PAGE, SentTransfer, Wire,
};
use quod_xen::GrantRef;
use zerocopy::{FromZeros, IntoBytes, transmute, transmute_mut};

use crate::abi::{
    ACT_SCSI_ABORT, ACT_SCSI_CDB, ACT_SCSI_RESET, DMA_FROM_DEVICE, DMA_NONE, DMA_TO_DEVICE,
    RSLT_RESET_SUCCESS, Request, Response, SENSE_BUFFERSIZE, SG_GRANT, SG_TABLESIZE, Segment,
};
use crate::scsi::{Cdb, HostStatus, Sense, SenseKey, Status};
use crate::{Address, Error};

pub(crate) const WIRE: Wire = Wire {
    slot_size: size_of::<Request>(),
    response_size: offset_of!(Response, reserved),
    max_id: u16::MAX as u64,
    response_id: |bytes| u16::from_ne_bytes([bytes[0], bytes[1]]).into(),
};

/// The requests of one logical unit.
pub(crate) struct Nexus {
    pub(crate) address: Address,
    /// The ids of the commands that are with the backend, and that a task waits for.
    running: RefCell<Vec<u64>>,
}

/// A command's place in [`Nexus::running`], given up on drop.
struct Running<'a>(&'a Nexus, u64);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.running.borrow_mut().retain(|id| *id != self.1);
    }
}

impl Nexus {
    pub(crate) fn new(address: Address) -> Self {
        Self {
            address,
            running: RefCell::default(),
        }
    }

    /// Runs a command once, and says how many bytes it moved. `sent` is set to its id, for an abort.
    pub(crate) async fn command(
        &self,
        link: &Link,
        cdb: Cdb,
        data: Option<&Data<'_>>,
        sent: &Cell<Option<u64>>,
    ) -> Result<usize, Error> {
        let mut request = self.request(ACT_SCSI_CDB);
        set_command(&mut request, cdb);
        let call = match data {
            Some(data) => {
                let call = link.begin_with(data, inline_segments(&mut request), encode);
                let call = call.await?;
                describe_data(&mut request, &call, data);
                call
            }
            None => link.begin().await?,
        };
        sent.set(Some(call.id()));
        self.running.borrow_mut().push(call.id());
        let _running = Running(self, call.id());
        match exchange(call, &mut request).await {
            Ok(response) => verdict(cdb, &response, data.map_or(0, |data| data.length)),
            Err(quod_frontend::Error::WrittenOff) => Err(Error::Host(cdb, HostStatus::Aborted)),
            Err(error) => Err(error.into()),
        }
    }

    /// Sends a read or write of `extent` if that needs no wait, and otherwise postpones it. No task
    /// waits for the response, which goes to `handler`.
    #[inline]
    pub(crate) fn start(
        &self,
        link: &Link,
        (extent, data): (Extent, Data<'_>),
        handler: Rc<dyn ResponseHandler>,
        in_flight: InFlight,
    ) {
        let mut request = self.request(ACT_SCSI_CDB);
        let Some(call) = link.try_begin_with(&data, inline_segments(&mut request), encode) else {
            return in_flight.postpone();
        };
        set_command(&mut request, transfer_cdb(extent, data.direction, false));
        describe_data(&mut request, &call, &data);
        request.rqid = call.id() as u16;
        let sent = SentTransfer {
            extent,
            direction: data.direction,
            segments: data.segments(),
        };
        call.start(request.as_bytes(), sent, handler, in_flight);
    }

    /// Asks the backend to abort the command `id`, which then ends at once if the backend agrees.
    pub(crate) async fn abort(&self, link: &Link, id: u64) -> Result<(), Error> {
        let mut request = self.request(ACT_SCSI_ABORT);
        request.ref_rqid = id as u16;
        if exchange(link.begin().await?, &mut request).await?.rslt == RSLT_RESET_SUCCESS {
            link.write_off_and_requeue(id);
        }
        Ok(())
    }

    /// Resets the unit, which ends the commands that it has, those started with `handler` too.
    pub(crate) async fn reset(
        &self,
        link: &Link,
        handler: &dyn ResponseHandler,
    ) -> Result<(), Error> {
        let call = link.begin().await?;
        // The reset does not end commands that are sent after it.
        let mut victims = link.started_with(handler);
        victims.extend(&*self.running.borrow());
        if exchange(call, &mut self.request(ACT_SCSI_RESET))
            .await?
            .rslt
            != RSLT_RESET_SUCCESS
        {
            return Err(Error::ResetFailed);
        }
        victims
            .into_iter()
            .for_each(|id| link.write_off_and_requeue(id));
        Ok(())
    }

    fn request(&self, act: u8) -> Request {
        Request {
            act,
            channel: self.address.channel,
            id: self.address.target,
            lun: self.address.lun,
            sc_data_direction: DMA_NONE,
            ..Request::new_zeroed()
        }
    }
}

fn segment(grant: GrantRef, offset: usize, length: usize) -> Segment {
    Segment {
        gref: grant.0,
        offset: offset as u16,
        length: length as u16,
    }
}

fn encode(grant: GrantRef, offset: usize, length: usize) -> quod_frontend::Segment {
    transmute!(segment(grant, offset, length))
}

fn inline_segments(request: &mut Request) -> &mut [quod_frontend::Segment; SG_TABLESIZE] {
    transmute_mut!(&mut request.seg)
}

/// The command that reads or writes `extent`.
pub(crate) fn transfer_cdb(extent: Extent, direction: Direction, force_unit_access: bool) -> Cdb {
    let (start, blocks) = (extent.start.0, extent.blocks as u32);
    match direction {
        Direction::FromDevice => Cdb::read(start, blocks, force_unit_access),
        Direction::ToDevice => Cdb::write(start, blocks, force_unit_access),
    }
}

fn set_command(request: &mut Request, cdb: Cdb) {
    request.cmd_len = cdb.as_bytes().len() as u8;
    request.cmnd[..cdb.as_bytes().len()].copy_from_slice(cdb.as_bytes());
}

/// Describes `data`, which `call` has granted: directly if that fits, and otherwise by lists.
fn describe_data(request: &mut Request, call: &Call<'_>, data: &Data<'_>) {
    request.sc_data_direction = match data.direction {
        Direction::FromDevice => DMA_FROM_DEVICE,
        Direction::ToDevice => DMA_TO_DEVICE,
    };
    let segments = data.segments();
    request.nr_segments = segments as u8;
    for (index, list) in call.indirect_pages().enumerate() {
        let listed =
            (segments - index * SEGMENTS_PER_INDIRECT_PAGE).min(SEGMENTS_PER_INDIRECT_PAGE);
        request.seg[index] = segment(list, 0, listed * size_of::<Segment>());
        request.nr_segments = SG_GRANT | (index as u8 + 1);
    }
}

async fn exchange(call: Call<'_>, request: &mut Request) -> Result<Response, quod_frontend::Error> {
    request.rqid = call.id() as u16;
    let mut response = Response::new_zeroed();
    call.send(
        request.as_bytes(),
        &mut response.as_mut_bytes()[..WIRE.response_size],
    )
    .await?;
    Ok(response)
}

/// Whether the front of a response says that all went well, and that all the data moved.
#[inline]
pub(crate) fn is_plain_success(response: &[u8]) -> bool {
    let is_zero = |offset: usize| response[offset..][..size_of::<u32>()] == [0; 4];
    is_zero(offset_of!(Response, rslt)) && is_zero(offset_of!(Response, residual_len))
}

/// [`verdict`], on the front of a response that the link has copied.
pub(crate) fn verdict_on(cdb: Cdb, front: &[u8], length: usize) -> Result<usize, Error> {
    let mut response = Response::new_zeroed();
    response.as_mut_bytes()[..front.len()].copy_from_slice(front);
    verdict(cdb, &response, length)
}

/// How many of its `length` bytes a command moved, or why it failed.
fn verdict(cdb: Cdb, response: &Response, length: usize) -> Result<usize, Error> {
    let [status, message, host, driver] = response.rslt.to_le_bytes();
    if let Some(host) = HostStatus::from_byte(host) {
        return Err(Error::Host(cdb, host));
    }
    let sense = &response.sense_buffer[..usize::from(response.sense_len).min(SENSE_BUFFERSIZE)];
    let moved = length.saturating_sub(response.residual_len as usize);
    match Status::from(status) {
        Status::Good | Status::ConditionMet if message == 0 && driver == 0 => Ok(moved),
        // Older backends report a request that they could not run in the top byte alone.
        Status::Good | Status::ConditionMet => Err(Error::Host(cdb, HostStatus::Failed)),
        Status::CheckCondition => match Sense::parse(sense) {
            Some(sense) if sense.key == SenseKey::RecoveredError && !sense.deferred => Ok(moved),
            Some(sense) => Err(Error::Sense(cdb, sense)),
            None => Err(Error::Status(cdb, Status::CheckCondition)),
        },
        status => Err(Error::Status(cdb, status)),
    }
}
