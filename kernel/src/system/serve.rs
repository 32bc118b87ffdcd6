//! Serving disks to other guests.

use alloc::vec::Vec;

use quod_blkback::{Opened, Options, Served, Target};

use super::System;
use crate::Result;
use crate::service::{Service, open_in};

impl System {
    /// Serves the disks whose `backend=` is this guest, until `xl shutdown` or `xl reboot`. Each
    /// `target=` is a device or a file of the [storage](Self::storage).
    ///
    /// Serving goes on until the guest ends, even if the future is dropped. The kernel then closes
    /// every served disk first. A guest that has any refuses to be saved or migrated.
    pub async fn serve(&self) -> Result {
        self.start_serving(Options::default())?;
        self.shutdown_requested().await;
        Ok(())
    }

    /// [`serve`](Self::serve), with disks of the caller's own: `open` gives one for each target.
    pub async fn serve_with(
        &self,
        options: Options,
        open: impl AsyncFn(&Target) -> Opened + 'static,
    ) -> Result {
        self.service()?.start(options, open)?;
        self.shutdown_requested().await;
        Ok(())
    }

    /// The disks that other guests have asked this one for.
    pub fn served(&self) -> Vec<Served> {
        self.service().map(Service::devices).unwrap_or_default()
    }

    pub(super) fn start_serving(&self, options: Options) -> Result {
        let storage = self.storage().clone();
        let open = async move |target: &Target| open_in(&storage, target).await;
        Ok(self.service()?.start(options, open)?)
    }

    fn service(&self) -> Result<&Service> {
        Ok((self.0.platform.service()).ok_or("only a guest of Xen can serve disks")?)
    }
}
