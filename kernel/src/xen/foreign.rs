//! The pages of other domains: mapping them, and copying to and from them.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::ptr::{self, NonNull};

use quod_boot::PAGE_SIZE;
use quod_runtime::Pages;
use quod_xen::{CopyDirection, DomainId, Errno, GrantCopy, GrantRef, Mapping};

use super::{abi, hypercall};
use crate::memory;

const ENOMEM: Errno = Errno(-12);

/// The physical addresses above RAM, where other domains' pages are mapped.
#[derive(Default)]
pub struct Window {
    /// How many of its pages have ever been used.
    used: Cell<u64>,
    /// The addresses among those that hold no mapping now.
    vacant: RefCell<Vec<u64>>,
}

impl Window {
    pub fn map(
        self: &Rc<Self>,
        owner: DomainId,
        grant: GrantRef,
    ) -> Result<Box<dyn Mapping>, Errno> {
        let address = self.take_address().ok_or(ENOMEM)?;
        let start = NonNull::new(ptr::with_exposed_provenance_mut(address as usize));
        let start = start.expect("the window lies above RAM");
        // SAFETY: the address lies above RAM, and is new or has been unmapped.
        let handle = unsafe { hypercall::map_grant(owner, grant, address) };
        let handle = handle.inspect_err(|_| self.vacant.borrow_mut().push(address))?;
        Ok(Box::new(Mapped {
            // SAFETY: the page stays mapped for as long as this lives, and holds no Rust object.
            page: unsafe { Pages::from_raw(start, 1) },
            window: self.clone(),
            handle,
        }))
    }

    fn take_address(&self) -> Option<u64> {
        let reused = self.vacant.borrow_mut().pop();
        reused.or_else(|| {
            let address = memory::page_above_ram(self.used.get())?;
            self.used.update(|used| used + 1);
            Some(address)
        })
    }
}

struct Mapped {
    page: Pages,
    window: Rc<Window>,
    handle: u32,
}

impl Mapping for Mapped {
    fn page(&self) -> &Pages {
        &self.page
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        let address = self.page.as_ptr().addr().get() as u64;
        // SAFETY: the only handle on the page goes with this.
        match unsafe { hypercall::unmap_grant(self.handle, address) } {
            Ok(()) => self.window.vacant.borrow_mut().push(address),
            // The address is never used again, as mapping over it would crash this domain.
            Err(errno) => log::error!("cannot unmap a granted page: {errno}"),
        }
    }
}

/// Performs the grant copies in `copies`. `batch` is an empty scratch vector, which the caller
/// keeps so that this need not allocate.
pub fn copy(
    batch: &mut Vec<abi::GnttabCopy>,
    owner: DomainId,
    direction: CopyDirection,
    copies: &mut [GrantCopy],
) {
    batch.extend(copies.iter().map(|copy| {
        let theirs = abi::GnttabCopyPtr {
            u: copy.reference.0.into(),
            domid: owner.0,
            offset: copy.remote_offset,
        };
        let ours = abi::GnttabCopyPtr {
            u: copy.page.as_ptr().expose_provenance().get() as u64 / PAGE_SIZE,
            domid: abi::DOMID_SELF,
            offset: copy.offset,
        };
        let (source, dest, flags) = match direction {
            CopyDirection::In => (theirs, ours, abi::GNTCOPY_SOURCE_GREF),
            CopyDirection::Out => (ours, theirs, abi::GNTCOPY_DEST_GREF),
        };
        abi::GnttabCopy {
            source,
            dest,
            len: copy.length,
            flags,
            status: abi::GNTST_GENERAL_ERROR,
        }
    }));
    // SAFETY: each frame of ours is that of `Pages`, which `copies` keeps alive.
    if let Err(errno) = unsafe { hypercall::copy_grants(batch) } {
        log::error!("cannot copy granted pages: {errno}");
    }
    for (copy, made) in copies.iter_mut().zip(batch.drain(..)) {
        copy.succeeded = made.status == abi::GNTST_OKAY;
    }
}
