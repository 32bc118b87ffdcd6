//! Tasks and the loop that runs them.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::rc::Rc;
use alloc::sync::Arc;
use alloc::task::Wake;
use core::cell::{Cell, RefCell};
use core::future::poll_fn;
use core::pin::{Pin, pin};
use core::sync::atomic::{AtomicBool, Ordering};
use core::task::{Context, Poll, Waker, ready};
use core::time::Duration;

use slab::Slab;

use crate::poller::{Poller, Pollers};
use crate::signal::{Signal, remember};
use crate::time::{Clock, Instant, Timers};

/// Reading the clock can trap to the hypervisor, so a busy loop reads it only this often.
const TURNS_PER_CLOCK_READ: u32 = 32;

/// The run queue's name for the future given to `block_on`.
const MAIN: usize = usize::MAX;

/// What the host may do after a [`Runtime::turn`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    /// Tasks are ready: deliver pending events and turn again.
    Busy,
    /// Nothing happens before this instant, unless an event arrives.
    Until(Instant),
    /// Nothing happens unless an event arrives.
    Forever,
}

type RunQueue = Arc<spin::Mutex<VecDeque<usize>>>;

/// A task's waker. It holds an index rather than the task, so it may outlive it or change threads.
struct TaskWaker {
    task: usize,
    /// The task is in the run queue, so waking it again takes no lock.
    scheduled: AtomicBool,
    queue: RunQueue,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.scheduled.swap(true, Ordering::AcqRel) {
            self.queue.lock().push_back(self.task);
        }
    }
}

struct Spawned {
    future: Pin<Box<dyn Future<Output = ()>>>,
    /// What `waker` points to.
    state: Arc<TaskWaker>,
    waker: Waker,
}

enum TimeSource {
    Real(Box<dyn Clock>),
    Simulated,
}

struct Inner {
    source: TimeSource,
    recent: Cell<Instant>,
    turns_until_clock_read: Cell<u32>,
    /// A task is taken out while it runs, so that it can spawn others.
    tasks: RefCell<Slab<Option<Spawned>>>,
    queue: RunQueue,
    timers: Timers,
    pollers: Pollers,
    shortages: Cell<u64>,
    shortage: Signal,
}

/// An executor for one CPU, with timers. Clones share it.
///
/// Wakers take a spin lock, so an interrupt handler must not call them: let the interrupt end
/// the halt, and deliver the event from the loop.
#[derive(Clone)]
pub struct Runtime(Rc<Inner>);

impl Runtime {
    /// A runtime that tells the time by `clock`.
    pub fn new(clock: impl Clock + 'static) -> Self {
        let runtime = Self::with_source(TimeSource::Real(Box::new(clock)));
        runtime.now();
        runtime
    }

    /// A runtime for tests, whose time stands still except when [`run`](Self::run) skips to the
    /// next timer.
    pub fn simulated() -> Self {
        Self::with_source(TimeSource::Simulated)
    }

    fn with_source(source: TimeSource) -> Self {
        Self(Rc::new(Inner {
            source,
            recent: Cell::default(),
            turns_until_clock_read: Cell::new(0),
            tasks: RefCell::default(),
            queue: RunQueue::default(),
            timers: Timers::default(),
            pollers: Pollers::default(),
            shortages: Cell::new(0),
            shortage: Signal::new(),
        }))
    }

    /// The time now. It never goes backwards, whatever the clock does.
    pub fn now(&self) -> Instant {
        if let TimeSource::Real(clock) = &self.0.source {
            self.0.recent.set(clock.now().max(self.recent()));
            self.0.turns_until_clock_read.set(TURNS_PER_CLOCK_READ);
        }
        self.recent()
    }

    /// The last reading of the clock, for free. It is renewed after every pause and every few
    /// turns, which is close enough for statistics and long deadlines.
    #[inline]
    pub fn recent(&self) -> Instant {
        self.0.recent.get()
    }

    pub(crate) fn timers(&self) -> &Timers {
        &self.0.timers
    }

