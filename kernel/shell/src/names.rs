//! From a word to the paths or the device that it names.

use alloc::{string::String, vec, vec::Vec};

use quod_storage::{
    disk_of, is_file_name,
    path::{display, join},
    volume_of,
};

use crate::{
    error::{Error, Result},
    listing::Listing,
    pattern::Pattern,
    shell::Shell,
    syntax::Word,
};

/// An argument of a command that accepts either a device or a path.
pub enum Name {
    Device(String),
    Path(Vec<u8>),
}

impl Shell {
    pub(crate) fn current_directory(&self) -> Vec<u8> {
        self.directory.borrow().clone().unwrap_or(b"/".into())
    }

    /// `word` as a path from `/`. It is not normalised, since a last `/` or `/.` has a meaning.
    pub(crate) fn path(&self, word: &str) -> Vec<u8> {
        if word.is_empty() || word.starts_with('/') {
            return word.into();
        }
        let path = join(&self.current_directory(), word.as_bytes());
        // Before any `cd`, a word that is under no mount is probably an absolute path that lacks
        // its leading slash. It is passed on unchanged, so that the error says so.
        let leads_nowhere = self.directory.borrow().is_none()
            && word != "."
            && self.storage.locate_bytes(&path).is_err()
            && !self.leads_to_mount(&path);
        if leads_nowhere { word.into() } else { path }
    }

    /// Whether there is a mount point somewhere below `path`.
    pub(crate) fn leads_to_mount(&self, path: &[u8]) -> bool {
        let mounts = self.storage.mounts_below(path);
        mounts.is_ok_and(|mounts| !mounts.is_empty())
    }

    /// Whether `path` is a directory of a filesystem, or a link to one.
    pub(crate) async fn is_directory(&self, path: &[u8]) -> bool {
        let metadata = self.storage.metadata(path).await;
        metadata.is_ok_and(|metadata| metadata.is_dir())
    }

    async fn exists(&self, path: &[u8]) -> bool {
        self.leads_to_mount(path) || self.storage.symlink_metadata(path).await.is_ok()
    }

    /// What `word` names, with no wildcards expanded.
    pub(crate) async fn name(&self, word: &str) -> Name {
        let is_device = if word.starts_with("/dev/") {
            // If a mounted filesystem has a /dev directory, the word names a file in that.
            (disk_of(word).is_some() || volume_of(word).is_some())
                && !self.is_directory(b"/dev").await
        } else if self.directory.borrow().is_none() {
            !word.contains(['/', '*', '?']) && word != "." && word != ".."
        } else {
            disk_of(word).is_some_and(|disk| self.is_disk(disk))
        };
        match is_device {
            true => Name::Device(word.into()),
            false => Name::Path(self.path(word)),
        }
    }

    /// Resolves `word` for a command that takes only a device. A relative path to a file is made
    /// absolute, because the leading slash is how storage tells a file from a disk.
    pub(crate) fn device_name(&self, word: &str) -> String {
        let (prefix, rest) = word.split_at(if word.starts_with("file:") { 5 } else { 0 });
        let is_file = !prefix.is_empty()
            || word.contains('/')
            || word.contains('.')
                && self.directory.borrow().is_some()
                && !disk_of(word).is_some_and(|disk| self.is_disk(disk));
        let whole = [prefix, &display(&self.path(rest))].concat();
        match is_file && is_file_name(&whole) {
            true => whole,
            false => word.into(),
        }
    }

    /// Whether `name` is an attached disk, or looks like a name that a driver gives. The latter
    /// count so that a missing disk is an error, and is not taken for the name of a new file.
    fn is_disk(&self, name: &str) -> bool {
        match name.as_bytes() {
            [b'x', b'v', b'd', _, ..] | [b's', b'd', _] | [b'r', b'a', b'm', b'0'..=b'9', ..] => {
                true
            }
            _ => self.storage.disks().iter().any(|(disk, _)| disk == name),
        }
    }

    /// What `words` name, with their wildcards expanded.
    pub(crate) async fn names(&self, words: &[Word]) -> Result<Vec<Name>> {
        let mut names = Vec::new();
        for word in words {
            match self.name(&word.text).await {
                Name::Path(_) => names.extend(self.expand(word).await?.into_iter().map(Name::Path)),
                device => names.push(device),
            }
        }
        Ok(names)
    }

    /// The paths that `words` name, with their wildcards expanded.
    pub(crate) async fn paths(&self, words: &[Word]) -> Result<Vec<Vec<u8>>> {
        let mut paths = Vec::new();
        for word in words {
            paths.append(&mut self.expand(word).await?);
        }
        Ok(paths)
    }

    /// The one path that `word` names, with its wildcards expanded.
    pub(crate) async fn only_path(&self, word: &Word) -> Result<Vec<u8>> {
        match <[_; 1]>::try_from(self.expand(word).await?) {
            Ok([path]) => Ok(path),
            Err(paths) => Err(Error::Ambiguous(word.text.clone(), paths.len())),
        }
    }

    /// The paths that `word` matches. The word is taken literally if it has no wildcards, if
    /// something has exactly that name, or if nothing matches. So a script that names a file with a
    /// `*` in it touches no other file.
    async fn expand(&self, word: &Word) -> Result<Vec<Vec<u8>>> {
        let literal = self.path(&word.text);
        if word.unquoted.is_empty() || self.exists(&literal).await {
            return Ok(vec![literal]);
        }
        let mut found = vec![match word.text.starts_with('/') {
            true => b"/".into(),
            false => self.current_directory(),
        }];
        let mut start = 0;
        for part in word.text.split('/') {
            let is_active = |offset| word.unquoted.binary_search(&(start + offset)).is_ok();
            let pattern = Pattern::new(part, &is_active);
            let mut next = Vec::new();
            for directory in found {
                if pattern.has_wildcards() {
                    let hidden = part.starts_with('.');
                    self.add_matches(&directory, &pattern, hidden, &mut next)
                        .await?;
                    continue;
                }
                let path = join(&directory, part.as_bytes());
                if path == b"/" || self.exists(&path).await {
                    next.push(path);
                }
            }
            (found, start) = (next, start + part.len() + 1);
        }
        let mut paths = Vec::new();
        for path in found {
            if !word.text.ends_with('/') {
                paths.push(path);
            } else if self.leads_to_mount(&path) || self.is_directory(&path).await {
                paths.push([&path[..], b"/"].concat());
            }
        }
        Ok(if paths.is_empty() {
            vec![literal]
        } else {
            paths
        })
    }

    /// Names that start with a dot are left out unless `hidden`.
    async fn add_matches(
        &self,
        directory: &[u8],
        pattern: &Pattern,
        hidden: bool,
        paths: &mut Vec<Vec<u8>>,
    ) -> Result {
        if directory != b"/"
            && !self.leads_to_mount(directory)
            && !self.is_directory(directory).await
        {
            return Ok(());
        }
        let mut listing = Listing::open(self, directory).await?;
        while let Some(entry) = listing.next().await? {
            if (hidden || !entry.name.starts_with(b".")) && pattern.matches(&entry.name) {
                let path = join(directory, &entry.name);
                self.ensure_memory((paths.len() * (path.len() + 64)) as u64)?;
                paths.push(path);
            }
        }
        Ok(())
    }
}
