//! Copying trees out of an image. Nothing that the worker says of them is believed.

mod budget;
mod destination;
mod restore;

use std::collections::HashMap;
use std::fs::File;
use std::io::{IsTerminal, stdout};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use quod_storage::path::{display, join};
use quod_worker::protocol::{Entry, Item, Kind, Reply, Request};
use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;

pub(super) use self::budget::Budget;
use self::destination::{Destination, Mark, Place};
pub(super) use self::restore::Privileges;
use self::restore::{make_special, restore};
use super::inner::{About, last_name, printable};
use super::opened::{Identity, Opened};
use super::output;
use super::worker::{Worker, out_of_turn};

/// The owner's permission to pass through a folder.
const SEARCHABLE: u16 = 0o100;

/// Writes the file at `path` to standard output. If it is `untrusted`, it cannot steer a terminal.
pub(super) fn print(
    worker: &mut Worker,
    path: Vec<u8>,
    mut budget: Budget,
    untrusted: bool,
) -> Result<()> {
    worker.post(&Request::Read(path))?;
    let on_terminal = stdout().is_terminal();
    loop {
        match worker.receive()? {
            Reply::Item(Item::Data { .. }) => {}
            Reply::Done => return Ok(()),
            _ => return Err(out_of_turn()),
        }
        let piece = worker.link.inbox.payload();
        budget.spend(piece.len() as u64)?;
        let tamed = (untrusted && on_terminal).then(|| output::tame(&display(piece), false));
        if !output::write(tamed.as_ref().map_or(piece, |text| text.as_bytes()))? {
            return Ok(());
        }
        if !on_terminal {
            worker.meter.advance(0, piece.len());
        }
    }
}

/// Copies each of `paths` into the folder `dest`, or one to that name. A folder that exists is
/// merged into, and anything else in the way is replaced. No file is left half copied.
pub(super) fn get(
    image: &mut Opened,
    paths: &[Vec<u8>],
    dest: &Path,
    budget: Budget,
    privileges: Privileges,
) -> Result<()> {
    let mut seen = HashMap::new();
    for path in paths {
        if let Some(other) = last_name(path).and_then(|name| seen.insert(name, path)) {
            let (path, other) = (printable(path), printable(other));
            bail!("the copies of {other} and {path} would have the same name");
        }
    }
    if paths.len() > 1 && !dest.is_dir() {
        let name = dest.display();
        std::fs::create_dir(dest).with_context(|| format!("cannot make the folder {name}"))?;
    }
    let mut copy = Extraction {
        images: image.identities(),
        worker: &mut image.worker,
        destination: Destination::open(dest)?,
        top: &[],
        open_folders: Vec::new(),
        closed_folders: Vec::new(),
        first_names: HashMap::new(),
        budget,
        privileges,
    };
    copy.worker.post(&Request::Get(paths.to_vec()))?;
    let copied = paths.iter().try_for_each(|path| copy.tree(path));
    let copied = copied.and_then(|()| copy.worker.done());
    copied.and(copy.finish())
}

struct Extraction<'a> {
    worker: &'a mut Worker,
    /// The files that are being read.
    images: Vec<Identity>,
    destination: Destination,
    /// The path in the image of the tree that is being copied.
    top: &'a [u8],
    /// The folders from that tree's top down to the one that is being filled, each with the
    /// metadata that it is to get. That comes last, since filling a folder changes its time, and
    /// its mode might forbid it.
    open_folders: Vec<Option<Entry>>,
    /// Finished folders whose mode lacks search permission. It is applied only at the end, because
    /// a later hard link may need to reach a file inside.
    closed_folders: Vec<(Mark, Entry)>,
    /// Where the first copy of each file with several names went, if it could be made.
    first_names: HashMap<u64, Option<Mark>>,
    budget: Budget,
    privileges: Privileges,
}

impl<'a> Extraction<'a> {
    fn item(&mut self) -> Result<Item> {
        match self.worker.receive()? {
            Reply::Item(item) => Ok(item),
            _ => Err(out_of_turn()),
        }
    }

    fn tree(&mut self, top: &'a [u8]) -> Result<()> {
        self.top = top;
        let mut is_first = true;
        loop {
            let entry = match self.item()? {
                Item::Entry(entry) => entry,
                Item::EndOfTree if !is_first => return self.leave_until(0),
                _ => return Err(out_of_turn()),
            };
            // Only the first entry is the top. A second could replace it, and it may be DEST.
            if is_first != (entry.depth == 0) || entry.depth > self.open_folders.len() {
                return Err(out_of_turn());
            }
            self.leave_until(entry.depth)?;
            let place = match is_first {
                true => self
                    .destination
                    .top(last_name(top), entry.kind == Kind::Directory),
                false => self.destination.place(&entry.name),
            };
            let name = entry.name.clone();
            if let Err(error) = place.and_then(|place| self.entry(entry, &place)) {
                return Err(error).about(&self.path_of(&name));
            }
            self.worker.meter.advance(1, 0);
            is_first = false;
        }
    }

