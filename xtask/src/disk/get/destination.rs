//! Where a copy goes, and the rule that keeps it there.
//!
//! Every file is named by an open folder and one plain name. Folders are opened one name at a time
//! and never through a link, so neither the image's names and links nor links that were in the
//! destination already can lead outside it.

use std::ffi::OsStr;
use std::iter::successors;
use std::ops::Deref;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use crate::disk::opened::Identity;

const FOLDER: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// The folder that a copy goes into, and the one below it that is being filled.
///
/// Only that one is kept open, so a tree can be deeper than a process can have descriptors.
pub struct Destination {
    dest: PathBuf,
    base: Rc<OwnedFd>,
    /// The name in `base` that the copy is to have, if DEST is not a folder to put it in.
    own_name: Option<Vec<u8>>,
    current: Rc<OwnedFd>,
    /// The folders from `base` down to `current`. Each has its index in `folders`, and the identity
    /// of its parent, which is checked on the way back up.
    way: Vec<(usize, Identity)>,
    /// Every folder that has been entered.
    folders: Vec<Mark>,
}

/// Where an entry is, in a form that holds no descriptor.
#[derive(Clone)]
pub struct Mark {
    /// Its folder's index in [`Destination::folders`], unless that is the base.
    folder: Option<usize>,
    name: Vec<u8>,
}

/// A name in a folder. Whatever acts on it must not follow a link of that name.
#[derive(Clone)]
pub struct Place {
    pub folder: Rc<OwnedFd>,
    pub name: Vec<u8>,
}

/// Where an entry is made, so that it can replace an older one when it is complete.
pub struct Draft(Place);

impl Destination {
    pub fn open(dest: &Path) -> Result<Self> {
        let (folder, own_name) = if dest.is_dir() {
            (dest, None)
        } else {
            // Replacing /dev/stdout or /dev/null is never what was meant.
            ensure!(
                !dest.symlink_metadata().is_ok_and(|old| !old.is_file()),
                "{} is neither a file nor a folder; `quod disk cat` writes to standard output",
                dest.display()
            );
            let parent = dest.parent().filter(|parent| parent != &Path::new(""));
            let name = dest.file_name().map(OsStr::as_bytes);
            let name = name.with_context(|| format!("{dest:?} cannot name a copy"))?;
            (parent.unwrap_or(Path::new(".")), Some(name.to_vec()))
        };
        let opened = rustix::fs::open(folder, FOLDER, Mode::empty())
            .with_context(|| format!("cannot open {}", folder.display()))?;
        let base = Rc::new(opened);
        Ok(Self {
            dest: dest.to_owned(),
            current: base.clone(),
            base,
            own_name,
            way: Vec::new(),
            folders: Vec::new(),
        })
    }

    /// Whether DEST is a folder to put the copy in, as opposed to the copy's own name.
    pub fn is_folder(&self) -> bool {
        self.own_name.is_none()
    }

    /// The place of a tree's top: DEST itself, unless that is a folder and the top has a `name`.
    pub fn top(&self, name: Option<&[u8]>, is_folder: bool) -> Result<Place> {
        let names_a_folder = self.dest.as_os_str().as_bytes().ends_with(b"/");
        ensure!(
            is_folder || !names_a_folder || self.is_folder(),
            "there is no folder {}",
            self.dest.display()
        );
        let name = self.own_name.as_deref().or(name);
        ensure!(is_folder || name.is_some(), "it is not a folder");
        let (folder, name) = (self.base.clone(), name.unwrap_or(b".").to_vec());
        Ok(Place { folder, name })
    }

    /// The place of `name` in the folder that is being filled.
    pub fn place(&self, name: &[u8]) -> Result<Place> {
        let is_plain = !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/');
        ensure!(
            is_plain && !self.way.is_empty(),
            "no file can have this name"
        );
        let (folder, name) = (self.current.clone(), name.to_vec());
        Ok(Place { folder, name })
    }

