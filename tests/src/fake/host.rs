//! The fakes put together, with one guest on them.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use quod_runtime::{Runtime, Signal};
use quod_xen::{Resumed, Xen};

use super::{FakeHypervisor, Xenstored};

thread_local! {
    static IN_HOST: Cell<bool> = const { Cell::new(false) };
}

/// A fake Xen host and its guest's view of it.
#[derive(Clone)]
pub struct Host {
    /// Runs both the guest's tasks and the host's.
    pub runtime: Runtime,
    /// Grants and event channels.
    pub hypervisor: Rc<FakeHypervisor>,
    /// Xenstore, as dom0 sees it.
    pub store: Rc<Xenstored>,
    /// What the guest's drivers use.
    pub xen: Xen,
    domain_ended: Rc<Signal>,
}

impl Host {
    /// Runs `test` as the guest of a new host, and frees both afterwards.
    pub fn run<T>(test: impl AsyncFnOnce(&Host) -> T) -> T {
        Self::run_with_grant_frames(64, test)
    }

    /// Like [`run`](Self::run), with a grant table of at most `frames` times 512 entries.
    pub fn run_with_grant_frames<T>(frames: usize, test: impl AsyncFnOnce(&Host) -> T) -> T {
        let runtime = Runtime::simulated();
        let hypervisor = Rc::new(FakeHypervisor::new(frames));
        let host = Self {
            xen: Xen::new(&runtime, hypervisor.clone()).expect("the fake has a xenstore"),
            store: Rc::default(),
            domain_ended: Rc::default(),
            runtime,
            hypervisor,
        };
        host.spawn(host.store.start(&host.runtime, &host.hypervisor));
        let result = host.runtime.run(Box::pin(test(&host)));
        host.runtime.cancel_all();
        result
    }

    /// Starts a task of the host, such as a backend. It ends with the guest's present domain.
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        let (host, domain) = (self.clone(), self.hypervisor.domain());
        self.runtime.spawn_boxed(Box::pin(async move {
            let ended = || (host.hypervisor.domain() != domain).then_some(());
            let (mut ended, mut task) = (pin!(host.domain_ended.wait_for(ended)), pin!(task));
            poll_fn(|cx| {
                IN_HOST.set(true);
                let over = ended.as_mut().poll(cx).is_ready() || task.as_mut().poll(cx).is_ready();
                IN_HOST.set(false);
                if over { Poll::Ready(()) } else { Poll::Pending }
            })
            .await;
        }));
    }

    /// Whether a task from [`spawn`](Self::spawn) is running now, for tests that count what only
    /// the guest allocates.
    pub fn is_running() -> bool {
        IN_HOST.get()
    }

    /// Lets a simulated second pass, which is enough for everything that is not stalled.
    pub async fn settle(&self) {
        self.runtime.sleep(Duration::from_secs(1)).await;
    }

    /// Suspends the guest's [`Xen`] and resumes it in a new domain. The old backends are gone, and
    /// `restore` plays the toolstack that creates new ones.
    pub async fn migrate<T>(&self, restore: impl FnOnce() -> T) -> T {
        self.xen.suspend().await.expect("xenstore goes quiet");
        self.hypervisor.replace_domain();
        self.domain_ended.notify();
        self.spawn(self.store.start(&self.runtime, &self.hypervisor));
        let restored = restore();
        self.xen
            .resume(Resumed::NewDomain)
            .expect("the new domain has a xenstore");
        restored
    }
}
