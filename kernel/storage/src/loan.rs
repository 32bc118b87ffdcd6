//! Devices that are handed to somebody else, such as another guest.

use alloc::{boxed::Box, rc::Rc, vec::Vec};

use quod_block::Disk;

use crate::{
    device::Access,
    error::Result,
    node::{Claim, Mode, Node, Purpose},
    state::Storage,
};

/// A device that is [lent](Storage::lend), until this is dropped. The files under it that nobody
/// else uses are then closed.
pub struct Loan {
    storage: Storage,
    claim: Rc<Claim>,
}

quod_runtime::debug_by_name!(Loan);

impl Loan {
    /// Its block interface. Keeping a reader from writing through it is up to the caller.
    pub fn disk(&self) -> &Disk {
        &self.claim.node.disk
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let mut under: Vec<Rc<Node>> = self.storage.0.nodes.borrow().clone();
        under.retain(|node| self.claim.node.rests_on(node));
        let storage = self.storage.clone();
        self.storage.0.runtime.spawn_boxed(Box::pin(async move {
            if let Err(error) = storage.close_idle_among(&under).await {
                storage.keep_for_next_sync(error);
            }
        }));
    }
}

impl Storage {
    /// Opens the device `name` for `borrower`, whom errors about it will then name. It has one
    /// writer, or any number of readers for whom it stays as it is.
    ///
    /// The device is exactly what its name says. What it holds is never looked at, since a borrower
    /// who has written to it could have put there an image whose backing disk is somebody else's.
    pub async fn lend(&self, name: &str, access: Access, borrower: &str) -> Result<Loan> {
        let node = self.resolve(name, &[]).await?;
        let purpose = Purpose::Loan(borrower.into());
        let claim = match access {
            Access::Read => self.claim(&node, Mode::Shared, purpose).await?,
            Access::Write => self.claim_for_writing(&node, purpose).await?,
        };
        let storage = self.clone();
        Ok(Loan { storage, claim })
    }
}
