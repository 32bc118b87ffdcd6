//! Devices that are handed to somebody else, such as another guest.

use quod_block::Disk;

use crate::{
    device::{Access, Device},
    error::Result,
    node::{Mode, Purpose},
    state::Storage,
};

/// A device that is [lent](Storage::lend), until this is dropped.
#[derive(Debug)]
pub struct Loan {
    device: Device,
}

impl Loan {
    /// Its block interface. Keeping a reader from writing through it is up to the caller.
    pub fn disk(&self) -> &Disk {
        self.device.disk()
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
        let device = Device(match access {
            Access::Read => self.claim(&node, Mode::Shared, purpose).await?,
            Access::Write => self.claim_for_writing(&node, purpose).await?,
        });
        Ok(Loan { device })
    }
}
