//! Opening an image, with the tool deciding which disk each backing name stands for.

use alloc::{format, rc::Rc, string::String};
use core::cell::Cell;

use quod_storage::{Access, Device, Storage};

use crate::{
    error::{Error, Result},
    protocol::Source,
    worker::Worker,
};

/// The first backing name that a [`Source`] had no answer for, and the device that holds it.
pub(crate) struct Unanswered(Rc<Cell<Option<(String, String)>>>);

impl Unanswered {
    /// Has `storage` take backing names to mean what `source` says, and nothing else.
    pub fn watch(storage: &Storage, source: &Source) -> Self {
        let (first, bases) = (Rc::new(Cell::new(None)), source.bases.clone());
        let unanswered = Self(first.clone());
        storage.set_backing_finder(move |_: &Storage, host: &str, name: &str| {
            let mut bases = bases.iter();
            if let Some(base) = bases.find(|base| base.host == host && base.name == name) {
                return base.disk.clone();
            }
            first.set(first.take().or(Some((host.into(), name.into()))));
            Err("the tool has not given it".into())
        });
        unanswered
    }

    /// Turns a failure that such a name caused into the question for the tool.
    pub fn explain<T>(self, outcome: quod_storage::Result<T>) -> Result<T> {
        outcome.map_err(|error| match self.0.take() {
            Some((host, name)) => Error::NeedsBase { host, name },
            None => error.into(),
        })
    }
}

/// Opens the content of `source` for reading, as a [`Reader`](crate::Reader) must.
pub async fn open_source(storage: &Storage, source: &Source) -> quod_storage::Result<Device> {
    Unanswered::watch(storage, source);
    contents(storage, source).await
}

async fn contents(storage: &Storage, source: &Source) -> quod_storage::Result<Device> {
    let disk = &source.disk;
    if source.raw {
        return storage.open_device(disk, Access::Read).await;
    }
    match storage.image_info(disk).await? {
        // A fixed VHD has only a footer and is not detected, so it has to be opened by name.
        Some(image) if image.is_fixed => {
            let name = format!("{disk}.vhd");
            storage.open_device(&name, Access::Read).await
        }
        _ => storage.open_contents(disk, Access::Read).await,
    }
}

impl Worker {
    /// What a guest would see through the image, or the disk itself if it is raw.
    pub async fn open(&self, source: &Source) -> Result<Device> {
        self.disk(&source.disk).await?;
        Unanswered::watch(&self.storage, source).explain(contents(&self.storage, source).await)
    }
}
