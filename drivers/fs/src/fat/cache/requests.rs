//! The requests that a mount has in flight. They belong to the mount and not to a caller, so a
//! dropped future neither loses an error nor leaves a write unaccounted for.

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::cell::{Cell, RefCell};

use quod_block::runtime::Signal;
use quod_block::{Disk, Request};

use crate::error::{Error, Result};

/// The state of the requests for one range of the disk.
#[derive(Default)]
pub struct Io {
    pending: Cell<usize>,
    read_error: Cell<Option<quod_block::Error>>,
}

impl Io {
    pub fn is_busy(&self) -> bool {
        self.pending.get() > 0
    }

    pub fn take_read_error(&self) -> Option<quod_block::Error> {
        self.read_error.take()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// If it fails, only its reader need know.
    Read,
    /// A write or flush. If it fails, the mount has lost changes.
    Write,
}

pub struct Requests {
    pub disk: Disk,
    /// Notified whenever a request completes.
    pub completed: Signal,
    /// How many are in flight, by [`Effect`].
    pending: [Cell<usize>; 2],
    /// The first write or flush that failed. Nothing is written after it.
    failure: RefCell<Option<quod_block::Error>>,
}

impl Requests {
    pub fn new(disk: Disk) -> Self {
        Self {
            disk,
            completed: Signal::new(),
            pending: Default::default(),
            failure: RefCell::new(None),
        }
    }

    pub fn start(self: &Rc<Self>, request: Request, effect: Effect, io: &Rc<Io>) {
        if effect == Effect::Write && self.failure.borrow().is_some() {
            return;
        }
        let (this, io, completion) = (self.clone(), io.clone(), self.disk.queue(request));
        io.pending.update(|count| count + 1);
        self.pending[effect as usize].update(|count| count + 1);
        self.disk.runtime().spawn_boxed(Box::pin(async move {
            match (completion.await, effect) {
                (Ok(()), _) => {}
                (Err(error), Effect::Read) => io.read_error.set(Some(error)),
                (Err(error), Effect::Write) => this.fail(error),
            }
            io.pending.update(|count| count - 1);
            this.pending[effect as usize].update(|count| count - 1);
            this.completed.notify();
        }));
    }

    pub fn has_pending(&self, effect: Effect) -> bool {
        self.pending[effect as usize].get() > 0
    }

    pub fn is_idle(&self) -> bool {
        !self.has_pending(Effect::Read) && !self.has_pending(Effect::Write)
    }

    pub fn fail(&self, error: quod_block::Error) {
        self.failure.borrow_mut().get_or_insert(error);
    }

    /// Fails for ever once a write or a flush has failed.
    pub fn check_health(&self) -> Result {
        match &*self.failure.borrow() {
            None => Ok(()),
            Some(error) => Err(Error::WriteFailed(error.clone())),
        }
    }
}
