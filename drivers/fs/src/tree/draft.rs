//! Making an entry that is removed again, and replaces nothing, unless it is completed.

use alloc::format;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::pin::pin;
use core::task::{Context, Waker};

use crate::driver::New;
use crate::finish::Finish;
use crate::mount::Open;
use crate::names::{self, Removal};
use crate::path::{Location, Resolved, resolve};
use crate::{Error, File, FileSystem, Metadata, Result, Special};

/// A file or directory that is held open, so that it is reached without a path.
#[derive(Clone)]
pub struct Handle {
    pub files: FileSystem,
    pub open: Rc<Open>,
}

impl Handle {
    pub fn slot(&self, name: &[u8]) -> Slot {
        Slot {
            directory: self.clone(),
            name: name.into(),
        }
    }

    pub fn into_file(self) -> File {
        File::new(self.files.0, self.open, Vec::new())
    }

    pub async fn metadata(&self) -> Result<Metadata> {
        let driver = self.files.shared().driver()?;
        driver.metadata(self.open.node()?).await
    }

    pub async fn attributes(&self) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let driver = self.files.shared().driver()?;
        driver.attributes(self.open.node()?).await
    }

    pub async fn set_attribute(&self, name: &[u8], value: Option<&[u8]>) -> Result {
        let mount = self.files.shared();
        let (driver, _changing) = (mount.driver()?, mount.change()?);
        driver.set_attribute(self.open.node()?, name, value).await
    }

    /// Gives this regular file the flags of `old`, another that it is to replace.
    pub async fn take_flags(&self, old: &Self) -> Result {
        let mount = self.files.shared();
        let (driver, _changing) = (mount.driver()?, mount.change()?);
        driver.copy_flags(old.open.node()?, self.open.node()?).await
    }

    pub async fn set_metadata(&self, changes: crate::SetMetadata) -> Result {
        self.clone().into_file().set_metadata(changes).await
    }
}

/// A name in a directory, which may be vacant.
#[derive(Clone)]
pub struct Slot {
    pub directory: Handle,
    pub name: Vec<u8>,
}

/// The entry that a slot holds.
pub struct Found {
    pub handle: Handle,
    pub metadata: Metadata,
    /// Its stored name is in another case than the one that found it.
    pub is_respelled: bool,
}

impl Slot {
    /// The last name of a path that has been followed on `files`.
    pub fn of(files: &FileSystem, resolved: &Resolved) -> Result<Self> {
        let place = resolved.place()?;
        let directory = Handle {
            files: files.clone(),
            open: files.shared().open(place.directory.clone()),
        };
        Ok(directory.slot(place.name))
    }

    pub fn files(&self) -> &FileSystem {
        &self.directory.files
    }

    pub fn location(&self) -> Location {
        Location::within(&self.directory.open, &self.name)
    }

    pub async fn find(&self) -> Result<Option<Found>> {
        let (files, location) = (self.files().clone(), self.location());
        let driver = self.files().shared().lock().await?;
        let Some((node, metadata)) = resolve(&driver, &location, false).await?.found else {
            return Ok(None);
        };
        let stored = driver.stored_name(&node).await?;
        let open = files.shared().open(node);
        Ok(Some(Found {
            handle: Handle { files, open },
            metadata,
            is_respelled: stored.is_some_and(|stored| stored.as_bytes() != self.name),
        }))
    }

    pub fn remove(&self) -> Finish<Result> {
        self.files().remove_at(self.location(), Removal::Either)
    }

    async fn vacant_neighbour(&self) -> Result<Self> {
        for number in 0..=u32::MAX {
            let slot = self.directory.slot(format!(".quod-{number}").as_bytes());
            if slot.find().await?.is_none() {
                return Ok(slot);
            }
        }
        Err(Error::AlreadyExists)
    }
}

/// What a draft is of.
pub enum Shape {
    File,
    Directory,
    Symlink(Vec<u8>),
    Special(Special),
    Link(Location),
}

/// An entry that is being made. Dropping it removes the entry, so any handle to that must go first.
pub struct Draft {
    /// Where it is meant to be.
    pub slot: Slot,
    /// Where it is meanwhile, if something else is there.
    aside: Option<Slot>,
    is_unfinished: bool,
}

impl Draft {
    /// Makes an entry for `slot`: there if that is vacant, and beside it if it `is_taken`.
    pub async fn new(slot: Slot, is_taken: bool, shape: Shape) -> Result<(Self, Handle)> {
        let aside = match is_taken {
            true => Some(slot.vacant_neighbour().await?),
            false => None,
        };
        let files = slot.files().clone();
        let location = aside.as_ref().unwrap_or(&slot).location();
        // The entry is made even if this future is dropped, so from here on it must be removed.
        let mut draft = Self {
            slot,
            aside,
            is_unfinished: true,
        };
        let made = files.shared().finish(async move |driver| {
            let new = match &shape {
                Shape::File => New::File,
                Shape::Directory => New::Directory,
                Shape::Symlink(target) => New::Symlink(target),
                Shape::Special(special) => New::Special(*special),
                Shape::Link(original) => {
                    names::link(driver, original, &location).await?;
                    let (node, _) = crate::path::find(driver, &location, false).await?;
                    return Ok(driver.mount.open(node));
                }
            };
            let node = names::create(driver, &location, new).await?;
            Ok(driver.mount.open(node))
        });
        let open = made.await.inspect_err(|_| draft.is_unfinished = false)?;
        Ok((draft, Handle { files, open }))
    }

    /// Gives it its name, in place of any file that has that.
    pub async fn publish(mut self) -> Result<Slot> {
        if let Some(aside) = &self.aside {
            let (from, to) = (aside.location(), self.slot.location());
            let mount = aside.files().shared();
            (mount.finish(async move |driver| names::rename(driver, &from, &to).await)).await?;
        }
        self.is_unfinished = false;
        Ok(self.slot.clone())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.is_unfinished {
            // Polling once queues the removal ahead of the caller's next call. It then finishes in
            // the background.
            let removal = pin!(self.aside.as_ref().unwrap_or(&self.slot).remove());
            _ = removal.poll(&mut Context::from_waker(Waker::noop()));
        }
    }
}
