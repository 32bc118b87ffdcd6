//! Where a copy goes, and the rule that keeps it there.
//!
//! Every file is named by an open folder and one plain name. Folders are opened one name at a time
//! and never through a link, so neither the image's names and links nor links that were in the
//! destination already can lead outside it.

use std::ffi::OsStr;
use std::ops::Deref;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

const FOLDER: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// The top of the copy.
pub struct Destination {
    top: Place,
    /// The folder that was last opened, which the next file is most often in too.
    recent: Option<(Vec<u8>, Rc<OwnedFd>)>,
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
    /// The copy is `dest` itself, unless that is a folder and the original has a `name`.
    pub fn open(dest: &Path, name: Option<&[u8]>) -> Result<Self> {
        let (folder, name) = if dest.is_dir() {
            (dest, name.unwrap_or(b"."))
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
            (parent.unwrap_or(Path::new(".")), name)
        };
        let opened = rustix::fs::open(folder, FOLDER, Mode::empty())
            .with_context(|| format!("cannot open {}", folder.display()))?;
        let top = Place {
            folder: Rc::new(opened),
            name: name.to_vec(),
        };
        Ok(Self { top, recent: None })
    }

    /// The place of the entry whose path below the top is `inside`. Its folder must exist.
    pub fn place(&mut self, inside: &[u8]) -> Result<Place> {
        if inside.is_empty() {
            return Ok(self.top.clone());
        }
        let inside = inside.strip_prefix(b"/").unwrap_or(inside);
        let mut names: Vec<_> = inside.split(|&byte| byte == b'/').collect();
        let is_plain = |name: &&[u8]| !matches!(*name, b"" | b"." | b"..");
        ensure!(names.iter().all(is_plain), "no file can have this name");
        let name = names.pop().unwrap_or_default().to_vec();
        let parent = names.join(&b'/');
        let folder = match self.recent.take() {
            Some((path, folder)) if path == parent => folder,
            _ => {
                let enter = |folder: Rc<OwnedFd>, name: &[u8]| {
                    let flags = FOLDER | OFlags::NOFOLLOW;
                    rustix::fs::openat(&folder, name, flags, Mode::empty()).map(Rc::new)
                };
                let top = enter(self.top.folder.clone(), &self.top.name)?;
                names.into_iter().try_fold(top, enter)?
            }
        };
        self.recent = Some((parent, folder.clone()));
        Ok(Place { folder, name })
    }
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
    /// After a rename there is usually nothing left to remove.
    fn drop(&mut self) {
        _ = rustix::fs::unlinkat(&self.folder, &self.name, AtFlags::empty());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_or_link_leads_outside() -> Result<()> {
        let top = tempfile::tempdir()?;
        std::fs::create_dir(top.path().join("folder"))?;
        std::os::unix::fs::symlink("..", top.path().join("link"))?;
        let mut destination = Destination::open(top.path(), None)?;
        assert_eq!(destination.place(b"/folder/file")?.name, b"file");
        for path in ["..", "../x", "//x", "folder/../../x", "folder/.", "link/x"] {
            assert!(destination.place(path.as_bytes()).is_err(), "{path}");
        }
        assert!(destination.place(b"link")?.make_folder().is_err());
        Ok(())
    }
}
