//! A server with disks by name, in a guest that is its own frontend.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use quod_blkback::{Export, Options, Server, Target};
use quod_blkfront::Blkfront;
use quod_block::{ByteOffset, Disk, RamDisk};
use quod_runtime::Pages;
use quod_tests::crash::FaultInjector;
use quod_tests::fake::blkfront::{Liar, attach};
use quod_tests::fake::{Backend, Host};
use quod_xen::State;

pub const XVDA: u32 = 51712;
pub const XVDB: u32 = 51728;
pub const SIZE: u64 = 32 << 20;

pub struct Rig {
    pub host: Host,
    pub server: Server,
    /// Whether a new [`liar`](Self::liar) agrees to persistent grants.
    pub persistent: Cell<bool>,
    disks: Rc<RefCell<HashMap<String, Disk>>>,
    /// Each export holds a clone.
    exports: Rc<()>,
}

impl Rig {
    pub fn run(test: impl AsyncFnOnce(&Self)) {
        Self::run_with(Options::default(), test);
    }

    /// Runs `test` with grant copies, and again with persistent grants.
    pub fn run_both_ways(test: impl AsyncFn(&Self)) {
        for persistent in [false, true] {
            Self::run(async |rig| {
                rig.persistent.set(persistent);
                test(rig).await;
            });
        }
    }

    /// The target `slow` takes a minute to open.
    pub fn run_with(options: Options, test: impl AsyncFnOnce(&Self)) {
        Host::run(async |host| {
            let (disks, exports) = (Rc::<RefCell<HashMap<String, Disk>>>::default(), Rc::new(()));
            let (known, token) = (disks.clone(), Rc::downgrade(&exports));
            let runtime = host.runtime.clone();
            let server = Server::start(&host.xen, options, async move |target: &Target| {
                if target.name == "slow" {
                    runtime.sleep(Duration::from_secs(60)).await;
                }
                let disk = known.borrow().get(&target.name).cloned();
                Ok(Export::new(disk.ok_or("no such disk")?).holding(token.upgrade()))
            });
            let rig = Self {
                host: host.clone(),
                server,
                persistent: Cell::new(false),
                disks,
                exports,
            };
            test(&rig).await;
        });
    }

    /// The very handle that the server has for `name`.
    pub fn exported(&self, name: &str) -> Disk {
        self.disks.borrow()[name].clone()
    }

    /// Adds a disk that completes its requests out of order.
    pub fn add(&self, name: &str, block_size: u32) -> (Disk, Rc<FaultInjector>) {
        let ram = RamDisk::create(&self.host.runtime, 512, SIZE / 512).unwrap();
        let injector = FaultInjector::new(ram.clone(), block_size, 1);
        self.disks.borrow_mut().insert(name.into(), injector.disk());
        (ram, injector)
    }

    pub async fn frontend(
        &self,
        (number, target, writable): (u32, &str, bool),
        options: quod_blkfront::Options,
    ) -> (Backend, Blkfront) {
        let bus = attach(&self.host, number, target, writable);
        let front = Blkfront::new(&self.host.xen, &number.to_string(), options).unwrap();
        front.connection().connect().await.unwrap();
        (bus, front)
    }

    pub async fn liar(&self, number: u32, target: &str, writable: bool) -> Liar {
        let liar = Liar::new(attach(&self.host, number, target, writable), 1, false);
        (liar.bus).write_frontend("feature-persistent", u8::from(self.persistent.get()));
        assert_eq!(liar.connect().await, State::Connected);
        liar
    }

    pub async fn wait(&self, seconds: u64) {
        self.host.runtime.sleep(Duration::from_secs(seconds)).await;
    }

    /// Requires that the server has no device, export, mapping or port.
    /// `ports` are those of the frontends.
    #[track_caller]
    pub fn assert_nothing_held(&self, ports: usize) {
        assert_eq!(self.server.devices().len(), 0);
        assert_eq!(Rc::strong_count(&self.exports), 1);
        assert_eq!(self.host.hypervisor.mappings(), 0);
        assert_eq!(self.host.hypervisor.open_ports(), ports);
    }
}

pub fn content(page: &Pages) -> [u8; 4096] {
    let mut bytes = [0; 4096];
    page.read(0, &mut bytes);
    bytes
}

pub async fn read(disk: &Disk, offset: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    disk.read_at(ByteOffset(offset), &mut bytes).await.unwrap();
    bytes
}
