//! The calls of the file API, as operations on a volume.

use alloc::boxed::Box;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use hadris_fat_raw::{ATTR_HIDDEN, ATTR_READ_ONLY, ATTR_SYSTEM};
use quod_block::runtime::Mutex;
use quod_fs_driver::{
    Cache, Call, Capability, Cursor, Driver, Entry, Error, Identity, Kind, Metadata, New, Node,
    Place, ReadOnly, Result, SetMetadata, Settings, Sink, Source, Space,
};

use crate::attempt::Attempt;
use crate::directory::{Match, Search};
use crate::geometry::Geometry;
use crate::inode::{Inode, Item, Stamp};
use crate::mount::Survey;
use crate::run::{Intent, Shared, run};
use crate::volume::{ROOT, Volume};
use crate::{entry_sets, names, short_entries};

/// How many entries of a directory are read at once.
const ENTRIES: usize = 32;

struct Fat {
    shared: Shared,
    kind: Kind,
    read_only: Option<ReadOnly>,
}

/// Mounts the volume of `kind` that starts at the first byte of the disk beneath `cache`.
pub async fn mount(cache: Cache, kind: Kind, settings: &Settings) -> Result<impl Driver + use<>> {
    let mut boot = [0; 512];
    cache.read_at(0, &mut boot).await?;
    let geometry = Geometry::new(&boot, kind).map_err(Error::damaged)?;
    let read_only = (settings.read_only.clone())
        .or((geometry.size() > cache.size()).then_some(ReadOnly::CutShort))
        .or(geometry.read_only.clone());
    let cache = Rc::new(cache);
    let mut volume = Volume::new(geometry, cache.clone(), settings.cache_bytes, read_only);
    let mut exfat = volume.geometry.is_exfat().then(Survey::default);
    let survey = &mut |volume: &mut Volume| match &mut exfat {
        Some(survey) if volume.geometry.is_exfat() => survey.advance(volume, &boot),
        _ => volume.survey_fat(),
    };
    run(&mut volume, Intent::Read, survey).await?;
    if volume.needs_check {
        log::warn!("the filesystem was not cleanly unmounted; run fsck on it");
    }
    Ok(Fat {
        kind,
        read_only: volume.read_only.clone(),
        shared: Shared {
            volume: Mutex::new(Some(volume)),
            cache,
            settings: settings.clone(),
        },
    })
}

fn node(inode: &Inode) -> Node {
    Node::with_state(inode.id, inode.pin.clone())
}

impl Fat {
    /// Runs an operation that has a result.
    async fn run<T>(
        &self,
        intent: Intent,
        mut operation: impl FnMut(&mut Volume) -> Attempt<T>,
    ) -> Result<T> {
        let mut value = None;
        let keep = &mut |volume: &mut Volume| operation(volume).map(|found| value = Some(found));
        self.shared.run(intent, keep).await?;
        Ok(value.expect("an operation that has succeeded has left its result"))
    }

    /// What is at `place`. The node keeps it in memory through the attempts of the next operation.
    fn find(&self, place: Place<'_>) -> impl Future<Output = Result<Option<(Match, Node)>>> {
        let mut search = Search::default();
        self.run(Intent::Read, move |volume| {
            let found = volume.find(place, &mut search)?;
            Ok(found.map(|(fit, inode)| (fit, node(&inode))))
        })
    }

    fn look_up<'a>(&'a self, place: Place<'a>, least: Match) -> Call<'a, Option<(Node, Metadata)>> {
        let mut search = Search::default();
        Box::pin(self.run(Intent::Read, move |volume| {
            let found = (volume.find(place, &mut search)?).filter(|(fit, _)| *fit >= least);
            Ok(found.map(|(_, inode)| (node(&inode), volume.metadata_of(&inode))))
        }))
    }

    /// Gives `holder`, whose short name is the name in `place`, another short name. The change is
    /// made durable, so that a power cut cannot leave two entries with one short name.
    async fn take_alias(&self, place: Place<'_>, holder: &Node) -> Result {
        let change = &mut |volume: &mut Volume| {
            let (parent, inode) = (volume.inode(place.directory.id)?, volume.inode(holder.id)?);
            volume.change_alias(&parent, &inode)
        };
        self.shared.run(Intent::Change, change).await?;
        self.sync().await
    }

