//! Xenstored: the guest's ring, and dom0's direct access to the tree.

mod daemon;
mod nodes;

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use quod_runtime::{Pages, Runtime, Signal};

use self::daemon::Daemon;
pub(super) use self::nodes::Permission;
use super::{Channel, FakeHypervisor};

const RING: u32 = 1024;
const REQ_CONS: usize = 2048;
const REQ_PROD: usize = 2052;
const RSP_CONS: usize = 2056;
const RSP_PROD: usize = 2060;

type RingEnd = (Rc<Pages>, Channel);

/// The xenstore daemon. Relative paths are in the guest's directory, where it may write to `data`
/// and `control`.
#[derive(Default)]
pub struct Xenstored {
    daemon: RefCell<Daemon>,
    ring: RefCell<Option<Rc<RingEnd>>>,
    changed: Signal,
    stalled: Cell<bool>,
}

impl Xenstored {
    /// How long the daemon takes to react to an event.
    pub const LATENCY: Duration = Duration::from_millis(1);

    /// Starts afresh for the guest's present domain, and returns the daemon's task.
    pub(super) fn start(
        self: &Rc<Self>,
        runtime: &Runtime,
        hypervisor: &Rc<FakeHypervisor>,
    ) -> impl Future<Output = ()> + use<> {
        let domain = hypervisor.domain();
        let home = format!("/local/domain/{domain}");
        self.daemon.replace(Daemon {
            home: home.clone(),
            ..Daemon::default()
        });
        let ring = Rc::new(hypervisor.store_end());
        self.ring.replace(Some(ring.clone()));
        self.make_directory(&home, Permission::Read);
        self.make_directory("data", Permission::Write);
        self.make_directory("control", Permission::Write);
        self.write("domid", domain);

        let (store, runtime) = (self.clone(), runtime.clone());
        async move {
            let ((page, channel), mut input) = (&*ring, Vec::new());
            loop {
                channel.wait().await;
                runtime.sleep(Self::LATENCY).await;
                if !store.stalled.get() && store.exchange(page, &mut input) {
                    channel.notify();
                    store.changed.notify();
                }
            }
        }
    }

    /// A node's value.
    pub fn read(&self, path: &str) -> Option<String> {
        let daemon = self.daemon.borrow();
        daemon.nodes.read(&daemon.absolute(path)).map(String::from)
    }

    /// The names of a node's children, sorted.
    pub fn directory(&self, path: &str) -> Vec<String> {
        let daemon = self.daemon.borrow();
        daemon.nodes.children(&daemon.absolute(path))
    }

    /// Sets a node, and fires the guest's watches.
    pub fn write(&self, path: &str, value: impl Display) {
        self.change(path, Some(value.to_string()));
    }

    /// Removes a node and all under it, and fires the guest's watches.
    pub fn remove(&self, path: &str) {
        self.change(path, None);
    }

    /// Waits until `condition` holds. It is tried after every change.
    pub async fn wait_until(&self, condition: impl FnMut() -> bool) {
        self.changed.wait_until(condition).await;
    }

    /// How many nodes, watches and open transactions the guest has.
    pub fn usage(&self) -> [usize; 3] {
        let daemon = self.daemon.borrow();
        [
            daemon.nodes.owned_by_guest(),
            daemon.watches.len(),
            daemon.transactions.len(),
        ]
    }

    /// Makes the next `count` commits fail with `EAGAIN`.
    pub fn force_conflicts(&self, count: usize) {
        self.daemon.borrow_mut().forced_conflicts = count;
    }

    /// Stops or resumes serving the guest.
    pub fn stall(&self, stalled: bool) {
        self.stalled.set(stalled);
        self.wake();
    }

    /// Lies: acts on requests as before, but sends no reply or event while `muted`.
    pub fn mute(&self, muted: bool) {
        self.daemon.borrow_mut().muted = muted;
    }

    /// Lies: sends the guest `bytes` as they are.
    pub fn inject(&self, bytes: &[u8]) {
        self.daemon.borrow_mut().output.extend(bytes);
        self.wake();
    }

    /// Lies: overwrites part of the shared page, and sends an event.
    pub fn scribble(&self, offset: usize, bytes: &[u8]) {
        let (page, channel) = &*self.ring.borrow().clone().unwrap();
        page.write(offset, bytes);
        channel.notify();
    }

    pub(super) fn make_directory(&self, path: &str, permission: Permission) {
        self.write(path, "");
        let daemon = &mut *self.daemon.borrow_mut();
        daemon
            .nodes
            .set_permission(&daemon.absolute(path), permission);
    }

    fn change(&self, path: &str, value: Option<String>) {
        let path = self.daemon.borrow().absolute(path);
        self.daemon.borrow_mut().apply(&(path, value));
        self.changed.notify();
        self.wake();
    }

    fn wake(&self) {
        self.ring.borrow().as_ref().unwrap().1.interrupt();
    }

    /// Reads, answers and writes what it can. Returns whether either ring moved.
    fn exchange(&self, page: &Pages, input: &mut Vec<u8>) -> bool {
        let [req_cons, req_prod, rsp_cons, rsp_prod] =
            [REQ_CONS, REQ_PROD, RSP_CONS, RSP_PROD].map(|at| page.word(at).load(SeqCst));
        let received = req_prod.wrapping_sub(req_cons);
        assert!(received <= RING, "the guest overfilled the xenstore ring");
        for step in 0..received {
            let mut byte = [0];
            page.read((req_cons.wrapping_add(step) % RING) as usize, &mut byte);
            input.extend(byte);
        }
        page.word(REQ_CONS).store(req_prod, SeqCst);

        let mut daemon = self.daemon.borrow_mut();
        while daemon.handle(input) {}
        assert!(
            !(1..16).contains(&input.len()),
            "QEMU's daemon would misread a header that comes in parts"
        );

        let room = RING.saturating_sub(rsp_prod.wrapping_sub(rsp_cons));
        let sent = room.min(daemon.output.len() as u32);
        for (step, byte) in (0..).zip(daemon.output.drain(..sent as usize)) {
            page.write(
                (RING + rsp_prod.wrapping_add(step) % RING) as usize,
                &[byte],
            );
        }
        page.word(RSP_PROD)
            .store(rsp_prod.wrapping_add(sent), SeqCst);
        received + sent > 0
    }
}
