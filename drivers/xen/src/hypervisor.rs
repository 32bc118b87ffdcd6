//! The seam between the drivers and the kernel that hosts them.

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::fmt;
use core::task::{Context, Poll};

use quod_runtime::Pages;

/// A Xen domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DomainId(pub u16);

/// The local end of an event channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Port(pub u32);

/// A guest-physical page number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Frame(pub u64);

/// The negative result of a hypercall.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("hypercall error {0}")]
pub struct Errno(pub i32);

impl fmt::Display for DomainId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The number by which another domain names a granted page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GrantRef(pub u32);

impl fmt::Display for GrantRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A page of another domain, mapped into this one until it is dropped.
pub trait Mapping {
    /// The page, which its owner can change at any time.
    fn page(&self) -> &Pages;
}

/// Which way a [`GrantCopy`] goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyDirection {
    /// From the other domain's page to ours.
    In,
    /// From our page to the other domain's.
    Out,
}

/// A copy between a page that another domain has granted and one of ours. It fails if it runs past
/// the end of either.
#[derive(Clone, Debug)]
pub struct GrantCopy {
    /// The other domain's page.
    pub reference: GrantRef,
    /// Where the bytes start in it.
    pub remote_offset: u16,
    /// Our memory, of which the first page is used.
    pub page: Rc<Pages>,
    /// Where the bytes start in that.
    pub offset: u16,
    /// How many bytes.
    pub length: u16,
    /// Set once the copy has been made.
    pub succeeded: bool,
}

/// What a kernel that hosts only frontends answers to a backend's calls.
const ENOSYS: Errno = Errno(-38);

/// All that the drivers need from Xen. A kernel implements it with hypercalls, a test with a fake.
///
/// Every method is called from task context, never from an interrupt handler. Those that have a
/// default are needed only by a backend.
pub trait Hypervisor {
    /// The frame that holds page `index` of `pages`.
    fn frame(&self, pages: &Rc<Pages>, index: usize) -> Frame;

    /// The most frames that this domain's version 1 grant table may have.
    fn max_grant_frames(&self) -> usize;

    /// Maps frame `index` of the grant table as one page, growing the table if need be.
    ///
    /// Each index is asked for once, and once more after each move to a new domain.
    fn map_grant_frame(&self, index: usize) -> Result<Pages, Errno>;

    /// The xenstore ring page and its port, bound and unmasked.
    ///
    /// Asked for once, and once more after each move to a new domain.
    fn store(&self) -> Result<(Pages, Port), Errno>;

    /// Allocates a port that `remote` may bind. It starts unmasked, with no event pending.
    fn alloc_unbound(&self, remote: DomainId) -> Result<Port, Errno>;

    /// Closes `port`, and forgets its pending event and its waker.
    fn close(&self, port: Port);

    /// Sends an event to the other end of `port`.
    fn notify(&self, port: Port);

    /// Holds back events on `port`.
    fn mask(&self, port: Port);

    /// Lets events through again, including one that arrived while `port` was masked.
    fn unmask(&self, port: Port);

    /// Takes the event that was delivered on `port` since this last returned `Ready`, or else
    /// arranges for the next one to wake `cx`. Only the latest waker of a port need be kept.
    ///
    /// Xen's pending bit must be cleared before this returns `Ready`, so that an event sent while
    /// the caller reads its ring is delivered anew.
    fn poll_event(&self, port: Port, cx: &mut Context<'_>) -> Poll<()>;

    /// Binds a new port to one that `remote` has allocated for this domain. It starts unmasked.
    fn bind_interdomain(&self, _remote: DomainId, _port: Port) -> Result<Port, Errno> {
        Err(ENOSYS)
    }

    /// Maps a page that `owner` has granted to this domain, for reading and writing.
    fn map_grant(&self, _owner: DomainId, _grant: GrantRef) -> Result<Box<dyn Mapping>, Errno> {
        Err(ENOSYS)
    }

    /// Makes `copies` to or from the pages of `owner`, and marks each one that succeeds.
    fn copy_grants(&self, _owner: DomainId, _direction: CopyDirection, _copies: &mut [GrantCopy]) {}
}
