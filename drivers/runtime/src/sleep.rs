//! Waiting for a time, and for no longer than a time.

use core::pin::{Pin, pin};
use core::task::{Context, Poll};
use core::time::Duration;

use crate::executor::Runtime;
use crate::time::{Instant, TimedOut};

/// Completes at a deadline. Dropping it cancels the timer.
#[must_use = "a sleep does nothing until it is awaited"]
pub struct Sleep {
    runtime: Runtime,
    deadline: Instant,
    key: Option<usize>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let Self {
            runtime,
            deadline,
            key,
        } = self.get_mut();
        if runtime.recent() >= *deadline {
            return Poll::Ready(());
        }
        runtime.timers().set(key, *deadline, context.waker());
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.runtime.timers().cancel(key);
        }
    }
}

impl Runtime {
    /// Waits for `span`, counted from this call.
    pub fn sleep(&self, span: Duration) -> Sleep {
        self.sleep_until(self.now() + span)
    }

    /// Waits until `deadline`.
    pub fn sleep_until(&self, deadline: Instant) -> Sleep {
        Sleep {
            runtime: self.clone(),
            deadline,
            key: None,
        }
    }

    /// Runs `future` for at most `limit`, counted from when it first has to wait, then drops it.
    pub async fn timeout<F: Future>(
        &self,
        limit: Duration,
        future: F,
    ) -> Result<F::Output, TimedOut> {
        let mut future = pin!(future);
        let mut alarm = None;
        core::future::poll_fn(|context| {
            if let Poll::Ready(output) = future.as_mut().poll(context) {
                return Poll::Ready(Ok(output));
            }
            (self.poll_alarm(&mut alarm, limit, context)).map(|()| Err(TimedOut))
        })
        .await
    }

    // Not generic, so that all timeouts share it.
    #[inline(never)]
    fn poll_alarm(
        &self,
        alarm: &mut Option<Sleep>,
        limit: Duration,
        context: &mut Context<'_>,
    ) -> Poll<()> {
        Pin::new(alarm.get_or_insert_with(|| self.sleep(limit))).poll(context)
    }
}