    /// Starts to fill the folder at `place`, which came from [`Self::top`] or [`Self::place`].
    pub fn enter(&mut self, place: &Place) -> Result<()> {
        let (above, entered) = (
            identity(&place.folder)?,
            open_folder(&place.folder, &place.name)?,
        );
        self.folders.push(self.mark(place));
        self.way.push((self.folders.len() - 1, above));
        self.current = entered;
        Ok(())
    }

    /// Goes back to the folder above, and returns the place of the one that was being filled.
    pub fn leave(&mut self) -> Result<Place> {
        let (left, above) = self.way.pop().context("no folder is being filled")?;
        let folder = match self.way.is_empty() {
            true => self.base.clone(),
            false => open_folder(&self.current, b"..")?,
        };
        ensure!(
            identity(&folder)? == above,
            "a folder was moved while it was being filled"
        );
        self.current = folder.clone();
        let name = self.folders[left].name.clone();
        Ok(Place { folder, name })
    }

    /// The names of the folders from the top down to the one that is being filled.
    pub fn names(&self) -> Vec<&[u8]> {
        Vec::from_iter(
            self.way
                .iter()
                .map(|&(index, _)| &*self.folders[index].name),
        )
    }

    /// A way back to `place`, which is in the folder that is being filled.
    pub fn mark(&self, place: &Place) -> Mark {
        Mark {
            folder: self.way.last().map(|&(index, _)| index),
            name: place.name.clone(),
        }
    }

    pub fn find(&self, mark: &Mark) -> Result<Place> {
        let name = mark.name.clone();
        if mark.folder == self.way.last().map(|&(index, _)| index) {
            let folder = self.current.clone();
            return Ok(Place { folder, name });
        }
        let upwards = successors(mark.folder, |&index| self.folders[index].folder);
        let mut folder = self.base.clone();
        for index in Vec::from_iter(upwards).into_iter().rev() {
            folder = open_folder(&folder, &self.folders[index].name)?;
        }
        Ok(Place { folder, name })
    }
}

fn open_folder(within: &OwnedFd, name: &[u8]) -> Result<Rc<OwnedFd>> {
    let flags = FOLDER | OFlags::NOFOLLOW;
    Ok(Rc::new(rustix::fs::openat(
        within,
        name,
        flags,
        Mode::empty(),
    )?))
}

fn identity(folder: &OwnedFd) -> Result<Identity> {
    let status = rustix::fs::fstat(folder)?;
    Ok((status.st_dev, status.st_ino))
}

impl Place {
    /// Makes a private folder here unless there is one, and says whether it did.
    pub fn make_folder(&self) -> Result<bool> {
        match rustix::fs::mkdirat(&self.folder, &self.name, Mode::RWXU) {
            Err(Errno::EXIST) => {}
            made => return Ok(made.map(|()| true)?),
        }
        let old = rustix::fs::statat(&self.folder, &self.name, AtFlags::SYMLINK_NOFOLLOW)?;
        match FileType::from_raw_mode(old.st_mode) {
            FileType::Directory => Ok(false),
            FileType::Symlink => bail!("a link is in the way of this folder, and is not followed"),
            _ => bail!("a file is in the way of this folder"),
        }
    }

    /// A free name beside this one.
    pub fn draft(&self) -> Draft {
        let mut name = format!(".quod-{}", std::process::id()).into_bytes();
        let is_taken = |name: &[u8]| {
            name == self.name
                || rustix::fs::statat(&self.folder, name, AtFlags::SYMLINK_NOFOLLOW).is_ok()
        };
        while is_taken(&name) {
            name.push(b'~');
        }
        let folder = self.folder.clone();
        Draft(Self { folder, name })
    }
}

impl Draft {
    /// Renames the entry to `place`.
    pub fn publish(self, place: &Place) -> Result<()> {
        Ok(rustix::fs::renameat(
            &self.folder,
            &self.name,
            &place.folder,
            &place.name,
        )?)
    }
}

impl Deref for Draft {
    type Target = Place;

    fn deref(&self) -> &Place {
        &self.0
    }
}

impl Drop for Draft {
    /// A rename leaves the draft's name in place if both names are of the same file.
    fn drop(&mut self) {
        _ = rustix::fs::unlinkat(&self.folder, &self.name, AtFlags::empty());
    }
}
