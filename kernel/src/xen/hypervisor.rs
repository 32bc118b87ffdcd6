//! The real Xen behind the drivers' [`Hypervisor`] trait.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::ptr::{self, NonNull};
use core::task::{Context, Poll};

use quod_boot::{MAPPED_AT_ENTRY, PAGE_SIZE};
use quod_runtime::Pages;
use quod_xen::{
    CopyDirection, DomainId, Errno, Frame, GrantCopy, GrantRef, Hypervisor, Mapping, Port,
};

use super::hypercall::{self, XenPage};
use super::{abi, events, foreign, shared};
use crate::memory;

const ENOMEM: Errno = Errno(-12);
const ENODEV: Errno = Errno(-19);
const PORTS: u64 = size_of::<shared::PortBits>() as u64 * 8;
/// Every Xen allows a grant table of this many frames.
const FEWEST_GRANT_FRAMES: usize = 1;

/// The domain that the kernel runs in.
#[derive(Default)]
pub struct Domain {
    /// The frames given up to the grant table. A new domain's table goes into the same ones.
    grant_frames: RefCell<Vec<Frame>>,
    window: Rc<foreign::Window>,
    copies: RefCell<Vec<abi::GnttabCopy>>,
}

impl Hypervisor for Domain {
    fn frame(&self, pages: &Rc<Pages>, index: usize) -> Frame {
        Frame(pages.as_ptr().expose_provenance().get() as u64 / PAGE_SIZE + index as u64)
    }

    fn max_grant_frames(&self) -> usize {
        hypercall::max_grant_frames().unwrap_or(FEWEST_GRANT_FRAMES)
    }

    fn map_grant_frame(&self, index: usize) -> Result<Pages, Errno> {
        let mut frames = self.grant_frames.borrow_mut();
        while frames.len() <= index {
            frames.push(Frame(memory::take_page().ok_or(ENOMEM)? / PAGE_SIZE));
        }
        // SAFETY: the frame has left the allocator for good, and serves only this index.
        unsafe {
            hypercall::place(XenPage::GrantTable(index), frames[index])?;
            foreign_page(frames[index])
        }
    }

    fn store(&self) -> Result<(Pages, Port), Errno> {
        provided_ring(abi::HVM_PARAM_STORE_PFN, abi::HVM_PARAM_STORE_EVTCHN)
    }

    fn alloc_unbound(&self, remote: DomainId) -> Result<Port, Errno> {
        events::open(remote)
    }

    fn close(&self, port: Port) {
        events::close(port);
    }

    fn notify(&self, port: Port) {
        events::notify(port);
    }

    fn mask(&self, port: Port) {
        events::mask(port);
    }

    fn unmask(&self, port: Port) {
        events::unmask(port);
    }

    fn poll_event(&self, port: Port, cx: &mut Context<'_>) -> Poll<()> {
        events::poll(port, cx)
    }

    fn bind_interdomain(&self, remote: DomainId, port: Port) -> Result<Port, Errno> {
        events::bind(remote, port)
    }

    fn map_grant(&self, owner: DomainId, grant: GrantRef) -> Result<Box<dyn Mapping>, Errno> {
        self.window.map(owner, grant)
    }

    fn copy_grants(&self, owner: DomainId, direction: CopyDirection, copies: &mut [GrantCopy]) {
        foreign::copy(&mut self.copies.borrow_mut(), owner, direction, copies);
    }
}

/// The console's ring and port.
pub fn console_ring() -> Result<(Pages, Port), Errno> {
    provided_ring(abi::HVM_PARAM_CONSOLE_PFN, abi::HVM_PARAM_CONSOLE_EVTCHN)
}

/// A ring that the toolstack set up, found through the parameters that give its frame and port.
fn provided_ring(frame: u32, port: u32) -> Result<(Pages, Port), Errno> {
    let (frame, port) = (hypercall::parameter(frame)?, hypercall::parameter(port)?);
    if frame >= MAPPED_AT_ENTRY / PAGE_SIZE || !(1..PORTS).contains(&port) {
        return Err(ENODEV);
    }
    let port = Port(port as u32);
    events::unmask(port);
    // SAFETY: the toolstack set the frame aside for this ring, and it is among the mapped ones.
    Ok((unsafe { foreign_page(Frame(frame)) }?, port))
}

/// # Safety
/// The frame must stay mapped, and hold no Rust object.
unsafe fn foreign_page(frame: Frame) -> Result<Pages, Errno> {
    let address = ptr::with_exposed_provenance_mut((frame.0 * PAGE_SIZE) as usize);
    // SAFETY: the caller's promise.
    Ok(unsafe { Pages::from_raw(NonNull::new(address).ok_or(ENODEV)?, 1) })
}
