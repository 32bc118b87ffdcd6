//! The shell, with the tool as its console.

use alloc::{collections::VecDeque, rc::Rc};
use core::{
    cell::{Cell, RefCell},
    future::poll_fn,
    pin::pin,
    task::{Context, Poll, Waker},
    time::Duration,
};

use quod_runtime::{Counters, Runtime};
use quod_shell::{Exit, Machine, Shell};

use crate::{
    error::{Error, Result},
    host::Host,
    protocol::{Commands, MAX_PAYLOAD, Outbox, Reply, Request},
    worker::Worker,
};

/// Keys beyond this, which the shell has not taken yet, are dropped, as a terminal drops them.
const MAX_TYPE_AHEAD: usize = 1 << 20;

struct Console {
    host: Rc<dyn Host>,
    runtime: Runtime,
    printed: RefCell<Outbox>,
    typed: RefCell<VecDeque<u8>>,
    reader: Cell<Option<Waker>>,
}

enum Event {
    Received(Result<Request>),
    Printed,
    Ended(Exit),
}

impl Worker {
    pub async fn shell(&mut self, commands: &Commands) -> Result<Reply> {
        self.activity.in_shell.set(true);
        let exit = self.attend(commands).await;
        self.activity.in_shell.set(false);
        let success = exit? != Exit::Failure;
        Ok(Reply::Exited { success })
    }

    /// Runs the shell, and passes its keys and its output. The shell prints without waiting, so it
    /// is not polled while its output goes out. That is what bounds the output that is held.
    async fn attend(&mut self, commands: &Commands) -> Result<Exit> {
        let console = Rc::new(Console {
            host: self.link.sender.host.clone(),
            runtime: self.storage.runtime().clone(),
            printed: RefCell::default(),
            typed: RefCell::default(),
            reader: Cell::default(),
        });
        let shell = Shell::new(self.storage.clone(), console.clone());
        let mut run = pin!(async {
            shell.run(Some("cd /"), None).await;
            match commands {
                Commands::Given(lines) => shell.run(Some(lines), None).await,
                Commands::Script(script) => shell.run(None, Some(script)).await,
                Commands::Typed => shell.run(None, None).await,
            }
        });
        // After a failure the shell is stopped, and still has to end in good order.
        let mut outcome = Ok(());
        loop {
            let event = poll_fn(|context| {
                if outcome.is_ok()
                    && let Poll::Ready(request) = self.link.poll_receive(context)
                {
                    return Poll::Ready(Event::Received(request));
                }
                match run.as_mut().poll(context) {
                    Poll::Ready(exit) => Poll::Ready(Event::Ended(exit)),
                    Poll::Pending if console.printed.borrow().unsent().is_empty() => Poll::Pending,
                    Poll::Pending => Poll::Ready(Event::Printed),
                }
            });
            let event = event.await;
            outcome = outcome.and(self.link.sender.flush(&mut console.printed.take()).await);
            match event {
                Event::Ended(exit) => return outcome.map(|()| exit),
                Event::Printed => {}
                Event::Received(Ok(Request::Keys)) => console.type_keys(self.link.inbox.payload()),
                Event::Received(Ok(Request::Stop)) => outcome = Err(Error::Stopped),
                Event::Received(Ok(_)) => outcome = Err(Error::OutOfTurn),
                Event::Received(Err(error)) => outcome = Err(error),
            }
            if outcome.is_err() {
                shell.stopper().stop();
            }
        }
    }
}

impl Console {
    fn type_keys(&self, keys: &[u8]) {
        if self.typed.borrow().len() < MAX_TYPE_AHEAD {
            self.typed.borrow_mut().extend(keys);
        }
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }
}

impl Machine for Console {
    fn write(&self, bytes: &[u8]) {
        for piece in bytes.chunks(MAX_PAYLOAD) {
            let pushed = self.printed.borrow_mut().push(&Reply::Output, piece);
            debug_assert!(pushed.is_ok(), "each piece fits a frame");
        }
    }

    fn poll_read(&self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<usize> {
        let mut typed = self.typed.borrow_mut();
        let count = typed.len().min(buffer.len());
        if count == 0 {
            self.reader.set(Some(context.waker().clone()));
            return Poll::Pending;
        }
        for (slot, key) in buffer.iter_mut().zip(typed.drain(..count)) {
            *slot = key;
        }
        Poll::Ready(count)
    }

    fn counters(&self) -> Counters {
        self.host.counters()
    }

    fn uptime(&self) -> Duration {
        Duration::from_nanos(self.runtime.now().as_nanos())
    }
}
