//! The verifying load.
//!
//! A block is read back just before it is written again, and once more after a last flush. So no
//! write can go missing unseen under a later one, and each has had time to go wrong.

use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use futures_util::future::join;
use quod_block::{Flags, Request};
use quod_runtime::Instant;
use quod_storage::About;

use super::{
    Tally,
    job::Job,
    meter::Meter,
    order::{Order, mix},
    stamp::Stamp,
};
use crate::{
    commands::stream::run_lanes,
    error::{Error, Result},
    text::Size,
};

/// The most blocks that are tracked. A random load spreads them over a larger range.
const MAX_CELLS: u64 = 1 << 16;

/// Of every `CYCLE` visits, a few order or commit their write in some way.
const CYCLE: u64 = 128;

#[derive(Clone, Copy, Default)]
struct BlockState {
    /// How often it has been written.
    generation: u32,
    busy: bool,
}

struct Verifier<'a> {
    job: &'a Job<'a>,
    meter: &'a Meter<'a>,
    run: u64,
    cells: Vec<Cell<BlockState>>,
    /// Blocks from one cell to the next.
    spacing: u64,
    order: RefCell<Order>,
    visits: Cell<u64>,
    tally: Cell<Tally>,
    failed: Cell<bool>,
}

pub async fn run(job: &Job<'_>, meter: &Meter<'_>, deadline: Instant) -> Result<Tally> {
    let (settings, disk) = (job.settings, job.device.disk());
    let count = job.blocks.min(MAX_CELLS);
    let mut cells = Vec::new();
    let reserved = cells.try_reserve_exact(count as usize);
    reserved.map_err(|_| Error::NoMemory(Size(count * size_of::<BlockState>() as u64)))?;
    cells.resize(count as usize, Cell::default());
    let seed = disk.runtime().now().as_nanos();
    let verifier = Verifier {
        job,
        meter,
        run: job
            .device
            .name()
            .bytes()
            .fold(seed, |run, byte| mix(run ^ u64::from(byte))),
        cells,
        spacing: if settings.random {
            job.blocks / count
        } else {
            1
        },
        order: RefCell::new(Order::new(count, settings.random, settings.once)),
        visits: Cell::new(0),
        tally: Cell::default(),
        failed: Cell::new(false),
    };

    let lanes = 0..settings.depth.min(count as usize);
    run_lanes(lanes.clone().map(|lane| verifier.load(lane, deadline))).await?;
    disk.flush().await.about(job.device.name())?;
    let sweeps = lanes.clone().map(|lane| verifier.sweep(lane, lanes.len()));
    run_lanes(sweeps).await?;
    Ok(verifier.tally.get())
}

impl Verifier<'_> {
    async fn load(&self, lane: usize, deadline: Instant) -> Result {
        let runtime = self.job.device.disk().runtime();
        while !self.failed.get() && runtime.recent() < deadline {
            let Some(cell) = self.take_cell() else { break };
            let visited = self.visit(cell, lane).await;
            visited.inspect_err(|_| self.failed.set(true))?;
        }
        Ok(())
    }

    /// Reads back this lane's share of what was written.
    async fn sweep(&self, lane: usize, lanes: usize) -> Result {
        for cell in (lane..self.cells.len()).step_by(lanes) {
            if !self.failed.get() {
                let checked = self.check(cell, 2 * lane).await;
                checked.inspect_err(|_| self.failed.set(true))?;
            }
        }
        Ok(())
    }

    /// The next cell that no other lane is on. There are no more lanes than cells.
    fn take_cell(&self) -> Option<usize> {
        let wanted = self.order.borrow_mut().next()? as usize;
        let mut candidates = (wanted..self.cells.len()).chain(0..wanted);
        let cell = candidates.find(|&cell| !self.cells[cell].get().busy)?;
        self.cells[cell].update(|state| BlockState {
            busy: true,
            ..state
        });
        Some(cell)
    }

    async fn visit(&self, cell: usize, lane: usize) -> Result {
        let (slot, spare) = (2 * lane, 2 * lane + 1);
        self.check(cell, slot).await?;
        let disk = self.job.device.disk();
        let write = |slot, flags| disk.queue(self.next_write(cell, slot).with(flags));
        let (none, before, after) = (Flags::empty(), Flags::BARRIER_BEFORE, Flags::BARRIER_AFTER);
        // Of two writes to one block that are in flight together, a barrier makes the second win.
        let (first, second) = match self.visits.replace(self.visits.get() + 1) % CYCLE {
            8 => join(write(slot, none), write(spare, before)).await,
            40 => join(write(slot, after), write(spare, none)).await,
            72 => (write(slot, Flags::FORCE_ACCESS).await, Ok(())),
            104 => join(write(slot, none), disk.flush()).await,
            _ => (write(slot, none).await, Ok(())),
        };
        self.cells[cell].update(|state| BlockState {
            busy: false,
            ..state
        });
        Ok(first.and(second).about(self.job.device.name())?)
    }

    /// Stamps `slot` with the next generation of `cell`.
    fn next_write(&self, cell: usize, slot: usize) -> Request {
        self.cells[cell].update(|state| BlockState {
            generation: state.generation.checked_add(1).unwrap_or(1),
            ..state
        });
        let (job, length) = (self.job, self.job.settings.block as usize);
        self.stamp(cell).write(&job.buffer, job.slot(slot), length);
        self.count(0);
        job.write(self.block(cell), slot)
    }

    /// Reads `cell` back through `slot`, if it has been written.
    async fn check(&self, cell: usize, slot: usize) -> Result {
        let (job, length) = (self.job, self.job.settings.block as usize);
        job.shell.terminal.check()?;
        let stamp = self.stamp(cell);
        if stamp.generation == 0 {
            return Ok(());
        }
        // Or a read that moved no data could pass on what the slot still holds.
        job.buffer.fill(job.slot(slot), length, 0);
        let read = job
            .device
            .disk()
            .queue(job.read(self.block(cell), slot))
            .await;
        read.about(job.device.name())?;
        let checked = stamp.check(&job.buffer, job.slot(slot), length);
        checked.map_err(|mismatch| Error::Verify(job.device.name().into(), mismatch.into()))?;
        self.count(1);
        Ok(())
    }

    fn block(&self, cell: usize) -> u64 {
        cell as u64 * self.spacing
    }

    fn stamp(&self, cell: usize) -> Stamp {
        Stamp {
            run: self.run,
            offset: self.job.offset(self.block(cell)),
            generation: self.cells[cell].get().generation.into(),
        }
    }

    /// Counts one request, which verified this many blocks.
    fn count(&self, verified: u64) {
        self.meter.count(1);
        self.tally.update(|tally| Tally {
            requests: tally.requests + 1,
            verified: tally.verified + verified,
            ..tally
        });
    }
}
