//! The rules for making, opening, removing and moving names, which all formats share.

use alloc::boxed::Box;
use alloc::rc::Rc;

use crate::error::{Error, MAX_PATH, Result};
use crate::metadata::FileType;
use crate::mount::{Locked, Open};
use crate::node::{New, Node};
use crate::options::OpenOptions;
use crate::path::{Location, Resolved, find, resolve, resolve_parent};

/// What a removal may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Removal {
    File,
    Directory,
    Either,
}

/// Fails unless something that `is_directory`, or is not, can be made where `target` led.
fn check_vacant(target: &Resolved, is_directory: bool) -> Result {
    match target.found {
        Some(_) => Err(Error::AlreadyExists),
        None if target.names_directory && !is_directory => Err(Error::NotFound),
        None => Ok(()),
    }
}

pub async fn create(engine: &Locked<'_>, location: &Location, new: New<'_>) -> Result<Node> {
    match new {
        New::Symlink(target) if target.len() >= MAX_PATH => return Err(Error::PathTooLong),
        New::Symlink(target) if target.is_empty() || target.contains(&0) => {
            return Err(Error::InvalidPath(
                "a link's target cannot be empty or hold a NUL",
            ));
        }
        _ => {}
    }
    let target = resolve(engine, location, false).await?;
    check_vacant(&target, matches!(new, New::Directory))?;
    let _changing = engine.mount.change()?;
    engine.create(target.place()?, new).await
}

pub async fn open(engine: &Locked<'_>, location: &Location, how: OpenOptions) -> Result<Rc<Open>> {
    // A file that is to start empty is most often new.
    if engine.checks_names() && (how.create_new || how.create && how.truncate) {
        let parent = resolve_parent(engine, location).await?;
        if let (false, Ok(_changing)) = (parent.names_directory, engine.mount.change()) {
            match engine.create(parent.place()?, New::File).await {
                Ok(file) => return Ok(engine.mount.open(file)),
                // The name may exist, and then these do not matter.
                Err(Error::AlreadyExists | Error::Protected | Error::NoSpace) => {}
                Err(Error::Disk(quod_block::Error::NoRoom)) => {}
                Err(error) => return Err(error),
            }
        }
    }
    let target = resolve(engine, location, !how.no_follow && !how.create_new).await?;
    let file = match &target.found {
        Some((file, metadata)) if !how.create_new => {
            match metadata.file_type {
                FileType::File => {}
                FileType::Directory => return Err(Error::IsADirectory),
                _ => return Err(Error::NotAFile),
            }
            if how.truncate {
                let _changing = engine.mount.change()?;
                Box::pin(engine.set_len(file, 0)).await?;
            }
            file.clone()
        }
        None if !how.create && !how.create_new => return Err(Error::NotFound),
        _ => {
            check_vacant(&target, false)?;
            let _changing = engine.mount.change()?;
            engine.create(target.place()?, New::File).await?
        }
    };
    Ok(engine.mount.open(file))
}

pub async fn link(engine: &Locked<'_>, original: &Location, link: &Location) -> Result {
    let (node, metadata) = find(engine, original, false).await?;
    if metadata.is_dir() {
        return Err(Error::IsADirectory);
    }
    let target = resolve(engine, link, false).await?;
    check_vacant(&target, false)?;
    let _changing = engine.mount.change()?;
    engine.link(target.place()?, &node).await
}

pub async fn remove(engine: &Locked<'_>, location: &Location, removal: Removal) -> Result {
    if engine.checks_names() && removal == Removal::Either && !engine.mount.has_any_open() {
        // Nothing depends on what the name stands for.
        let parent = resolve_parent(engine, location).await?;
        if let (false, Ok(_changing)) = (parent.names_directory, engine.mount.change()) {
            return engine.remove_name(parent.place()?).await;
        }
    }
    let target = resolve(engine, location, false).await?;
    let (node, metadata) = target.existing()?;
    match (removal, metadata.is_dir()) {
        (Removal::File, true) => return Err(Error::IsADirectory),
        (Removal::Directory, false) => return Err(Error::NotADirectory),
        (_, false) if engine.mount.is_open(node) => return Err(Error::Busy),
        _ => {}
    }
    let _changing = engine.mount.change()?;
    engine.remove(target.place()?, node).await?;
    engine.mount.note_removed(node);
    Ok(())
}

pub async fn rename(engine: &Locked<'_>, from: &Location, to: &Location) -> Result {
    let from = resolve(engine, from, false).await?;
    let to = resolve(engine, to, false).await?;
    let (node, metadata) = from.existing()?;
    let places = (from.place()?, to.place()?);
    if to.is_within(node) {
        return Err(Error::InvalidPath("a directory cannot move into itself"));
    }
    // A file may be moved to itself: on FAT, that can change the case of its name.
    let replaced = to.found.as_ref().filter(|(other, _)| other.id != node.id);
    match replaced {
        Some((_, other)) if other.is_dir() => return Err(Error::AlreadyExists),
        Some((other, _)) if engine.mount.is_open(other) => return Err(Error::Busy),
        Some(_) if metadata.is_dir() => return Err(Error::NotADirectory),
        None if to.names_directory && !metadata.is_dir() => return Err(Error::NotADirectory),
        _ => {}
    }
    let _changing = engine.mount.change()?;
    let replaced = replaced.map(|(other, _)| other);
    engine.rename(places.0, places.1, node, replaced).await
}