    /// Starts a task. It runs to its end whether or not the handle is kept.
    pub fn spawn<T: 'static>(&self, future: impl Future<Output = T> + 'static) -> Task<T> {
        let outcome = Rc::new(RefCell::new(Outcome {
            value: None,
            waker: None,
        }));
        let task = Task(outcome.clone());
        let mut future = Box::pin(future);
        self.spawn_boxed(Box::pin(poll_fn(move |context| {
            let value = ready!(future.as_mut().poll(context));
            let mut outcome = outcome.borrow_mut();
            outcome.value = Some(value);
            if let Some(waker) = outcome.waker.take() {
                waker.wake();
            }
            Poll::Ready(())
        })));
        task
    }

    /// Starts a task that nobody waits for, with less code and memory than [`spawn`](Self::spawn).
    pub fn spawn_boxed(&self, future: Pin<Box<dyn Future<Output = ()>>>) {
        let mut tasks = self.0.tasks.borrow_mut();
        let state = self.task_waker(tasks.vacant_key());
        let waker = Waker::from(state.clone());
        waker.wake_by_ref();
        tasks.insert(Some(Spawned {
            future,
            state,
            waker,
        }));
        // A task is queued at most once, so with this much room waking never allocates.
        let mut queue = self.0.queue.lock();
        let missing = (tasks.len() + 1).saturating_sub(queue.len());
        queue.reserve(missing);
    }

    fn task_waker(&self, task: usize) -> Arc<TaskWaker> {
        Arc::new(TaskWaker {
            task,
            scheduled: AtomicBool::new(false),
            queue: self.0.queue.clone(),
        })
    }

    /// Asks whoever holds memory or grants that it is not using to give them up.
    pub fn report_shortage(&self) {
        self.0.shortages.update(|count| count + 1);
        self.0.shortage.notify();
    }

    /// Waits for the next [`report_shortage`](Self::report_shortage).
    pub async fn shortage(&self) {
        let seen = self.0.shortages.get();
        self.0
            .shortage
            .wait_until(|| self.0.shortages.get() != seen)
            .await;
    }

    /// How many tasks have not yet ended.
    pub fn task_count(&self) -> usize {
        self.0.tasks.borrow().len()
    }

    /// Whether any task, or any poller that was just added, is waiting for its turn.
    pub fn has_ready_tasks(&self) -> bool {
        self.0.pollers.any_added() || !self.0.queue.lock().is_empty()
    }

    /// Polls `poller` at the end of this turn, and of each later one until it declines. Adding one
    /// that is being polled already does no harm.
    pub fn add_poller(&self, poller: Rc<dyn Poller>) {
        self.0.pollers.add(poller);
    }

    /// Whether any device is being polled, and so has work under way.
    pub fn has_pollers(&self) -> bool {
        self.0.pollers.any(|_| true)
    }

    /// The longest that any polled device has now owed answers and given none.
    pub fn longest_stall(&self) -> Duration {
        let since = self.0.pollers.earliest(|poller| poller.silent_since());
        since.map_or(Duration::ZERO, |since| self.recent() - since)
    }

    /// Drops every task where it stands, as a power cut would. Tasks keep their runtime alive, so
    /// a host that makes many runtimes calls this to free each one.
    pub fn cancel_all(&self) {
        loop {
            self.0.pollers.clear();
            let mut tasks = self.0.tasks.borrow_mut();
            let mut cancelled = alloc::vec::Vec::new();
            // The running task, if any, is not in its entry and must find that entry again.
            tasks.retain(|_, task| task.take().map(|task| cancelled.push(task)).is_none());
            drop(tasks);
            if cancelled.is_empty() {
                return;
            }
        }
    }

    /// Fires due timers, and polls each ready task and each poller once. For a kernel with a loop
    /// of its own.
    pub fn turn(&self) -> Pause {
        match self.turn_unarmed() {
            Pause::Busy => Pause::Busy,
            _ if self.arm_pollers() => Pause::Busy,
            pause => pause,
        }
    }

    /// [`turn`](Self::turn) for a kernel that spins for a moment before it halts. Polled devices
    /// send no event yet, so it must watch [`pollers_have_work`](Self::pollers_have_work) while it
    /// spins, and call [`arm_pollers`](Self::arm_pollers) before it halts.
    pub fn turn_unarmed(&self) -> Pause {
        match self.0.turns_until_clock_read.get().checked_sub(1) {
            Some(left) => self.0.turns_until_clock_read.set(left),
            None => _ = self.now(),
        }
        self.0.timers.fire(self.recent());
        let ready = self.0.queue.lock().len();
        for _ in 0..ready {
            let Some(task) = self.0.queue.lock().pop_front() else {
                break;
            };
            self.poll_task(task);
        }
        let tasks_ready = !self.0.queue.lock().is_empty();
        self.0.pollers.poll(tasks_ready);
        if tasks_ready || self.has_ready_tasks() {
            return Pause::Busy;
        }
        self.0.turns_until_clock_read.set(0);
        let deadlines = [
            self.0.timers.next_deadline(),
            self.0.pollers.earliest(|poller| poller.deadline()),
        ];
        (deadlines.into_iter().flatten().min()).map_or(Pause::Forever, Pause::Until)
    }

    /// Whether a polled device has work for the next turn.
    pub fn pollers_have_work(&self) -> bool {
        self.0.pollers.any(|poller| poller.has_work())
    }

    /// Has every polled device ask for an event. Returns true if one has work already: then turn
    /// again, and do not halt.
    #[must_use = "halting after `true` loses a wake-up"]
    pub fn arm_pollers(&self) -> bool {
        self.0.pollers.any(|poller| poller.arm())
    }

    fn poll_task(&self, index: usize) {
        let task = self
            .0
            .tasks
            .borrow_mut()
            .get_mut(index)
            .and_then(Option::take);
        let Some(mut task) = task else { return };
        task.state.scheduled.store(false, Ordering::Release);
        match task
            .future
            .as_mut()
            .poll(&mut Context::from_waker(&task.waker))
        {
            Poll::Pending => self.0.tasks.borrow_mut()[index] = Some(task),
            Poll::Ready(()) => {
                // Wakers that outlive the task must not queue the next one to get its index.
                task.state.scheduled.store(true, Ordering::Release);
                self.0.tasks.borrow_mut().remove(index);
            }
        }
    }

    /// Runs tasks until `future` ends. Between turns it calls `pause`, which delivers events and
    /// may halt for as long as its argument allows.
    pub fn block_on<F: Future>(&self, future: F, mut pause: impl FnMut(Pause)) -> F::Output {
        let mut future = pin!(future);
        let state = self.task_waker(MAIN);
        let waker = Waker::from(state.clone());
        waker.wake_by_ref();
        loop {
            if state.scheduled.swap(false, Ordering::AcqRel)
                && let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker))
            {
                return output;
            }
            let next = self.turn();
            pause(if state.scheduled.load(Ordering::Acquire) {
                Pause::Busy
            } else {
                next
            });
        }
    }

    /// [`block_on`](Self::block_on) where no event comes from outside, as in tests. Simulated time
    /// skips to the next timer; a real clock is polled.
    ///
    /// # Panics
    /// If every task waits and no timer is set, since nothing could ever end the wait.
    pub fn run<F: Future>(&self, future: F) -> F::Output {
        self.block_on(future, |pause| match (pause, &self.0.source) {
            (Pause::Forever, _) => panic!("deadlock: every task waits and no timer is set"),
            (Pause::Until(due), TimeSource::Simulated) => self.0.recent.set(due.max(self.recent())),
            _ => {}
        })
    }
}

struct Outcome<T> {
    value: Option<T>,
    waker: Option<Waker>,
}

/// A spawned task's result. Dropping it leaves the task running.
pub struct Task<T>(Rc<RefCell<Outcome<T>>>);

impl<T> Future for Task<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let mut outcome = self.0.borrow_mut();
        if let Some(value) = outcome.value.take() {
            return Poll::Ready(value);
        }
        remember(&mut outcome.waker, context.waker());
        Poll::Pending
    }
}

/// Lets every other ready task run first.
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(|context| {
        if core::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
