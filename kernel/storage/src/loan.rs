//! Devices that are handed to somebody else, such as another guest.

use alloc::{boxed::Box, format, rc::Rc, vec::Vec};

use quod_block::Disk;

use crate::{
    device::Access,
    error::{Error, Result},
    formats::format_of_suffix,
    name::is_file_name,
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
    /// The device is exactly what its name says, and lies in no image that the name leaves out. An
    /// earlier borrower could have written such an image, with somebody else's disk as its backing.
    pub async fn lend(&self, name: &str, access: Access, borrower: &str) -> Result<Loan> {
        let node = self.resolve(name, &[]).await?;
        ensure_images_are_named(name, &node)?;
        let purpose = Purpose::Loan(borrower.into());
        let claim = match access {
            Access::Read => self.claim(&node, Mode::Shared, purpose).await?,
            Access::Write => self.claim_for_writing(&node, purpose).await?,
        };
        let storage = self.clone();
        Ok(Loan { storage, claim })
    }
}

/// Refuses a device that lies in an image which `name` does not mention. That can happen because
/// the search for a logical volume looks into any image that it meets.
fn ensure_images_are_named(name: &str, node: &Node) -> Result {
    let images = node.holders().filter_map(Node::image).count();
    let named = name.split(['.', ':']).skip(1).filter_map(format_of_suffix);
    if is_file_name(name) || name == node.name || images <= named.count() {
        return Ok(());
    }
    Err(Error::WhichVolume {
        name: name.into(),
        problem: "an unnamed image around the logical volume",
        found: format!(
            "if no guest can have written that, name it as {}",
            node.name
        ),
    })
}
