//! FAT12, FAT16, FAT32 and exFAT, on the codecs of `hadris-fat-raw`.
//!
//! Metadata is read and changed under one lock, in [attempts](attempt). File data is read outside
//! that lock, so the reads of different files overlap.

mod allocation;
mod attempt;
mod cache;
mod case;
mod chain;
mod content;
mod directory;
mod driver;
mod entry_sets;
#[cfg(feature = "fat")]
mod format;
mod geometry;
mod inode;
mod mount;
mod names;
mod pages;
mod short_entries;
mod volume;

use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use hadris_fat_raw::ATTR_READ_ONLY;
use quod_block::runtime::{Mutex, MutexGuard};

use self::attempt::{Stop, damaged};
pub use self::cache::Cache;
use self::driver::{Driver, Operation};
#[cfg(feature = "fat")]
pub use self::format::format;
use self::inode::{Inode, Item, Stamp};
use self::volume::{ROOT, Volume};
use crate::data::{Sink, Source};
use crate::error::{Error, ReadOnly, Result};
use crate::kind::{Capability, Kind};
use crate::metadata::{Entry, Metadata, SetMetadata};
use crate::node::{Cursor, New, Node, Place};
use crate::options::Options;

/// How many entries of a directory are read at once.
const ENTRIES: usize = 32;

pub struct Fat {
    /// `None` once it has been unmounted.
    driver: Mutex<Option<Driver>>,
    cache: Rc<Cache>,
    kind: Kind,
    options: Options,
}

fn node(inode: &Inode) -> Node {
    Node::pinned(inode.id, inode.pin.clone())
}

fn mounted(driver: &mut Option<Driver>) -> Result<&mut Driver> {
    driver.as_mut().ok_or(Error::Unmounted)
}

impl Fat {
    /// Mounts the volume whose first sector is `boot`, and says why it is read-only, if it is.
    pub async fn mount(
        cache: Cache,
        boot: &[u8; 512],
        kind: Kind,
        options: &Options,
        read_only: Option<ReadOnly>,
    ) -> Result<(Self, Option<ReadOnly>)> {
        let cache = Rc::new(cache);
        let driver =
            mount::mount(cache.clone(), boot, kind, options.cache_bytes, read_only).await?;
        let read_only = driver.read_only.clone();
        let fat = Self {
            driver: Mutex::new(Some(driver)),
            cache,
            kind,
            options: options.clone(),
        };
        Ok((fat, read_only))
    }

    /// Whether this build has the cargo feature for `kind`.
    pub fn is_built(kind: Kind) -> bool {
        match kind {
            Kind::ExFat => cfg!(feature = "exfat"),
            _ => cfg!(feature = "fat") && !kind.is_ext(),
        }
    }

    pub fn lacks(&self, capability: Capability) -> Error {
        Error::CannotKeep(self.kind, capability)
    }

