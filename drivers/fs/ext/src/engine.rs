//! Runs [steps](crate::step), and does the waiting for them.

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::cell::{Cell, RefCell};
use core::ops::Range;
use core::time::Duration;

use quod_block::Access;
use quod_block::runtime::{Boxed, Permit, Semaphore, Signal, yield_now};

use crate::arithmetic::Exact;
use crate::commit::{self, Goal};
use crate::device::{Device, Direction};
use crate::format::geometry::Run;
use crate::state::{State, Work};
use crate::step::{Cause, Need, Step, Stop};
use crate::{Error, Ino, Result, locating};

/// A thin disk is asked for room in aligned pieces of this size, which saves asking for each block.
const ROOM_BYTES: usize = 64 << 10;

pub struct Engine {
    pub device: Rc<Device>,
    pub state: RefCell<State>,
    clock: Rc<dyn Fn() -> Duration>,
    /// A lock that is held through all the attempts of a step that changes something or loads
    /// blocks. So the filesystem is the same at each attempt, and nobody evicts what the step has
    /// loaded.
    turn: Semaphore,
    /// Whether a commit is running. It goes on if its caller is dropped, which releases `turn`, so
    /// that lock alone would not keep changes out.
    is_committing: Cell<bool>,
    committed: Signal,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Inspect,
    Change,
}

impl Engine {
    pub fn new(state: State, clock: Rc<dyn Fn() -> Duration>) -> Rc<Self> {
        Rc::new(Self {
            device: state.device.clone(),
            state: RefCell::new(state),
            clock,
            turn: Semaphore::new(1),
            is_committing: Cell::new(false),
            committed: Signal::new(),
        })
    }

    /// Runs a step that changes nothing. If all that it needs is in memory, it waits for nobody.
    pub fn inspect<T>(
        self: &Rc<Self>,
        step: impl FnMut(&mut State) -> Step<T>,
    ) -> impl Future<Output = Result<T>> {
        self.run(Mode::Inspect, step)
    }

    /// Runs a step that changes the filesystem. Nothing else runs between its acceptance and the
    /// return, so the caller can still do what must not be undone, such as starting a write.
    pub fn change<T>(
        self: &Rc<Self>,
        step: impl FnMut(&mut State) -> Step<T>,
    ) -> impl Future<Output = Result<T>> {
        self.run(Mode::Change, step)
    }

    /// See [`Driver::locate`](quod_fs_driver::Driver::locate).
    pub fn locate(&self, file: Ino, range: Range<u64>, access: Access) -> Option<u64> {
        // A commit that has begun may be past its flush.
        if access == Access::Write && self.is_committing.get() {
            return None;
        }
        let mut place = None;
        let mut step = |state: &mut State| {
            locating::place_of(state, file, &range, access).map(|found| place = found)
        };
        // Whatever stops the step is left for an ordinary call to wait for, or to report.
        self.state.borrow_mut().inspect(&mut step).ok()?;
        place
    }

    async fn run<T>(
        self: &Rc<Self>,
        mode: Mode,
        mut step: impl FnMut(&mut State) -> Step<T>,
    ) -> Result<T> {
        let mut value = None;
        let mut work = |state: &mut State| step(state).map(|result| value = Some(result));
        self.drive(mode, &mut work).await?;
        value.ok_or(Error::Unmounted)
    }

    async fn drive(self: &Rc<Self>, mode: Mode, work: Work<'_>) -> Result {
        let (mut turn, mut has_relieved) = (None, false);
        let mut needs_turn = mode == Mode::Change;
        loop {
            if needs_turn && turn.is_none() {
                turn = Some(self.take_turn().await);
            }
            let outcome = match self.attempt(mode, work) {
                Ok(()) => return Ok(()),
                Err(Cause::Failed(error)) => Err(error),
                Err(Cause::Needs(Need::Blocks(_))) if turn.is_none() => {
                    needs_turn = true;
                    continue;
                }
                Err(Cause::Needs(need)) => self.meet(need).await,
            };
            match outcome {
                Ok(()) => {}
                Err(error) if is_shortage(&error) && !has_relieved => {
                    // A checkpoint may help: the running transaction ties up memory, room in the
                    // log and freed blocks.
                    (needs_turn, has_relieved) = (true, turn.is_some());
                    if has_relieved {
                        self.relieve(&error).await?;
                    }
                }
                Err(error) => return Err(error),
            }
        }
    }

    #[inline(never)]
    fn attempt(&self, mode: Mode, work: Work) -> Result<(), Cause> {
        let now = (mode == Mode::Change).then(|| (self.clock)().into());
        let state = &mut *self.state.borrow_mut();
        let outcome = match now {
            Some(now) => state.change(now, work),
            None => state.inspect(work),
        };
        if outcome.as_ref().is_err_and(Stop::is_damage) {
            state.note_damage("it was found to be damaged");
        }
        outcome.map_err(|stop| *stop.0)
    }

