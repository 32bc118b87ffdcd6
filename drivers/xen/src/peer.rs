//! Using the pages that another domain has granted.

use alloc::boxed::Box;
use alloc::rc::Rc;

use crate::{CopyDirection, DomainId, Error, GrantCopy, GrantRef, Hypervisor, Mapping};

/// Another domain, as the owner of granted pages. Xen checks each reference against its table.
#[derive(Clone)]
pub struct Peer {
    hypervisor: Rc<dyn Hypervisor>,
    domain: DomainId,
}

impl Peer {
    pub(crate) fn new(hypervisor: Rc<dyn Hypervisor>, domain: DomainId) -> Self {
        Self { hypervisor, domain }
    }

    /// Maps a page for reading and writing. Xen keeps a destroyed domain until none of its pages is
    /// mapped, and a mapping does not survive a suspend of this domain.
    pub fn map(&self, grant: GrantRef) -> Result<Box<dyn Mapping>, Error> {
        let mapping = self.hypervisor.map_grant(self.domain, grant);
        mapping.map_err(Error::hypercall("map a granted page"))
    }

    /// Makes all of `copies` with one hypercall. Each succeeds or fails by itself.
    pub fn copy(&self, direction: CopyDirection, copies: &mut [GrantCopy]) {
        if !copies.is_empty() {
            self.hypervisor.copy_grants(self.domain, direction, copies);
        }
    }
}