    async fn lock(&self, changes: bool) -> MutexGuard<'_, Option<Driver>> {
        let mut guard = self.driver.lock().await;
        if let (Some(driver), true) = (&mut *guard, changes) {
            driver.volume.now = Stamp::new(self.options.timestamp());
        }
        guard
    }

    async fn run(&self, changes: bool, operation: Operation<'_>) -> Result {
        let mut guard = self.lock(changes).await;
        mounted(&mut guard)?.run(changes, operation).await
    }

    pub fn root(&self) -> Node {
        Node::new(ROOT)
    }

    pub async fn lookup(&self, place: Place<'_>) -> Result<Option<(Node, Metadata)>> {
        let (mut cursor, mut found) = (0, None);
        self.run(false, &mut |volume| {
            let directory = volume.inode(place.directory.id)?;
            if let Ok(name) = str::from_utf8(place.name)
                && let Some((link, record)) = volume.find(&directory, name, &mut cursor)?
            {
                let metadata = volume.metadata(&link, &record);
                found = Some((node(&volume.intern(link, record)), metadata));
            }
            Ok(())
        })
        .await?;
        Ok(found)
    }

    pub async fn metadata(&self, node: &Node) -> Result<Metadata> {
        let mut metadata = Err(Error::NotFound);
        self.run(false, &mut |volume| {
            let inode = volume.inode(node.id)?;
            metadata = Ok(volume.metadata(&inode.link.borrow(), &inode.record.get()));
            Ok(())
        })
        .await?;
        metadata
    }

    /// The name of `node` as it is stored, which may differ in case from the one that found it.
    pub async fn stored_name(&self, node: &Node) -> Result<String> {
        let mut name = String::new();
        self.run(false, &mut |volume| {
            name.clone_from(&volume.inode(node.id)?.link.borrow().name);
            Ok(())
        })
        .await?;
        Ok(name)
    }

    pub async fn read_dir(&self, directory: &Node, cursor: &mut Cursor) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        self.run(false, &mut |volume| {
            let directory = volume.inode(directory.id)?;
            volume.scan(&directory, &mut cursor.slot, &mut |volume, item| {
                if let Item::File(link, record, _) = item {
                    let metadata = volume.metadata(&link, &record);
                    entries.push(Entry::new(link.name.into(), metadata));
                }
                entries.len() < ENTRIES
            })
        })
        .await?;
        Ok(entries)
    }

    pub async fn label(&self) -> Result<String> {
        let (mut cursor, mut label) = (0, None);
        self.run(false, &mut |volume| {
            let root = volume.inode(ROOT)?;
            volume.scan(&root, &mut cursor, &mut |volume, item| {
                label = match item {
                    Item::Other(slot) if volume.geometry.is_exfat() => entry_sets::label(&slot),
                    Item::Other(slot) => short_entries::label(&slot),
                    _ => None,
                };
                label.is_none()
            })
        })
        .await?;
        Ok(label.unwrap_or_default())
    }

    /// Its bytes in all, and those that are free or will be after the next commit.
    pub async fn space(&self) -> Result<(u64, u64)> {
        let (mut progress, mut space) = ((0, 0), (0, 0));
        self.run(false, &mut |volume| {
            let (free, total) = (
                volume.count_free(&mut progress)?,
                volume.geometry.cluster_count(),
            );
            let orphans = volume.orphans.iter();
            let free = orphans.fold(free, |free, orphan| free.saturating_add(orphan.count));
            space = (
                volume.geometry.bytes(total),
                volume.geometry.bytes(free.min(total)),
            );
            Ok(())
        })
        .await?;
        Ok(space)
    }

    pub async fn create(&self, place: Place<'_>, new: New<'_>) -> Result<Node> {
        let is_directory = match new {
            New::File => false,
            New::Directory => true,
            New::Symlink(_) => return Err(self.lacks(Capability::SymbolicLinks)),
            New::Special(_special) => return Err(self.lacks(Capability::SpecialFiles)),
        };
        let (name, mut made) = (names::storable(place.name)?, self.root());
        self.run(true, &mut |volume| {
            let parent = volume.inode(place.directory.id)?;
            made = node(&*volume.create(&parent, name, is_directory)?);
            Ok(())
        })
        .await?;
        Ok(made)
    }

    pub async fn remove(&self, place: Place<'_>, node: &Node) -> Result {
        let mut checked = 0;
        self.run(true, &mut |volume| {
            let (parent, inode) = (volume.inode(place.directory.id)?, volume.inode(node.id)?);
            volume.remove(&parent, &inode, &mut checked)
        })
        .await
    }

    pub async fn rename(
        &self,
        from: Place<'_>,
        to: Place<'_>,
        node: &Node,
        replaced: Option<&Node>,
    ) -> Result {
        let (name, mut checked) = (names::storable(to.name)?, 0);
        self.run(true, &mut |volume| {
            let (from, to) = (
                volume.inode(from.directory.id)?,
                volume.inode(to.directory.id)?,
            );
            let inode = volume.inode(node.id)?;
            let replaced = replaced.map(|other| volume.inode(other.id)).transpose()?;
            volume.rename(
                [&from, &to],
                &inode,
                name,
                replaced.as_deref(),
                &mut checked,
            )
        })
        .await
    }

    pub async fn set_metadata(&self, node: &Node, changes: &SetMetadata) -> Result {
        if changes.uid.unwrap_or(0) != 0 || changes.gid.unwrap_or(0) != 0 {
            return Err(self.lacks(Capability::Owners));
        }
        let mut outcome = Ok(());
        self.run(true, &mut |volume| {
            let inode = volume.inode(node.id)?;
            let mut record = inode.record.get();
            if changes.mode.is_some_and(|mode| mode != record.mode()) {
                record.attributes ^= ATTR_READ_ONLY;
                if changes.mode != Some(record.mode()) {
                    outcome = Err(self.lacks(Capability::Modes));
                    return Ok(());
                }
            }
            record.modified = changes.modified.map_or(record.modified, Stamp::new);
            record.accessed = changes.accessed.map_or(record.accessed, Stamp::new);
            volume.store(&inode.link.borrow(), &record)?;
            // The root has no entry to keep anything in.
            if inode.id != ROOT {
                inode.record.set(record);
            }
            Ok(())
        })
        .await?;
        outcome
    }

    pub async fn read(&self, file: &Node, offset: u64, mut sink: Sink<'_>) -> Result<usize> {
        let (io, mut done, mut seen) = (Rc::default(), 0, None::<(Rc<Inode>, u32)>);
        let outcome = async {
            loop {
                let (mut len, mut place) = (0, None::<Range<u64>>);
                self.run(false, &mut |volume| {
                    let inode = volume.inode(file.id)?;
                    let (record, at) = (inode.record.get(), offset + done as u64);
                    len = record
                        .len
                        .saturating_sub(at)
                        .min((sink.len() - done) as u64);
                    if record.len > volume.geometry.size {
                        return Err(damaged("a file is longer than its volume"));
                    } else if len > 0 && at < record.valid {
                        let found = volume.map(&inode, at, len.min(record.valid - at))?;
                        place =
                            Some(found.ok_or(damaged(
                                "a file has fewer clusters than its length needs",
                            ))?);
                    }
                    let truncations = inode.truncations.get();
                    seen.get_or_insert((inode, truncations));
                    Ok(())
                })
                .await?;
                match (place, &sink) {
                    (None, _) => sink.zero(done, len as usize),
                    (Some(place), &Sink::Buffer(buffer, at, _))
                        if self.cache.direct_len(&place, at + done) > 0 =>
                    {
                        len = self.cache.direct_len(&place, at + done);
                        let whole = place.start..place.start + len;
                        self.cache
                            .read_direct(whole, buffer, at + done, &io)
                            .await?;
                    }
                    (Some(place), _) => {
                        len = place.end - place.start;
                        self.cache.read(place, &mut sink, done).await?;
                    }
                }
                done += len as usize;
                if len > 0 && done < sink.len() {
                    continue;
                }
                self.cache.finish(&io).await?;
                match seen.take() {
                    Some((inode, before)) if inode.truncations.get() != before => done = 0,
                    _ => return Ok(done),
                }
            }
        };
        let outcome = outcome.await;
        if outcome.is_err() {
            // The caller's buffer is free when this returns.
            _ = self.cache.finish(&io).await;
        }
        outcome
    }

    /// Writes `source` at `offset`, after filling any gap before it with zeroes.
    pub async fn write(&self, file: &Node, mut offset: u64, mut source: Source<'_>) -> Result {
        let (io, mut guard) = (Rc::default(), self.lock(true).await);
        let driver = mounted(&mut guard)?;
        if offset + source.len() > driver.volume.geometry.longest_file() {
            return Err(Error::FileTooLarge);
        } else if offset > driver.volume.geometry.size {
            return Err(Error::NoSpace);
        }
        let (start, mut old_len) = (offset, None);
        let mut step = |volume: &mut Volume| {
            let inode = volume.inode(file.id)?;
            let record = inode.record.get();
            old_len.get_or_insert(record.len);
            if record.valid < offset {
                let zeroes = Source::Zeroes(offset - record.valid);
                volume.write(&self.cache, &inode, record.valid, zeroes, &io)?;
                return Err(Stop::Again);
            }
            let len = volume.write(&self.cache, &inode, offset, source, &io)?;
            (offset, source) = (offset + len, source.skip(len));
            if source.len() > 0 {
                Err(Stop::Again)
            } else {
                Ok(())
            }
        };
        let outcome = driver.run(true, &mut step).await;
        if let (Err(_), Some(len)) = (
            &outcome,
            old_len.filter(|&len| len < start && offset == start),
        ) {
            // The zeroes were only for the sake of what could not be written after them.
            let mut checked = 0;
            let undo = &mut |volume: &mut Volume| {
                let inode = volume.inode(file.id)?;
                volume.truncate(&inode, len, &mut checked)
            };
            _ = driver.run(true, undo).await;
        }
        drop(guard);
        outcome.and(self.cache.finish(&io).await)
    }

    pub async fn set_len(&self, file: &Node, len: u64) -> Result {
        let (mut checked, mut grows) = (0, false);
        self.run(true, &mut |volume| {
            let inode = volume.inode(file.id)?;
            grows = len > inode.record.get().len;
            if grows {
                Ok(())
            } else {
                volume.truncate(&inode, len, &mut checked)
            }
        })
        .await?;
        if grows {
            self.write(file, len - 1, Source::Zeroes(1)).await?;
        }
        Ok(())
    }

    pub async fn sync(&self) -> Result {
        mounted(&mut *self.lock(false).await)?.commit().await
    }

    pub async fn unmount(&self) -> Result {
        let mut guard = self.lock(false).await;
        let mut driver = guard.take().ok_or(Error::Unmounted)?;
        let outcome = driver.commit().await;
        driver.finish_discards(0).await;
        self.cache.close().await;
        outcome
    }

    /// Gives back the memory of what can be read again.
    pub fn shrink(&self) {
        // An operation that is under way keeps the metadata that it has fetched.
        if let Some(Some(driver)) = self.driver.try_lock().as_deref_mut() {
            driver.volume.shrink();
        }
        self.cache.shrink();
    }
}
