//! The measured load. Its loop allocates nothing, copies nothing and never reads the clock.

use alloc::vec::Vec;
use core::{future::poll_fn, pin::Pin, task::Poll};

use quod_block::Completion;
use quod_runtime::Instant;
use quod_storage::About;

use super::{Tally, job::Job, meter::Meter, order::Order};
use crate::error::Result;

pub async fn run(job: &Job<'_>, meter: &Meter<'_>, deadline: Instant) -> Result<Tally> {
    let (settings, disk) = (job.settings, job.device.disk());
    let mut order = Order::new(job.blocks, settings.random, settings.once);
    let mut slots: Vec<Option<Completion>> = (0..settings.depth).map(|_| None).collect();
    let (mut requests, mut in_flight, mut outcome) = (0, 0, Ok(()));
    let request = if settings.writes {
        Job::write
    } else {
        Job::read
    };

    // Each wake refills every finished slot, so requests reach the driver in batches.
    poll_fn(|context| {
        let carry_on = disk.runtime().recent() < deadline && job.shell.terminal.check().is_ok();
        let mut finished = 0;
        for (index, slot) in slots.iter_mut().enumerate() {
            if let Some(completion) = slot {
                match Pin::new(completion).poll(context) {
                    Poll::Pending => continue,
                    Poll::Ready(Err(error)) if outcome.is_ok() => outcome = Err(error),
                    Poll::Ready(_) => {}
                }
                *slot = None;
                finished += 1;
            }
            if carry_on
                && outcome.is_ok()
                && let Some(block) = order.next()
            {
                let completion = slot.insert(disk.queue(request(job, block, index)));
                in_flight += 1;
                if Pin::new(completion).poll(context).is_ready() {
                    context.waker().wake_by_ref();
                }
            }
        }
        requests += finished;
        in_flight -= finished;
        meter.count(finished);
        if in_flight == 0 {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    })
    .await;

    outcome.about(job.device.name())?;
    job.shell.terminal.check()?;
    Ok(Tally {
        requests,
        ..Tally::default()
    })
}