    fn lacks(&self, capability: Capability) -> Error {
        Error::CannotKeep(self.kind, capability)
    }
}

impl Driver for Fat {
    fn kind(&self) -> Kind {
        self.kind
    }

    fn supports(&self, _: Capability) -> bool {
        false
    }

    fn identity(&self) -> Call<'_, Identity> {
        let (mut cursor, mut label) = (0, None);
        Box::pin(self.run(Intent::Read, move |volume| {
            let root = volume.inode(ROOT)?;
            volume.scan(&root, &mut cursor, &mut |volume, item| {
                label = match item {
                    Item::Other(slot) if volume.geometry.is_exfat() => entry_sets::label(&slot),
                    Item::Other(slot) => short_entries::label(&slot),
                    _ => None,
                };
                label.is_none()
            })?;
            let spell = |serial: u32| format!("{:04X}-{:04X}", serial >> 16, serial & 0xffff);
            let serial = volume.geometry.serial.map(spell).unwrap_or_default();
            Ok(Identity::new(
                label.take().unwrap_or_default().as_bytes(),
                serial,
            ))
        }))
    }

    /// What the next commit will free counts as free.
    fn space(&self) -> Call<'_, Space> {
        let mut progress = (0, 0);
        Box::pin(self.run(Intent::Read, move |volume| {
            let free = volume.count_free(&mut progress)?;
            let (geometry, orphans) = (&volume.geometry, volume.orphans.iter());
            // On a damaged volume, files may have shared their clusters.
            let free = orphans.fold(free, |free, orphan| free.saturating_add(orphan.count));
            let total = geometry.cluster_count();
            Ok(Space::new(
                geometry.bytes(total),
                geometry.bytes(free.min(total)),
            ))
        }))
    }

    fn root(&self) -> Node {
        Node::new(ROOT)
    }

    fn lookup<'a>(&'a self, place: Place<'a>) -> Call<'a, Option<(Node, Metadata)>> {
        self.look_up(place, Match::OtherCase)
    }

    fn lookup_alias<'a>(&'a self, place: Place<'a>) -> Call<'a, Option<(Node, Metadata)>> {
        self.look_up(place, Match::Alias)
    }

    fn metadata<'a>(&'a self, node: &'a Node) -> Call<'a, Metadata> {
        Box::pin(self.run(Intent::Read, |volume| {
            let inode = volume.inode(node.id)?;
            Ok(volume.metadata_of(&inode))
        }))
    }

    fn read_dir<'a>(&'a self, directory: &'a Node, cursor: &'a mut Cursor) -> Call<'a, Vec<Entry>> {
        let (mut entries, mut slot) = (Vec::new(), cursor.position as usize);
        Box::pin(self.run(Intent::Read, move |volume| {
            let directory = volume.inode(directory.id)?;
            volume.scan(&directory, &mut slot, &mut |volume, item| {
                if let Item::File(link, record) = item {
                    let metadata = volume.metadata(&link, &record);
                    entries.push(Entry::new(link.name.into(), metadata));
                }
                entries.len() < ENTRIES
            })?;
            cursor.position = slot as u64;
            Ok(core::mem::take(&mut entries))
        }))
    }

    fn read<'a>(&'a self, file: &'a Node, offset: u64, sink: Sink<'a>) -> Call<'a, usize> {
        Box::pin(self.shared.read(file, offset, sink))
    }

    fn stored_name<'a>(&'a self, node: &'a Node) -> Call<'a, Option<String>> {
        Box::pin(self.run(Intent::Read, |volume| {
            Ok(Some(volume.inode(node.id)?.link.borrow().name.clone()))
        }))
    }

    fn shrink(&self) {
        // An operation that is under way keeps the metadata that it has fetched.
        if let Some(Some(volume)) = self.shared.volume.try_lock().as_deref_mut() {
            volume.shrink();
        }
        self.shared.cache.shrink();
    }

    fn read_only(&self) -> Option<ReadOnly> {
        self.read_only.clone()
    }

    fn create<'a>(&'a self, place: Place<'a>, new: New<'a>) -> Call<'a, Node> {
        Box::pin(async move {
            let is_directory = match new {
                New::File => false,
                New::Directory => true,
                New::Symlink(_) => return Err(self.lacks(Capability::SymbolicLinks)),
                New::Special(_) => return Err(self.lacks(Capability::SpecialFiles)),
            };
            let holder = match self.find(place).await? {
                Some((Match::OtherCase | Match::Exact, _)) => return Err(Error::AlreadyExists),
                holder => holder,
            };
            let name = names::storable(place.name)?;
            if let Some((_, holder)) = holder {
                self.take_alias(place, &holder).await?;
            }
            let create = |volume: &mut Volume| {
                let parent = volume.inode(place.directory.id)?;
                Ok(node(&*volume.create(&parent, name, is_directory)?))
            };
            self.run(Intent::Change, create).await
        })
    }

    fn remove<'a>(&'a self, place: Place<'a>) -> Call<'a> {
        Box::pin(async move {
            let ((_, node), mut checked) = (self.find(place).await?.ok_or(Error::NotFound)?, 0);
            let remove = &mut |volume: &mut Volume| {
                let (parent, inode) = (volume.inode(place.directory.id)?, volume.inode(node.id)?);
                volume.remove(&parent, &inode, &mut checked)
            };
            self.shared.run(Intent::Change, remove).await
        })
    }

    fn rename<'a>(&'a self, from: Place<'a>, to: Place<'a>) -> Call<'a> {
        Box::pin(async move {
            let (name, mut checked) = (names::storable(to.name)?, 0);
            let (_, node) = self.find(from).await?.ok_or(Error::NotFound)?;
            let replaced = match self.find(to).await? {
                Some((Match::Alias, holder)) => {
                    self.take_alias(to, &holder).await.map(|()| None)?
                }
                found => found
                    .map(|(_, other)| other)
                    .filter(|other| other.id != node.id),
            };
            let rename = &mut |volume: &mut Volume| {
                let (from, to) = (
                    volume.inode(from.directory.id)?,
                    volume.inode(to.directory.id)?,
                );
                let inode = volume.inode(node.id)?;
                let replaced =
                    (replaced.as_ref().map(|other| volume.inode(other.id))).transpose()?;
                volume.rename(
                    [&from, &to],
                    &inode,
                    name,
                    replaced.as_deref(),
                    &mut checked,
                )
            };
            self.shared.run(Intent::Change, rename).await
        })
    }

    fn set_metadata<'a>(&'a self, node: &'a Node, changes: &'a SetMetadata) -> Call<'a> {
        Box::pin(self.run(Intent::Change, |volume| {
            if changes.uid.unwrap_or(0) != 0 || changes.gid.unwrap_or(0) != 0 {
                return Err(self.lacks(Capability::Owners).into());
            }
            let inode = volume.inode(node.id)?;
            let mut record = inode.record.get();
            if changes.mode.is_some_and(|mode| mode != record.mode()) {
                record.attributes ^= ATTR_READ_ONLY;
                if changes.mode != Some(record.mode()) {
                    return Err(self.lacks(Capability::Modes).into());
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
        }))
    }

    fn copy_flags<'a>(&'a self, from: &'a Node, to: &'a Node) -> Call<'a> {
        Box::pin(self.run(Intent::Change, |volume| {
            let (from, to) = (volume.inode(from.id)?, volume.inode(to.id)?);
            let mut record = to.record.get();
            record.attributes |= from.record.get().attributes & (ATTR_HIDDEN | ATTR_SYSTEM);
            volume.store(&to.link.borrow(), &record)?;
            to.record.set(record);
            Ok(())
        }))
    }

    fn write<'a>(&'a self, file: &'a Node, offset: u64, source: Source<'a>) -> Call<'a> {
        Box::pin(self.shared.write(file, offset, source))
    }

    fn set_len<'a>(&'a self, file: &'a Node, len: u64) -> Call<'a> {
        Box::pin(self.shared.set_len(file, len))
    }

    fn sync(&self) -> Call<'_> {
        Box::pin(self.run(Intent::Sync, |_| Ok(())))
    }

    fn unmount(&self) -> Call<'_> {
        Box::pin(async {
            let mut guard = self.shared.volume.lock().await;
            let mut volume = guard.take().ok_or(Error::Unmounted)?;
            let outcome = run(&mut volume, Intent::Sync, &mut |_| Ok(())).await;
            self.shared.cache.close().await;
            outcome
        })
    }
}
