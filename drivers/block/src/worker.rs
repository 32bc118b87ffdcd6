//! The tasks that call a driver.
//!
//! A worker is spawned when a disk first needs it and then serves piece after piece, so drivers
//! are plain async code and yet a request allocates nothing. Idle ones are ended after a while.

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::future::poll_fn;
use core::task::{Context, Poll};

use quod_runtime::Boxed;

use crate::request::Operation;
use crate::schedule::Piece;
use crate::{
    Access, Allocation, DeviceFlags, Driver, Extent, Flags, InFlight, Info, Pool, Remap, Report,
    Result, Transfer,
};

/// The most zeroes that one worker writes at once.
const ZERO_CHUNK: u64 = 256 << 10;

/// Where workers get their pieces, and report on them.
pub(crate) trait Dispatcher {
    /// The worker's next piece, or `None` when it is to end.
    fn poll_piece(&self, worker: usize, context: &Context<'_>) -> Poll<Option<Piece>>;
    /// Whether every other piece of this one's request has already succeeded.
    fn is_last(&self, piece: &Piece) -> bool;
    /// Fails if the device has lost writes since this was last called.
    fn report_losses(&self, info: &Info) -> Result;
    fn finish(&self, worker: usize, piece: Piece, result: Result);
}

/// A [`Driver`] of any type. That trait has async methods, so it cannot be `dyn` itself.
pub(crate) trait DynDriver {
    fn info(&self) -> Info;
    fn pool(&self) -> Pool;
    fn map(&self, extent: Extent, access: Access) -> Option<Remap<'_>>;
    fn start(&self, transfer: &Transfer, access: Access, request: InFlight);
    fn inspect(&self, report: &mut Report);
    fn room(&self) -> Option<u64>;
    fn grow(&self, size: u64) -> bool;
    fn reserve(&self, extent: Extent) -> Boxed<'_, Result>;
    fn allocation(&self, extent: Extent) -> Boxed<'_, Result<Allocation>>;
    fn rebind(&self) -> Boxed<'_, Result>;
    fn write(&self, transfer: Transfer) -> Boxed<'_, Result>;
    fn trim(&self, extent: Extent, secure: bool) -> Boxed<'_, Result>;
    fn zero(&self, extent: Extent) -> Boxed<'_, Result>;
    fn worker(self: Rc<Self>, queue: Rc<dyn Dispatcher>, worker: usize) -> Boxed<'static, ()>;
}

impl<D: Driver> DynDriver for D {
    fn info(&self) -> Info {
        Driver::info(self)
    }

    fn pool(&self) -> Pool {
        Driver::pool(self)
    }

    fn map(&self, extent: Extent, access: Access) -> Option<Remap<'_>> {
        Driver::map(self, extent, access)
    }

    fn start(&self, transfer: &Transfer, access: Access, request: InFlight) {
        Driver::start(self, transfer, access, request);
    }

    fn inspect(&self, report: &mut Report) {
        Driver::inspect(self, report);
    }

    fn room(&self) -> Option<u64> {
        Driver::room(self)
    }

    fn grow(&self, size: u64) -> bool {
        Driver::grow(self, size)
    }

    fn reserve(&self, extent: Extent) -> Boxed<'_, Result> {
        Box::pin(Driver::reserve(self, extent))
    }

    fn allocation(&self, extent: Extent) -> Boxed<'_, Result<Allocation>> {
        Box::pin(Driver::allocation(self, extent))
    }

    fn rebind(&self) -> Boxed<'_, Result> {
        Box::pin(Driver::rebind(self))
    }

    fn write(&self, transfer: Transfer) -> Boxed<'_, Result> {
        Box::pin(Driver::write(self, transfer))
    }

    fn trim(&self, extent: Extent, secure: bool) -> Boxed<'_, Result> {
        Box::pin(Driver::trim(self, extent, secure))
    }

    fn zero(&self, extent: Extent) -> Boxed<'_, Result> {
        Box::pin(Driver::zero(self, extent))
    }

    fn worker(self: Rc<Self>, queue: Rc<dyn Dispatcher>, worker: usize) -> Boxed<'static, ()> {
        Box::pin(async move {
            while let Some(piece) = poll_fn(|context| queue.poll_piece(worker, context)).await {
                let result = execute(&*self, &*queue, &piece).await;
                queue.finish(worker, piece, result);
            }
        })
    }
}

async fn execute<D: Driver>(driver: &D, queue: &dyn Dispatcher, piece: &Piece) -> Result {
    let Piece { request, info, .. } = piece;
    let operation = request.operation;
    let forced = request.flags.contains(Flags::FORCE_ACCESS);
    let natively_forced =
        forced && request.buffer.is_some() && info.flags.contains(DeviceFlags::NATIVE_FORCE_ACCESS);
    let forced_by_flush = forced && !natively_forced;

    if operation == Operation::Flush {
        let flushed = driver.flush().await;
        return flushed.and(queue.report_losses(&Driver::info(driver)));
    }
    if operation == Operation::Read && forced_by_flush {
        driver.flush().await?;
    }
    match (operation, &request.buffer) {
        (_, Some(buffer)) => {
            let transfer = Transfer {
                extent: request.extent,
                buffer: buffer.clone(),
                offset: request.offset,
                length: info.bytes(request.extent.blocks) as usize,
                force_access: natively_forced,
            };
            match operation {
                Operation::Read => driver.read(transfer).await?,
                _ => Driver::write(driver, transfer).await?,
            }
        }
        (Operation::Trim | Operation::SecureTrim | Operation::Zero, _) => {
            clear(driver, piece).await?;
        }
        _ => {}
    }
    if forced_by_flush && operation.changes_data() && queue.is_last(piece) {
        driver.flush().await?;
        // The flush may have gone to another backend than the change did.
        Driver::info(driver).no_loss_since(info.losses)?;
    }
    Ok(())
}

/// The rarer operations are boxed, so that they add neither state to every worker nor code to
/// every driver.
#[inline(never)]
fn clear<'a>(driver: &'a dyn DynDriver, piece: &'a Piece) -> Boxed<'a, Result> {
    let Piece { request, info, .. } = piece;
    match request.operation {
        Operation::Zero if info.flags.contains(DeviceFlags::NATIVE_ZERO) => {
            driver.zero(request.extent)
        }
        Operation::Zero => Box::pin(write_zeroes(driver, info, request.extent)),
        operation => driver.trim(request.extent, operation == Operation::SecureTrim),
    }
}

async fn write_zeroes(driver: &dyn DynDriver, info: &Info, mut rest: Extent) -> Result {
    let most = info
        .bytes(rest.blocks.min(info.max_transfer_blocks()))
        .min(ZERO_CHUNK);
    let buffer = driver
        .pool()
        .take_up_to(most as usize, info.block_size as usize)
        .await?;
    buffer.fill(0, buffer.size(), 0);
    while rest.blocks > 0 {
        let extent = rest.take_front(buffer.size() as u64 / u64::from(info.block_size));
        let length = info.bytes(extent.blocks) as usize;
        let transfer = Transfer {
            extent,
            buffer: buffer.clone(),
            offset: 0,
            length,
            force_access: false,
        };
        driver.write(transfer).await?;
    }
    Ok(())
}
