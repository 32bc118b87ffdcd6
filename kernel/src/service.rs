//! This guest as a backend: its one server, from the start to the guest's end.

use alloc::boxed::Box;
use alloc::format;
use alloc::vec::Vec;
use core::cell::OnceCell;

use quod_blkback::{Export, Opened, Options, Served, Server, Target};
use quod_runtime::PAGE_SIZE;
use quod_storage::{Access, Storage};
use quod_xen::Xen;

use crate::{fatal, memory};

#[derive(Debug, thiserror::Error)]
#[error("this guest is serving already")]
pub struct AlreadyServing;

pub struct Service {
    xen: Xen,
    server: OnceCell<Server>,
}

impl Service {
    pub fn new(xen: &Xen) -> Self {
        Self {
            xen: xen.clone(),
            server: OnceCell::new(),
        }
    }

    /// Starts to serve what `open` gives. Requests get at most a quarter of the guest's memory, and
    /// it maps no more pages than it has itself.
    pub fn start(
        &self,
        mut options: Options,
        open: impl AsyncFn(&Target) -> Opened + 'static,
    ) -> Result<(), AlreadyServing> {
        if self.server.get().is_some() {
            return Err(AlreadyServing);
        }
        let total = memory::usage().total;
        options.memory = options.memory.min(total / 4);
        options.mapped_pages = options.mapped_pages.min(total / PAGE_SIZE);
        let server = (self.server).get_or_init(|| Server::start(&self.xen, options, open));
        let server = server.clone();
        fatal::on_crash(Box::new(move || server.abandon()));
        Ok(())
    }

    pub fn devices(&self) -> Vec<Served> {
        self.server.get().map(Server::devices).unwrap_or_default()
    }

    pub async fn close(&self) {
        if let Some(server) = self.server.get() {
            server.close().await;
        }
    }
}

/// The device or file of `storage` that `target` names.
pub async fn open_in(storage: &Storage, target: &Target) -> Opened {
    let access = match target.writable {
        true => Access::Write,
        false => Access::Read,
    };
    let borrower = format!("domain {}", target.domain);
    let loan = storage.lend(&target.name, access, &borrower).await?;
    Ok(Export::new(loan.disk().clone()).holding(loan))
}
