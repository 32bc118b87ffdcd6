//! A device that holds every call until the test answers it.

use std::cell::RefCell;
use std::rc::Rc;

use quod_block::runtime::{Runtime, Signal};
use quod_block::{Buffer, Disk, Driver, Error, Extent, Info, Pool, Result, Transfer};

#[derive(Debug, thiserror::Error)]
#[error("the test failed this call")]
pub struct Injected;

pub fn is_injected(result: &Result) -> bool {
    matches!(result, Err(error) if error.cause::<Injected>().is_some())
}

struct ManualDriver {
    info: Info,
    pool: Pool,
    held: RefCell<Vec<String>>,
    answers: RefCell<Vec<(String, Result)>>,
    answered: Signal,
}

impl ManualDriver {
    async fn hold(&self, call: String) -> Result {
        self.held.borrow_mut().push(call.clone());
        let answer = || {
            let mut answers = self.answers.borrow_mut();
            let position = answers.iter().position(|(name, _)| *name == call)?;
            Some(answers.remove(position).1)
        };
        self.answered.wait_for(answer).await
    }

    async fn transfer(&self, verb: &str, transfer: Transfer) -> Result {
        let forced = if transfer.force_access { " forced" } else { "" };
        self.hold(name(verb, transfer.extent) + forced).await
    }
}

fn name(verb: &str, extent: Extent) -> String {
    format!("{verb} {}+{}", extent.start.0, extent.blocks)
}

impl Driver for ManualDriver {
    fn info(&self) -> Info {
        self.info
    }

    fn pool(&self) -> Pool {
        self.pool.clone()
    }

    async fn read(&self, transfer: Transfer) -> Result {
        self.transfer("read", transfer).await
    }

    async fn write(&self, transfer: Transfer) -> Result {
        self.transfer("write", transfer).await
    }

    async fn flush(&self) -> Result {
        self.hold("flush".into()).await
    }

    async fn trim(&self, extent: Extent, _secure: bool) -> Result {
        self.hold(name("trim", extent)).await
    }
}

/// A disk of 4096 blocks that moves 8 at a time. Calls have names such as `write 8+4`.
pub struct Manual {
    pub runtime: Runtime,
    pub disk: Disk,
    pub buffer: Buffer,
    device: Rc<ManualDriver>,
}

impl Manual {
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn with(adjust: impl FnOnce(&mut Info)) -> Self {
        let runtime = Runtime::simulated();
        let mut info = Info::new(512, 4096);
        info.max_transfer = Some(4096);
        adjust(&mut info);
        let device = Rc::new(ManualDriver {
            info,
            pool: Pool::new(&runtime),
            held: RefCell::default(),
            answers: RefCell::default(),
            answered: Signal::new(),
        });
        let disk = Disk::new(&runtime, device.clone());
        let buffer = runtime.run(disk.buffer(2 << 20)).unwrap();
        Self {
            runtime,
            disk,
            buffer,
            device,
        }
    }

    /// The calls that are with the device once nothing more can happen, oldest first.
    pub fn held(&self) -> Vec<String> {
        while self.runtime.has_ready_tasks() {
            self.runtime.turn();
        }
        self.device.held.borrow().clone()
    }

    #[track_caller]
    pub fn complete(&self, call: &str) {
        self.answer(call, Ok(()));
    }

    #[track_caller]
    pub fn fail(&self, call: &str) {
        self.answer(call, Err(Error::driver(Injected)));
    }

    #[track_caller]
    fn answer(&self, call: &str, result: Result) {
        let held = self.held();
        let Some(position) = held.iter().position(|name| name == call) else {
            panic!("the device has {held:?}, not {call:?}");
        };
        self.device.held.borrow_mut().remove(position);
        self.device.answers.borrow_mut().push((call.into(), result));
        self.device.answered.notify();
        self.held();
    }
}

impl Drop for Manual {
    fn drop(&mut self) {
        self.runtime.cancel_all();
    }
}