    /// The path in the image of the entry `name` of the folder that is being filled.
    fn path_of(&self, name: &[u8]) -> Vec<u8> {
        let mut names = self.destination.names();
        names.push(name);
        match names[1..].join(&b'/') {
            inside if inside.is_empty() => self.top.to_vec(),
            inside => join(self.top, &inside),
        }
    }

    fn entry(&mut self, entry: Entry, place: &Place) -> Result<()> {
        self.budget.spend_on(&entry)?;
        // The next run with this DEST would follow the link, wherever the image has it lead.
        let is_dest = entry.depth == 0 && !self.destination.is_folder();
        ensure!(
            !(is_dest && matches!(entry.kind, Kind::Symlink(_)))
                || self.privileges == Privileges::Kept,
            "it is a link of an untrusted image, which DEST must not become; give a folder as DEST"
        );
        if entry.kind == Kind::Directory {
            // The user's own folder is not given the mode and owner of an image's root.
            let is_ours = place.make_folder()? || entry.depth > 0;
            self.destination.enter(place)?;
            self.open_folders.push(is_ours.then_some(entry));
            return Ok(());
        }
        if let Ok(old) = rustix::fs::statat(&place.folder, &place.name, AtFlags::SYMLINK_NOFOLLOW) {
            let is_image = self.images.contains(&(old.st_dev, old.st_ino));
            ensure!(!is_image, "its copy would replace the image");
        }
        let draft = place.draft();
        let is_made = self.make(&entry, &draft)?;
        if is_made {
            if !matches!(entry.kind, Kind::HardLink(_)) {
                restore(&draft, &entry, self.privileges, &mut self.worker.meter);
            }
            draft.publish(place)?;
        }
        if let Some(number) = entry.shared {
            let mark = is_made.then(|| self.destination.mark(place));
            self.first_names.insert(number, mark);
        }
        Ok(())
    }

    /// Makes anything but a folder, unless that is not allowed.
    fn make(&mut self, entry: &Entry, draft: &Place) -> Result<bool> {
        let mut lose = |what| {
            self.worker.meter.lose(what);
            Ok(false)
        };
        match &entry.kind {
            Kind::File(length) => self.content(*length, draft)?,
            Kind::Symlink(target) => rustix::fs::symlinkat(target, &draft.folder, &draft.name)?,
            Kind::HardLink(number) => {
                let Some(first) = self.first_names.get(number).ok_or_else(out_of_turn)? else {
                    return lose("further names of device files");
                };
                let first = self.destination.find(first)?;
                let (from, to) = ((&first.folder, &first.name), (&draft.folder, &draft.name));
                rustix::fs::linkat(from.0, from.1, to.0, to.1, AtFlags::empty())?;
            }
            Kind::HardLinkByPath(_) => return Err(out_of_turn()),
            Kind::CharDevice(..) | Kind::BlockDevice(..)
                if self.privileges == Privileges::Withheld =>
            {
                return lose("device files of an untrusted image (--keep-privileges)");
            }
            kind => match make_special(draft, kind) {
                Err(Errno::PERM) => return lose("device files, which only root may make"),
                made => made?,
            },
        }
        Ok(true)
    }

    fn content(&mut self, length: u64, to: &Place) -> Result<()> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let to = File::from(rustix::fs::openat(
            &to.folder,
            &to.name,
            flags,
            Mode::from(0o600),
        )?);
        let mut end = 0;
        loop {
            let offset = match self.item()? {
                Item::Data { offset } => offset,
                Item::EndOfFile if end == length => return Ok(()),
                Item::EndOfFile => return Ok(to.set_len(length)?),
                _ => return Err(out_of_turn()),
            };
            let piece = self.worker.link.inbox.payload();
            let fits = (end..=length).contains(&offset) && piece.len() as u64 <= length - offset;
            ensure!(fits, "the worker sent data outside the file, or twice");
            to.write_all_at(piece, offset)?;
            if !piece.is_empty() {
                end = offset + piece.len() as u64;
            }
            self.worker.meter.advance(0, piece.len());
        }
    }

    /// Finishes folders until `depth` are left open.
    fn leave_until(&mut self, depth: usize) -> Result<()> {
        while self.open_folders.len() > depth {
            let (entry, place) = (self.open_folders.pop().flatten(), self.destination.leave()?);
            match entry {
                Some(entry) if entry.mode & SEARCHABLE == 0 => {
                    self.closed_folders
                        .push((self.destination.mark(&place), entry));
                }
                Some(entry) => {
                    restore(&place, &entry, self.privileges, &mut self.worker.meter);
                    self.budget.forget(&entry);
                }
                None => {}
            }
        }
        Ok(())
    }

    /// Gives every folder its metadata, even after a failure.
    fn finish(mut self) -> Result<()> {
        self.leave_until(0)?;
        for (mark, entry) in &self.closed_folders {
            let place = self.destination.find(mark)?;
            restore(&place, entry, self.privileges, &mut self.worker.meter);
        }
        Ok(())
    }
}
