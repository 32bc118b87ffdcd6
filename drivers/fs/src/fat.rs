//! FAT12, FAT16, FAT32 and exFAT, on the codecs of `hadris-fat-raw`.
//!
//! Metadata is read and changed under one lock, in [attempts](attempt). File data is read outside
//! that lock, so the reads of different files overlap.
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

mod allocation;
mod arithmetic;
mod attempt;
mod cache;
mod case;
mod chain;
mod commit;
mod content;
mod directory;
mod driver;
mod entry_sets;
#[cfg(feature = "fat")]
mod format;
mod geometry;
mod index;
mod inode;
mod mount;
mod names;
mod pages;
mod short_entries;
mod short_name;
mod transfer;
mod volume;

use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use hadris_fat_raw::ATTR_READ_ONLY;
use quod_block::runtime::Mutex;

pub use self::cache::Cache;
use self::driver::{Intent, Operation};
#[cfg(feature = "fat")]
pub use self::format::format;
use self::geometry::Geometry;
use self::inode::{Inode, Item, Stamp};
use self::mount::Survey;
use self::volume::{ROOT, Volume};
use crate::error::{Error, ReadOnly, Result};
use crate::kind::{Capability, Kind};
use crate::metadata::{Entry, Metadata, SetMetadata};
use crate::node::{Cursor, New, Node, Place};
use crate::options::Options;

/// How many entries of a directory are read at once.
const ENTRIES: usize = 32;

pub struct Fat {
    /// `None` once it has been unmounted.
    volume: Mutex<Option<Volume>>,
    cache: Rc<Cache>,
    kind: Kind,
    options: Options,
}

fn node(inode: &Inode) -> Node {
    Node::pinned(inode.id, inode.pin.clone())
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
        let geometry = Geometry::new(boot, kind, cache.size());
        let geometry = geometry.map_err(|detail| Error::Damaged(detail.into()))?;
        let cache = Rc::new(cache);
        let mut volume = Volume::new(geometry, cache.clone(), options.cache_bytes, read_only);
        let mut exfat = volume.geometry.is_exfat().then(Survey::default);
        let survey = &mut |volume: &mut Volume| match &mut exfat {
            Some(survey) if volume.geometry.is_exfat() => survey.advance(volume, boot),
            _ => volume.survey_fat(),
        };
        volume.run(Intent::Read, survey).await?;
        if volume.needs_check {
            log::warn!("the filesystem was not cleanly unmounted; run fsck on it");
        }
        let read_only = volume.read_only.clone();
        let fat = Self {
            volume: Mutex::new(Some(volume)),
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

    /// The volume behind the lock, with the time set if it is to change.
    fn enter<'a>(&self, held: &'a mut Option<Volume>, intent: Intent) -> Result<&'a mut Volume> {
        let Some(volume) = held else {
            return Err(Error::Unmounted);
        };
        if intent == Intent::Change {
            volume.now = Stamp::new(self.options.timestamp());
        }
        Ok(volume)
    }

    async fn run(&self, intent: Intent, operation: Operation<'_>) -> Result {
        let mut guard = self.volume.lock().await;
        self.enter(&mut guard, intent)?.run(intent, operation).await
    }

    pub fn root(&self) -> Node {
        Node::new(ROOT)
    }

    pub async fn lookup(&self, place: Place<'_>) -> Result<Option<(Node, Metadata)>> {
        let (mut cursor, mut found) = (0, None);
        self.run(Intent::Read, &mut |volume| {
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
        let mut metadata = None;
        self.run(Intent::Read, &mut |volume| {
            let inode = volume.inode(node.id)?;
            metadata = Some(volume.metadata(&inode.link.borrow(), &inode.record.get()));
            Ok(())
        })
        .await?;
        metadata.ok_or(Error::NotFound)
    }

    /// The name of `node` as it is stored, which may differ in case from the one that found it.
    pub async fn stored_name(&self, node: &Node) -> Result<String> {
        let mut name = String::new();
        self.run(Intent::Read, &mut |volume| {
            name.clone_from(&volume.inode(node.id)?.link.borrow().name);
            Ok(())
        })
        .await?;
        Ok(name)
    }

    pub async fn read_dir(&self, directory: &Node, cursor: &mut Cursor) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        self.run(Intent::Read, &mut |volume| {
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
        self.run(Intent::Read, &mut |volume| {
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
        self.run(Intent::Read, &mut |volume| {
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
        self.run(Intent::Change, &mut |volume| {
            let parent = volume.inode(place.directory.id)?;
            made = node(&*volume.create(&parent, name, is_directory)?);
            Ok(())
        })
        .await?;
        Ok(made)
    }

    pub async fn remove(&self, place: Place<'_>, node: &Node) -> Result {
        let mut checked = 0;
        self.run(Intent::Change, &mut |volume| {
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
        self.run(Intent::Change, &mut |volume| {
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
        self.run(Intent::Change, &mut |volume| {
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

    pub async fn sync(&self) -> Result {
        self.run(Intent::Sync, &mut |_| Ok(())).await
    }

    pub async fn unmount(&self) -> Result {
        let mut guard = self.volume.lock().await;
        let Some(mut volume) = guard.take() else {
            return Err(Error::Unmounted);
        };
        let outcome = volume.run(Intent::Sync, &mut |_| Ok(())).await;
        _ = self.cache.until(&mut || self.cache.close()).await;
        outcome
    }

    /// Gives back the memory of what can be read again.
    pub fn shrink(&self) {
        // An operation that is under way keeps the metadata that it has fetched.
        if let Some(Some(volume)) = self.volume.try_lock().as_deref_mut() {
            volume.shrink();
        }
        self.cache.shrink();
    }
}