    async fn take_turn(&self) -> Permit<'_> {
        let turn = self.turn.acquire(1).await;
        self.committed
            .wait_until(|| !self.is_committing.get())
            .await;
        turn
    }

    #[inline(never)]
    fn meet<'a>(self: &'a Rc<Self>, need: Need) -> Boxed<'a, Result> {
        Box::pin(async move {
            match need {
                Need::Blocks(mut run) => loop {
                    match self.load(run).await {
                        // A bad sector among the blocks that were read ahead must not fail the step.
                        Err(Error::Disk(_)) if run.count > 1 => run.count = 1,
                        outcome => break outcome,
                    }
                },
                Need::Room(run) => self.reserve(run).await,
                Need::Data => {
                    self.device.data.progress().await;
                    Ok(())
                }
                Need::Commit => self.commit_in_turn(Goal::Commit).await,
                Need::Retry => {
                    yield_now().await;
                    Ok(())
                }
            }
        })
    }

    async fn load(&self, wanted: Run) -> Result {
        let (device, size) = (&self.device, self.device.block_size);
        let count = {
            let cache = &mut self.state.borrow_mut().volume.cache;
            let count = (cache.missing(wanted).count as usize).min(cache.capacity / 4);
            cache.make_room(count);
            count
        };
        let buffer = device
            .disk
            .pool()
            .take_up_to(size.times(count), size)
            .await?;
        let run = Run::new(wanted.start, buffer.size().over(size) as u64);
        device
            .wait(&device.start(Direction::Read, run, &buffer, 0))
            .await?;
        let cache = &mut self.state.borrow_mut().volume.cache;
        for number in run.start..run.end() {
            let at = device.bytes(number.minus(run.start));
            match cache.load(number, &mut |bytes| buffer.read(at, bytes)) {
                Err(error) if number == run.start => return Err(error),
                Err(_) => break,
                Ok(()) => {}
            }
        }
        Ok(())
    }

    async fn reserve(&self, mut run: Run) -> Result {
        let unit = ROOM_BYTES.over(self.device.block_size) as u64;
        let start = run.start.minus(run.start.modulo(unit));
        let end =
            (run.end().over_up(unit).times(unit)).min(self.state.borrow().volume.geometry.blocks);
        let wider = Run::new(start, end.minus(start));
        match self.device.reserve(wider).await {
            Ok(()) => run = wider,
            Err(_) => self.device.reserve(run).await?,
        }
        self.state.borrow_mut().room.record(run);
        Ok(())
    }

    #[inline(never)]
    fn relieve<'a>(self: &'a Rc<Self>, shortage: &'a Error) -> Boxed<'a, Result> {
        Box::pin(async move {
            self.commit_in_turn(Goal::Checkpoint).await?;
            if let Error::OutOfMemory { .. } = shortage {
                self.state.borrow_mut().shrink();
                self.device.disk.pool().shrink();
            }
            Ok(())
        })
    }

    /// Reaches `goal`, after the changes that were asked for earlier.
    pub async fn commit(self: &Rc<Self>, goal: Goal) -> Result {
        let _turn = self.take_turn().await;
        let was_unmounted = self.state.borrow().is_unmounted;
        if was_unmounted {
            return Err(Error::Unmounted);
        }
        self.state.borrow_mut().is_unmounted = goal == Goal::Unmount;
        self.commit_in_turn(goal).await
    }

    async fn commit_in_turn(self: &Rc<Self>, goal: Goal) -> Result {
        self.start_commit(goal);
        self.committed
            .wait_until(|| !self.is_committing.get())
            .await;
        self.device.check()
    }

    /// Starts the commit on a task of its own. It is never inlined, so that the commit's code is
    /// compiled once and not into each caller.
    #[inline(never)]
    fn start_commit(self: &Rc<Self>, goal: Goal) {
        self.is_committing.set(true);
        let engine = self.clone();
        self.device.disk.runtime().spawn_boxed(Box::pin(async move {
            if let Err(error) = commit::run(&engine.state, goal).await {
                engine.device.fail(quod_block::Error::driver(error));
            }
            if goal == Goal::Unmount {
                // Transfers may still be under way, and the caller may be about to close the disk.
                _ = engine.device.settle().await;
                engine.device.data.close().await;
                engine.state.borrow_mut().release_memory();
            }
            engine.is_committing.set(false);
            engine.committed.notify();
        }));
    }
}

/// Whether a checkpoint might make the error go away.
fn is_shortage(error: &Error) -> bool {
    matches!(
        error,
        Error::NoSpace | Error::OutOfMemory { .. } | Error::Disk(quod_block::Error::NoRoom)
    )
}
