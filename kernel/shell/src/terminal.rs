//! The console as commands see it: output, type-ahead, and interruption.

use alloc::{boxed::Box, collections::VecDeque, rc::Rc};
use core::{
    cell::{Cell, RefCell},
    future::poll_fn,
    pin::pin,
    task::Poll,
};

use futures_util::future::select;
use quod_runtime::{Boxed, Runtime, Signal};

use crate::{
    error::{Error, Result},
    machine::Machine,
};

const CTRL_C: u8 = 3;
/// Beyond this, input is left in the console until there is room.
const MAX_TYPE_AHEAD: usize = 64 * 1024;

pub struct Terminal {
    machine: Rc<dyn Machine>,
    typed: RefCell<VecDeque<u8>>,
    /// How many bytes of `typed` are Ctrl-C.
    cancels: Cell<usize>,
    listening: Cell<bool>,
    stopped: Cell<bool>,
    /// Notified when any of the above changes.
    changed: Signal,
    /// The task that reads input is running.
    has_listener: Cell<bool>,
    interactive: Cell<bool>,
    mid_line: Cell<bool>,
}

/// Console input is read for as long as this lives.
pub struct Listening<'a>(&'a Terminal);

impl Drop for Listening<'_> {
    fn drop(&mut self) {
        self.0.stop_listening();
    }
}

impl Terminal {
    pub fn new(machine: Rc<dyn Machine>) -> Self {
        Self {
            machine,
            typed: RefCell::default(),
            cancels: Cell::new(0),
            listening: Cell::new(false),
            stopped: Cell::new(false),
            changed: Signal::new(),
            has_listener: Cell::new(false),
            interactive: Cell::new(false),
            mid_line: Cell::new(false),
        }
    }

    pub fn write(&self, text: &str) {
        if !text.is_empty() {
            self.machine.write(text.as_bytes());
            self.mid_line.set(!text.ends_with(['\n', '\r']));
        }
    }

    /// Ends a line that was left open.
    pub fn start_line(&self) {
        if self.mid_line.get() {
            self.write("\n");
        }
    }

    pub fn set_interactive(&self) {
        self.interactive.set(true);
    }

    /// Whether somebody is watching, as opposed to a log.
    pub fn is_interactive(&self) -> bool {
        self.interactive.get()
    }

    /// Reads input on a task of its own, so that a busy command pays nothing to watch for Ctrl-C.
    pub fn listen(self: &Rc<Self>, runtime: &Runtime) -> Listening<'_> {
        self.listening.set(true);
        // The last run's task may not have had a turn in which to end. It then goes on.
        if !self.has_listener.replace(true) {
            let this = self.clone();
            runtime.spawn_boxed(Box::pin(async move {
                let dismissed = this.changed.wait_until(|| !this.listening.get());
                select(pin!(dismissed), pin!(this.receive())).await;
                this.has_listener.set(false);
            }));
        }
        Listening(self)
    }

    async fn receive(&self) {
        let mut buffer = [0; 256];
        loop {
            let has_room = || self.typed.borrow().len() < MAX_TYPE_AHEAD;
            self.changed.wait_until(has_room).await;
            let count = poll_fn(|context| self.machine.poll_read(context, &mut buffer)).await;
            if count == 0 {
                return self.stop_listening();
            }
            let bytes = &buffer[..count];
            let cancels = bytes.iter().filter(|&&byte| byte == CTRL_C).count();
            self.cancels.update(|earlier| earlier + cancels);
            self.typed.borrow_mut().extend(bytes);
            self.changed.notify();
        }
    }

    fn stop_listening(&self) {
        self.listening.set(false);
        self.changed.notify();
    }

    pub fn has_input(&self) -> bool {
        !self.typed.borrow().is_empty()
    }

    /// The next byte typed, or `None` once there will be no more.
    pub async fn read(&self) -> Option<u8> {
        let known = || self.stopped.get() || self.has_input() || !self.listening.get();
        self.changed.wait_until(known).await;
        if self.stopped.get() { None } else { self.pop() }
    }

    fn pop(&self) -> Option<u8> {
        let byte = self.typed.borrow_mut().pop_front()?;
        self.cancels
            .update(|cancels| cancels - usize::from(byte == CTRL_C));
        self.changed.notify();
        Some(byte)
    }

    pub fn stop(&self) {
        self.stopped.set(true);
        self.changed.notify();
    }

    /// Fails if the running command should give up.
    pub fn check(&self) -> Result {
        if self.stopped.get() {
            Err(Error::Stopped)
        } else if self.cancels.get() > 0 {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    }

    /// Runs `work`, but drops it if the command should give up.
    pub fn interruptible<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> impl Future<Output = Result<T>> {
        let (mut work, mut interrupt) = (Box::pin(work), self.interrupt());
        poll_fn(move |context| match work.as_mut().poll(context) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => interrupt.as_mut().poll(context).map(Err),
        })
    }

    #[inline(never)]
    fn interrupt(&self) -> Boxed<'_, Error> {
        Box::pin(self.changed.wait_for(|| self.check().err()))
    }

    /// Drops any Ctrl-C and, as a Unix terminal does, whatever was typed ahead of it.
    pub fn forget_interrupt(&self) {
        while self.cancels.get() > 0 {
            self.pop();
        }
    }
}
