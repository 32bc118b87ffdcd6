//! The rules for making, opening, removing and moving names, which all formats share.

use alloc::rc::Rc;

use quod_fs_driver::{Capability, Error, FileType, MAX_PATH, New, Node, Result};

use crate::mount::{Locked, Open};
use crate::options::OpenOptions;
use crate::path::{Location, Resolved, find, resolve, resolve_parent, resolve_target};

/// What a removal may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Removal {
    File,
    Directory,
    Either,
}

/// Fails unless a new entry can be made at `target`. A path that ends in a slash allows only a
/// directory.
fn check_vacant(target: &Resolved, is_directory: bool) -> Result {
    match target.found {
        Some(_) => Err(Error::AlreadyExists),
        None if target.names_directory && !is_directory => Err(Error::NotFound),
        None => Ok(()),
    }
}

pub async fn create(driver: &Locked<'_>, location: &Location, new: New<'_>) -> Result<Node> {
    match new {
        New::Symlink(target) if target.len() >= MAX_PATH => return Err(Error::PathTooLong),
        New::Symlink(target) if target.is_empty() || target.contains(&0) => {
            return Err(Error::InvalidPath(
                "a link's target cannot be empty or hold a NUL",
            ));
        }
        _ => {}
    }
    let target = resolve_target(driver, location, false).await?;
    check_vacant(&target, matches!(new, New::Directory))?;
    let _changing = driver.mount.change()?;
    match new {
        New::Symlink(_) => driver.mount.require(Capability::SymbolicLinks)?,
        New::Special(_) => driver.mount.require(Capability::SpecialFiles)?,
        New::File | New::Directory => {}
    }
    driver.create(target.place()?, new).await
}

pub async fn open(driver: &Locked<'_>, location: &Location, how: OpenOptions) -> Result<Rc<Open>> {
    // Such a file is usually new, so try to create it without looking it up first.
    if how.create_new || how.create && how.truncate {
        let parent = resolve_parent(driver, location).await?;
        if let (false, Ok(_changing)) = (parent.names_directory, driver.mount.change()) {
            match driver.create(parent.place()?, New::File).await {
                Ok(file) => return Ok(driver.mount.open(file)),
                // If the file exists already, these errors do not apply. The lookup below decides.
                Err(Error::AlreadyExists | Error::Protected | Error::NoSpace) => {}
                Err(Error::NoInodes | Error::Disk(quod_block::Error::NoRoom)) => {}
                Err(error) => return Err(error),
            }
        }
    }
    let follow = !how.no_follow && !how.create_new;
    let target = match how.create || how.create_new {
        true => resolve_target(driver, location, follow).await?,
        false => resolve(driver, location, follow).await?,
    };
    let file = match &target.found {
        Some((file, metadata)) if !how.create_new => {
            match metadata.file_type {
                FileType::File => {}
                FileType::Directory => return Err(Error::IsADirectory),
                _ => return Err(Error::NotAFile),
            }
            if how.truncate {
                let _changing = driver.mount.change()?;
                driver.mount.check_not_disk(file, None)?;
                driver.set_len(file, 0).await?;
            }
            file.clone()
        }
        None if !how.create && !how.create_new => return Err(Error::NotFound),
        _ => {
            check_vacant(&target, false)?;
            let _changing = driver.mount.change()?;
            driver.create(target.place()?, New::File).await?
        }
    };
    Ok(driver.mount.open(file))
}

pub async fn link(driver: &Locked<'_>, original: &Location, link: &Location) -> Result {
    let (node, metadata) = find(driver, original, false).await?;
    if metadata.is_dir() {
        return Err(Error::IsADirectory);
    }
    let target = resolve_target(driver, link, false).await?;
    check_vacant(&target, false)?;
    let _changing = driver.mount.change()?;
    driver.mount.require(Capability::HardLinks)?;
    driver.link(target.place()?, &node).await
}

pub async fn remove(driver: &Locked<'_>, location: &Location, removal: Removal) -> Result {
    if removal == Removal::Either && location.is_from_root() && !driver.mount.has_any_open() {
        // Any type may be removed and no file is open, so the name need not be looked up first.
        let parent = resolve_parent(driver, location).await?;
        if let (false, Ok(_changing)) = (parent.names_directory, driver.mount.change()) {
            return driver.remove(parent.place()?).await;
        }
    }
    let target = resolve(driver, location, false).await?;
    let (node, metadata) = target.existing()?;
    match (removal, metadata.is_dir()) {
        (Removal::File, true) => return Err(Error::IsADirectory),
        (Removal::Directory, false) => return Err(Error::NotADirectory),
        (_, false) if driver.mount.is_open(node) => return Err(Error::Busy),
        _ => {}
    }
    let _changing = driver.mount.change()?;
    driver.remove(target.place()?).await?;
    driver.mount.note_removed(node);
    Ok(())
}

pub async fn rename(driver: &Locked<'_>, from: &Location, to: &Location) -> Result {
    let from = resolve(driver, from, false).await?;
    let to = resolve_target(driver, to, false).await?;
    let (node, metadata) = from.existing()?;
    let places = (from.place()?, to.place()?);
    if to.is_within(node) {
        return Err(Error::InvalidPath("a directory cannot move into itself"));
    }
    // A file may be moved to itself: on FAT, that can change the case of its name.
    let replaced = to.found.as_ref().filter(|(other, _)| other.id != node.id);
    match replaced {
        Some((_, other)) if other.is_dir() => return Err(Error::AlreadyExists),
        Some((other, _)) if driver.mount.is_open(other) => return Err(Error::Busy),
        Some(_) if metadata.is_dir() => return Err(Error::NotADirectory),
        None if to.names_directory && !metadata.is_dir() => return Err(Error::NotADirectory),
        _ => {}
    }
    let _changing = driver.mount.change()?;
    driver.rename(places.0, places.1).await
}
