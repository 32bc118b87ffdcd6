//! Copying a tree out of an image.

mod destination;
mod restore;

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use quod_fs::{FileSystem, Metadata, OpenOptions, WalkEntry};
use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;

use self::destination::{Destination, Place};
use self::restore::{Attributes, make_special, restore};
use super::inner::{About, PIECE_BYTES, last_name, printable};
use super::meter::Meter;
use super::task::text;

/// Copies `path` to `dest`, or into it if it is a folder. A folder that exists is merged into, and
/// anything else in the way is replaced. No file is left half copied.
pub(super) async fn get(
    files: &FileSystem,
    path: &[u8],
    dest: &Path,
    meter: &mut Meter,
) -> Result<()> {
    let is_folder = files.symlink_metadata(path).await.about(path)?.is_dir();
    let names_a_folder = dest.as_os_str().as_encoded_bytes().ends_with(b"/");
    ensure!(
        is_folder || !names_a_folder || dest.is_dir(),
        "there is no folder {}",
        dest.display()
    );
    let mut copy = Extraction {
        files,
        destination: Destination::open(dest, last_name(path))?,
        folders: Vec::new(),
        first_names: HashMap::new(),
        piece: vec![0; PIECE_BYTES],
        meter,
    };
    let copied = copy.tree(path).await;
    // Folders get their metadata last and from the inside out: filling one changes its time, and
    // its mode might forbid that.
    let mut finished = Ok(());
    for (inside, metadata, attributes) in copy.folders.iter().rev() {
        let place = copy.destination.place(inside);
        let restored = place.map(|place| restore(&place, metadata, attributes, copy.meter));
        finished = finished.and(restored.about(inside));
    }
    copied.and(finished)
}

/// Paths called `inside` are relative to the top of the tree that is copied.
struct Extraction<'a> {
    files: &'a FileSystem,
    destination: Destination,
    folders: Vec<(Vec<u8>, Metadata, Attributes)>,
    /// Where the first copy of each inode with several names went.
    first_names: HashMap<u64, Vec<u8>>,
    piece: Vec<u8>,
    meter: &'a mut Meter,
}

impl Extraction<'_> {
    async fn tree(&mut self, top: &[u8]) -> Result<()> {
        let mut walk = self.files.walk(top).await.about(top)?;
        let unreadable = |e: quod_fs::PathError| anyhow!("{}: {}", printable(&e.path), e.error);
        while let Some(entry) = walk.next().await.map_err(unreadable)? {
            let inside = entry.path.get(top.len()..).unwrap_or_default();
            self.entry(&entry, inside).await.about(&entry.path)?;
            self.meter.advance(1, 0)?;
        }
        Ok(())
    }

    async fn entry(&mut self, entry: &WalkEntry, inside: &[u8]) -> Result<()> {
        let (path, metadata) = (&entry.path, &entry.metadata);
        let attributes = self.files.attributes(path).await.map_err(text)?;
        let place = self.destination.place(inside)?;
        if metadata.is_dir() {
            // The user's own folder is not given the mode and owner of an image's root.
            if place.make_folder()? || entry.depth > 0 {
                self.folders.push((inside.to_vec(), *metadata, attributes));
            }
            return Ok(());
        }
        if let Ok(old) = rustix::fs::statat(&place.folder, &place.name, AtFlags::SYMLINK_NOFOLLOW) {
            let is_image = self.meter.is_the_image(old.st_dev, old.st_ino);
            ensure!(!is_image, "its copy would replace the image");
        }
        let draft = place.draft();
        if let Some(first) = self.first_names.get(&metadata.inode) {
            let first = self.destination.place(first)?;
            let (from, to) = ((&first.folder, &first.name), (&draft.folder, &draft.name));
            rustix::fs::linkat(from.0, from.1, to.0, to.1, AtFlags::empty())?;
            return draft.publish(&place);
        }
        if metadata.is_file() {
            self.content(path, metadata.len, &draft).await?;
        } else if metadata.is_symlink() {
            let target = self.files.read_link_bytes(path).await.map_err(text)?;
            rustix::fs::symlinkat(target, &draft.folder, &draft.name)?;
        } else {
            match make_special(&draft, metadata) {
                Err(Errno::PERM) => {
                    self.meter.lose("device files, which only root may make");
                    return Ok(());
                }
                made => made?,
            }
        }
        restore(&draft, metadata, &attributes, self.meter);
        draft.publish(&place)?;
        if metadata.links > 1 {
            self.first_names.insert(metadata.inode, inside.to_vec());
        }
        Ok(())
    }

    async fn content(&mut self, path: &[u8], length: u64, to: &Place) -> Result<()> {
        let from = self
            .files
            .open_with(path, OpenOptions::new().follow_links(false));
        let from = from.await.map_err(text)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let to = File::from(rustix::fs::openat(
            &to.folder,
            &to.name,
            flags,
            Mode::from(0o600),
        )?);
        let mut offset = 0;
        while let Some(data) = from.next_data(offset).await.map_err(text)? {
            offset = offset.max(data.start);
            while offset < data.end {
                let piece = &mut self.piece[..(data.end - offset).min(PIECE_BYTES as u64) as usize];
                let count = from.read_at(offset, piece).await.map_err(text)?;
                ensure!(count > 0, "it ends before its data does");
                to.write_all_at(&piece[..count], offset)?;
                offset += count as u64;
                self.meter.advance(0, count)?;
            }
        }
        Ok(to.set_len(length)?)
    }
}
