//! The task that owns a mount, and the queue of jobs that leads to it.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::rc::Rc;
use core::cell::{Cell, RefCell};
use core::time::Duration;

use quod_block::Disk;
use quod_block::runtime::{Runtime, Signal};

use crate::cache::Cache;
use crate::stack::{self, Waiter};
use crate::volume::Volume;
use crate::{Kind, Options, ReadOnly, Result, reply};

/// How long a change may wait for a sync that nobody asks for.
const SYNC_DELAY: Duration = Duration::from_secs(5);

type Job = Box<dyn FnOnce(&mut Volume)>;

#[derive(Default)]
struct Queue {
    jobs: RefCell<VecDeque<Job>>,
    /// No more jobs are taken: either end has gone.
    closed: Cell<bool>,
    changed: Signal,
}

/// The callers' end of the queue. Dropping it unmounts.
pub(crate) struct Client(Rc<Queue>);

impl Client {
    /// Mounts `disk` in a new task.
    pub async fn mount(disk: &Disk, options: &Options) -> Result<(Self, Kind, Option<ReadOnly>)> {
        let client = Self(Rc::default());
        let (reply, mounted) = reply::channel();
        let (own, settings, queue) = (disk.clone(), options.clone(), client.0.clone());
        stack::spawn(disk.runtime(), options, move |waiter| {
            let runtime = own.runtime().clone();
            let cache = Cache::new(own, waiter, settings.cache_bytes);
            match Volume::mount(&cache, &settings) {
                Ok((mut volume, kind)) => {
                    reply.send(Ok((kind, volume.read_only())));
                    serve(&mut volume, &queue, waiter, &runtime);
                }
                Err(error) => {
                    cache.settle();
                    reply.send(Err(error));
                }
            }
        })?;
        let (kind, read_only) = mounted.await?;
        Ok((client, kind, read_only))
    }

    /// Queues `job` at once. It runs whether or not anybody waits for its result.
    pub fn call<T: 'static, F>(&self, job: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        F: FnOnce(&mut Volume) -> Result<T> + 'static,
    {
        let (reply, answer) = reply::channel();
        self.post(Box::new(move |volume| {
            let result = volume.check_health().and_then(|()| job(volume));
            reply.send(result.map_err(|error| volume.explain(error)));
        }));
        answer
    }

    /// Queues `job`, to run even if the volume has failed. After an unmount it is dropped.
    pub fn post(&self, job: Job) {
        if !self.0.closed.get() {
            self.0.jobs.borrow_mut().push_back(job);
            self.0.changed.notify();
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.0.closed.set(true);
        self.0.changed.notify();
    }
}

fn serve(volume: &mut Volume, queue: &Queue, waiter: &Waiter, runtime: &Runtime) {
    let mut sync_at = None;
    while volume.is_mounted() {
        sync_at = volume
            .has_changes()
            .then(|| sync_at.unwrap_or_else(|| runtime.now() + SYNC_DELAY));
        let next = queue.changed.wait_for(|| {
            let job = queue.jobs.borrow_mut().pop_front();
            (job.is_some() || queue.closed.get()).then_some(job)
        });
        let next = match sync_at {
            Some(deadline) if deadline <= runtime.recent() => None,
            Some(deadline) => waiter
                .wait(runtime.timeout(deadline - runtime.recent(), next))
                .ok(),
            None => Some(waiter.wait(next)),
        };
        let unattended = match next {
            Some(Some(job)) => {
                job(volume);
                Ok(())
            }
            Some(None) => volume.unmount(),
            None => volume.sync(),
        };
        if let Err(error) = unattended {
            log::error!("filesystem: {}", volume.explain(error));
        }
        volume.finish_job();
    }
    queue.closed.set(true);
    drop(queue.jobs.take());
}
