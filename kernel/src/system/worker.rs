//! The tool's worker, on a stream to dom0.

use alloc::rc::Rc;
use core::pin::pin;
use core::task::{Context, Poll};

use futures_util::future::{Either, select};
use quod_worker::Host;

use super::System;
use crate::{Counters, Result, Stream};

impl System {
    /// Serves the tool until it closes the stream.
    pub(super) async fn work(&self) -> Result {
        let serve = pin!(async {
            let (system, stream) = (self.clone(), self.stream("worker").await?);
            quod_worker::serve(self.storage(), Rc::new(Guest { system, stream })).await;
            Ok(())
        });
        match select(serve, pin!(self.shutdown_requested())).await {
            Either::Left((served, _)) => served,
            Either::Right(_) => Err("the worker was shut down".into()),
        }
    }
}

struct Guest {
    system: System,
    stream: Stream,
}

impl Host for Guest {
    fn poll_read(&self, context: &mut Context<'_>, into: &mut [u8]) -> Poll<usize> {
        let read = self.stream.poll_read(context, into);
        read.map(|count| count.unwrap_or(0))
    }

    fn poll_write(&self, context: &mut Context<'_>, bytes: &[u8]) -> Poll<usize> {
        let written = self.stream.poll_write(context, bytes);
        written.map(|count| count.unwrap_or(0))
    }

    fn counters(&self) -> Counters {
        self.system.counters()
    }
}
