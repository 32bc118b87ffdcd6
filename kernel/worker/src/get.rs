//! Sending listings, files and trees to the tool.

use alloc::{
    collections::{BTreeMap, btree_map},
    format,
    string::{String, ToString},
    vec,
    vec::Vec,
};
use core::ops::Range;

use quod_fs::{File, MemberKind, Metadata, OpenOptions, Special};
use quod_shell::text::LongListing;
use quod_storage::{
    Walk,
    path::{display, join},
};

use crate::{
    error::{At, Error, Result},
    protocol::{Entry, Item, Kind, Listed, MAX_PAYLOAD, Reply},
    worker::Worker,
};

/// The hard-linked files for which some names have been sent, and others have not.
#[derive(Default)]
struct Shared {
    /// By mount point and inode: the file's number, and how many of its names are still to come.
    pending: BTreeMap<String, BTreeMap<u64, (u64, u32)>>,
    count: u64,
}

impl Shared {
    /// Gives the first name of such a file a number, and makes each later one a link to that.
    fn note(&mut self, mount: &str, metadata: &Metadata, entry: &mut Entry) {
        let pending = self.pending.entry(mount.into()).or_default();
        match pending.entry(metadata.inode) {
            btree_map::Entry::Vacant(first) => {
                first.insert((self.count, metadata.links - 1));
                entry.shared = Some(self.count);
                self.count += 1;
            }
            btree_map::Entry::Occupied(mut later) => {
                let (number, left) = later.get_mut();
                entry.kind = Kind::HardLink(*number);
                *left -= 1;
                if *left == 0 {
                    later.remove();
                }
            }
        }
    }
}

impl Worker {
    pub async fn list(&mut self, path: &[u8]) -> Result {
        if !(self.storage.metadata(path).await).is_ok_and(|it| it.is_dir()) {
            let metadata = self.storage.symlink_metadata(path).await?;
            return self.list_one(path, path, &metadata).await;
        }
        let mut entries = self.storage.read_dir(path).await?;
        while let Some(entry) = entries.next().await? {
            let name = entry.name_bytes();
            self.list_one(&join(path, name), name, &entry.metadata)
                .await?;
        }
        Ok(())
    }

    async fn list_one(&mut self, path: &[u8], name: &[u8], metadata: &Metadata) -> Result {
        let target = match metadata.is_symlink() {
            true => Some(self.storage.link_target(path).await?),
            false => None,
        };
        let listed = Listed {
            entry: entry_for(name, metadata, target),
            links: metadata.links,
            long: LongListing(metadata).to_string(),
        };
        self.link.post(&Reply::Listed(listed)).await
    }

    pub async fn read(&mut self, path: &[u8]) -> Result {
        let file = self.storage.open_with(path, OpenOptions::new()).await?;
        self.send_data(&file, 0..file.len().await.at(path)?).await
    }

    pub async fn get(&mut self, paths: &[Vec<u8>]) -> Result {
        // A mistyped path is found before anything has been copied.
        for path in paths {
            self.storage.symlink_metadata(path).await?;
        }
        let mut shared = Shared::default();
        for path in paths {
            self.send_tree(path, &mut shared).await?;
            self.link.post(&Reply::Item(Item::EndOfTree)).await?;
        }
        Ok(())
    }

    /// Goes on into whatever is mounted inside the tree.
    async fn send_tree(&mut self, top: &[u8], shared: &mut Shared) -> Result {
        let mounts = self.storage.mounts();
        // Each walk, with the depth at which it starts.
        let mut walks = vec![(self.storage.walk(top).await?, 0)];
        while let Some((walk, start)) = walks.last_mut() {
            let Some(found) = walk.next().await? else {
                walks.pop();
                continue;
            };
            let depth = *start + found.depth;
            let mut mount_points = mounts.iter().map(|mount| mount.directory().as_bytes());
            if found.depth > 0 && mount_points.any(|point| point == found.path) {
                walk.skip_directory();
                walks.push((self.storage.walk(&found.path).await?, depth));
                continue;
            }
            let mut entry = describe(walk, found.name(), &found.metadata).await?;
            entry.depth = depth;
            if !found.metadata.is_dir() && found.metadata.links > 1 {
                shared.note(walk.mount().directory(), &found.metadata, &mut entry);
            }
            for (name, _) in entry.shed_attributes() {
                let (path, name) = (display(&found.path), display(&name));
                (self
                    .link
                    .note(format!("{path}: no room for the attribute {name}")))
                .await?;
            }
            let file = match entry.kind {
                Kind::File(1..) => Some(walk.inner().open().await),
                _ => None,
            };
            let file = file
                .transpose()
                .map_err(|error| walk.mount().name_error(error))?;
            let is_file = matches!(entry.kind, Kind::File(_));
            self.link.post(&Reply::Item(Item::Entry(entry))).await?;
            if let Some(file) = file {
                self.send_sparsely(&file.with_path(&found.path), found.metadata.len)
                    .await?;
            }
            if is_file {
                self.link.post(&Reply::Item(Item::EndOfFile)).await?;
            }
        }
        Ok(())
    }

    async fn send_sparsely(&mut self, file: &File, length: u64) -> Result {
        let mut offset = 0;
        while offset < length
            && let Some(data) = file.next_data(offset).await.at(file.path())?
        {
            self.send_data(file, offset.max(data.start)..data.end)
                .await?;
            offset = data.end;
        }
        Ok(())
    }

    async fn send_data(&mut self, file: &File, range: Range<u64>) -> Result {
        let mut offset = range.start;
        while offset < range.end {
            let most = (range.end - offset).min(MAX_PAYLOAD as u64) as usize;
            let room = (self.link.outbox).begin(&Reply::Item(Item::Data { offset }), most)?;
            let count = file.read_at(offset, room).await.at(file.path())?;
            if count == 0 {
                let path = display(file.path());
                return Err(Error::Other(format!(
                    "{path}: it ends before its data does"
                )));
            }
            self.link.outbox.commit(count);
            self.link.flush_if_full().await?;
            offset += count as u64;
        }
        Ok(())
    }
}

/// The entry that `walk` returned last, with its attributes.
async fn describe(walk: &Walk, name: &[u8], metadata: &Metadata) -> Result<Entry> {
    let member = walk.inner().member().await;
    let member = member.map_err(|error| walk.mount().name_error(error))?;
    let target = match member.kind {
        MemberKind::Symlink(target) => Some(target),
        _ => None,
    };
    Ok(Entry {
        attributes: member.attributes,
        ..entry_for(name, metadata, target)
    })
}

/// `target` is that of a symbolic link.
fn entry_for(name: &[u8], metadata: &Metadata, target: Option<Vec<u8>>) -> Entry {
    let kind = match (target, metadata.special) {
        (Some(target), _) => Kind::Symlink(target),
        (_, Some(Special::Fifo)) => Kind::Fifo,
        (_, Some(Special::Socket)) => Kind::Socket,
        (_, Some(Special::CharDevice { major, minor })) => Kind::CharDevice(major, minor),
        (_, Some(Special::BlockDevice { major, minor })) => Kind::BlockDevice(major, minor),
        _ if metadata.is_dir() => Kind::Directory,
        _ => Kind::File(metadata.len),
    };
    Entry {
        name: name.into(),
        kind,
        mode: metadata.mode,
        uid: metadata.uid,
        gid: metadata.gid,
        accessed: metadata.accessed.into(),
        modified: metadata.modified.into(),
        ..Entry::default()
    }
}
