//! Fitting a block transfer to whichever link is up.

use alloc::boxed::Box;
use alloc::rc::Rc;

use quod_block::{Extent, Transfer};
use quod_runtime::PAGE_SIZE;

use crate::{Connection, Data, Direction, Error, Link};

impl Connection {
    /// The link, and the memory of `transfer`, if that can be sent now as a single request on the
    /// client's own pages. It is for [`Driver::start`](quod_block::Driver::start), which leaves
    /// every other case to [`transfer`](Self::transfer).
    #[inline]
    pub fn try_transfer<'a>(
        &self,
        transfer: &'a Transfer,
        direction: Direction,
    ) -> Option<(Rc<Link>, Data<'a>)> {
        let link = self.open_link()?;
        let data = Data {
            buffer: &transfer.buffer,
            offset: transfer.offset,
            length: transfer.length,
            direction,
        };
        // A block's size is a power of two, so this finds it without a division.
        let block_bits = data.length.trailing_zeros() - transfer.extent.blocks.trailing_zeros();
        let fits = link.may_grant(data.buffer)
            && data.offset.trailing_zeros() >= block_bits
            && data.segments() <= link.max_segments();
        fits.then_some((link, data))
    }

    /// Carries out `transfer` by calling `send` for runs of whole blocks that each fit one request.
    ///
    /// That is one call, on the client's own pages, unless the link's limits have shrunk since
    /// the transfer was sized, or the data must be bounced: because it is not aligned to a block,
    /// or because its pages are not for this backend to see. A call that ends with
    /// [`Error::Interrupted`] is made again, within the limits then in force.
    pub async fn transfer(
        &self,
        transfer: &Transfer,
        direction: Direction,
        send: impl AsyncFn(&Link, Extent, Data<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Transfer { buffer, extent, .. } = transfer;
        let block = transfer.length / extent.blocks as usize;
        let mut done = 0;
        while done < transfer.length {
            let link = self.enter().await?;
            let offset = transfer.offset + done;
            let direct = link.may_grant(buffer) && offset.is_multiple_of(block);
            let room =
                link.max_segments() * PAGE_SIZE - if direct { offset % PAGE_SIZE } else { 0 };
            let mut data = Data {
                buffer,
                offset,
                length: room.min(transfer.length - done),
                direction,
            };

            let bounce = if direct {
                None
            } else {
                let take = async {
                    let budget = self.bounce_budget.acquire(data.length).await;
                    link.pool()
                        .take_up_to(data.length, block)
                        .await
                        .map(|pages| (pages, budget))
                };
                Some(Box::pin(take).await?)
            };
            if let Some((pages, _)) = &bounce {
                data = Data {
                    buffer: pages,
                    offset: 0,
                    length: pages.size(),
                    direction,
                };
                if direction == Direction::ToDevice {
                    pages.copy_from(0, buffer, offset, data.length);
                }
            }

            let blocks = Extent::new(
                extent.start + (done / block) as u64,
                (data.length / block) as u64,
            );
            match send(&link, blocks, data).await {
                Err(Error::Interrupted) => continue,
                outcome => outcome?,
            }
            if self.suspended.get() {
                // A suspend marks the pages for the migration to copy. If it stopped waiting for this
                // request, the backend may have filled them since, so they are marked again.
                let spans = data.buffer.spans(data.offset, data.length);
                spans.for_each(|span| span.page.memory().mark_dirty());
            }
            if bounce.is_some() && direction == Direction::FromDevice {
                buffer.copy_from(offset, data.buffer, 0, data.length);
            }
            done += data.length;
        }
        Ok(())
    }

    /// Calls `send` on the link, and again on the next if it ends with [`Error::Interrupted`].
    pub async fn with_link<T>(
        &self,
        send: impl AsyncFn(&Link) -> Result<T, Error>,
    ) -> Result<T, Error> {
        loop {
            match send(&*self.enter().await?).await {
                Err(Error::Interrupted) => {}
                outcome => return outcome,
            }
        }
    }
}
