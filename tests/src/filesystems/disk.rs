//! A disk in a file, as slow as a backend, that fails on request.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use quod_block::runtime::Runtime;
use quod_block::{DeviceFlags, Disk, Driver, Error, Info, Pool, Result, Transfer};

/// How long a request takes at first. Any number of them can run at once.
pub const ROUND_TRIP: Duration = Duration::from_millis(1);

/// A request, with the bytes that it covers.
#[derive(Clone, Debug)]
pub enum Access {
    /// A read.
    Read(Range<u64>),
    /// A write.
    Write(Range<u64>),
    /// A flush.
    Flush,
}

type Rule = Box<dyn FnMut(&Access) -> bool>;

/// The driver of a disk in a file.
pub struct FileDisk {
    runtime: Runtime,
    file: File,
    info: Cell<Info>,
    pool: Pool,
    fails: RefCell<Rule>,
    /// How long a request takes.
    pub delay: Cell<Duration>,
    /// The most pages that the pool had during any request.
    pub most_pages: Cell<usize>,
}

impl FileDisk {
    /// Opens `path` as a disk with sectors of `block_size`.
    pub fn open(runtime: &Runtime, path: &Path, block_size: u32) -> (Disk, Rc<Self>) {
        let file = File::options().read(true).write(true).open(path).unwrap();
        let blocks = file.metadata().unwrap().len() / u64::from(block_size);
        let driver = Rc::new(Self {
            runtime: runtime.clone(),
            file,
            info: Cell::new(Info::new(block_size, blocks)),
            pool: Pool::new(runtime),
            fails: RefCell::new(Box::new(|_| false)),
            delay: Cell::new(ROUND_TRIP),
            most_pages: Cell::new(0),
        });
        (Disk::new(runtime, driver.clone()), driver)
    }

    /// From now on, fails each request for which `rule` holds, with "injected fault".
    pub fn fail_when(&self, rule: impl FnMut(&Access) -> bool + 'static) {
        *self.fails.borrow_mut() = Box::new(rule);
    }

    /// Makes the disk read-only.
    pub fn protect(&self) {
        let mut info = self.info.get();
        info.flags |= DeviceFlags::READ_ONLY;
        self.info.set(info);
    }

    fn bytes(&self, transfer: &Transfer) -> Range<u64> {
        let start = self.info().bytes(transfer.extent.start.0);
        start..start + transfer.length as u64
    }

    async fn travel(&self, access: Access) -> Result {
        (self.most_pages).update(|most| most.max(self.pool.page_count()));
        self.runtime.sleep(self.delay.get()).await;
        if self.fails.borrow_mut()(&access) {
            return Err(Error::driver(io::Error::other("injected fault")));
        }
        Ok(())
    }
}

impl Driver for FileDisk {
    fn info(&self) -> Info {
        self.info.get()
    }

    fn pool(&self) -> Pool {
        self.pool.clone()
    }

    async fn read(&self, transfer: Transfer) -> Result {
        let range = self.bytes(&transfer);
        self.travel(Access::Read(range.clone())).await?;
        let mut bytes = vec![0; transfer.length];
        self.file.read_exact_at(&mut bytes, range.start).unwrap();
        transfer.buffer.write(transfer.offset, &bytes);
        Ok(())
    }

    async fn write(&self, transfer: Transfer) -> Result {
        let range = self.bytes(&transfer);
        self.travel(Access::Write(range.clone())).await?;
        let mut bytes = vec![0; transfer.length];
        transfer.buffer.read(transfer.offset, &mut bytes);
        self.file.write_all_at(&bytes, range.start).unwrap();
        Ok(())
    }

    async fn flush(&self) -> Result {
        self.travel(Access::Flush).await
    }
}
