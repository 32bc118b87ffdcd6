//! Bringing a crash state back into use, and reading what it then holds.

use std::collections::btree_map::Entry;
use std::error::Error;
use std::rc::Rc;

use quod_fs::{FileSystem, FileType, Special};
use quod_runtime::Runtime;

use super::fsck::Fsck;
use super::history::History;
use super::model::{Content, Inode, Kind, State};
use super::setup::{Format, Setup};
use super::verdict::Verdict;
use crate::Rng;
use crate::crash::{Contents, CrashDisk, Cut};

/// Mounts `state` and returns its files. The power then fails again during that recovery, and
/// another follows. e2fsck must find nothing to correct after either.
pub fn by_quod(setup: &Setup, state: Contents, fsck: &mut Fsck, rng: &mut Rng) -> Verdict<State> {
    let mut recover = |state| -> Verdict<_> {
        let (found, medium) = mount(setup, state, async |files| read_state(setup, files).await)?;
        let verdict = fsck.is_clean(setup.unwrap(medium.snapshot())?);
        verdict.map_err(|why| format!("after our replay, {why}"))?;
        Ok((found, medium))
    };
    let (found, medium) = recover(state)?;
    let mut replay = medium.replay();
    replay.advance_to(rng.usize(..=medium.now()));
    let again = recover(replay.crash_state(rng));
    if again.map_err(|why| format!("after a second cut: {why}"))?.0 != found {
        return Err("a second cut changed the files".into());
    }
    Ok(found)
}

/// Whether the filesystem in `image`, which has no journal, is marked as needing a check.
pub fn asks_for_check(format: Format, image: &Contents) -> bool {
    let byte = |at| image.read(at..at + 1)[0];
    match format {
        Format::ExFat => byte(106) & 2 != 0,
        // Only FAT32 has no fixed root directory, and it keeps the flag in another place.
        Format::Fat if image.read(17..19) == [0, 0] => byte(65) & 1 != 0,
        Format::Fat => byte(37) & 1 != 0,
        _ => byte(1024 + 0x3a) & 1 == 0,
    }
}

/// All that the filesystem in `image` holds.
pub fn read(setup: &Setup, image: Contents) -> Verdict<State> {
    Ok(mount(&setup.raw(), image, async |it| read_state(setup, it).await)?.0)
}

/// Checks that the filesystem in `image` keeps all that `history` was [promised](History::promises).
pub fn keeps_promises(setup: &Setup, image: Contents, history: &History, cut: Cut) -> Verdict {
    let check = async |files: &FileSystem| {
        'paths: for (path, versions) in history.promises(cut) {
            let lost = |error| format!("{path} was synced: {error}");
            let Some(versions) = versions else {
                files.read_dir(path).await.map_err(lost)?;
                continue;
            };
            let (file, mut cause) = (files.open(path).await.map_err(lost)?, None);
            for version in versions {
                let (mut bytes, mut front) =
                    (vec![0; version.kept_len() as usize], Content::default());
                match file.read_at(0, &mut bytes).await {
                    Ok(count) => front.write(0, &bytes[..count]),
                    Err(error) => cause = Some(lost(error)),
                }
                if version.starts_with(&front) {
                    continue 'paths;
                }
            }
            return Err(cause
                .unwrap_or(format!("{path} was synced, and is not whole"))
                .into());
        }
        Ok(())
    };
    mount(&setup.raw(), image, check).map(drop)
}

fn mount<T>(
    setup: &Setup,
    state: Contents,
    body: impl AsyncFnOnce(&FileSystem) -> Result<T, Box<dyn Error>>,
) -> Verdict<(T, CrashDisk)> {
    let runtime = Runtime::simulated();
    let medium = CrashDisk::holding(&runtime, state, setup.block_size, setup.seed);
    let value = runtime.run(setup.mounted(medium.disk(), body));
    runtime.cancel_all();
    Ok((value?, medium))
}

async fn read_state(setup: &Setup, files: &FileSystem) -> Result<State, Box<dyn Error>> {
    let (mut state, mut walk) = (State::default(), files.walk("/").await?);
    while let Some(entry) = walk.next().await? {
        let path: String = String::from_utf8(entry.path)?;
        let metadata = entry.metadata;
        if path == "/" || path == "/lost+found" {
            continue;
        }
        let is_ext = setup.format.is_ext();
        let id = if is_ext {
            metadata.inode
        } else {
            state.names.len() as u64
        };
        if let Entry::Vacant(slot) = state.inodes.entry(id) {
            let mut inode = Inode::new(match metadata.file_type {
                FileType::File => Kind::File,
                FileType::Directory => Kind::Directory,
                FileType::Symlink => {
                    Kind::Symlink(String::from_utf8_lossy(&files.link_target(&path).await?).into())
                }
                _ if metadata.special == Some(Special::Fifo) => Kind::Fifo,
                other => return Err(format!("{path} is a {other:?}").into()),
            });
            if inode.kind == Kind::File {
                inode.content = read_content(files, &path).await?;
            }
            if is_ext {
                inode.mode = metadata.mode;
                inode.attributes.extend(files.attributes(&path).await?);
            }
            slot.insert(Rc::new(inode));
        }
        state.names.insert(path, id);
    }
    match files.read_only() {
        Some(reason) => Err(format!("it mounts read-only: {reason}").into()),
        None => Ok(state),
    }
}

async fn read_content(files: &FileSystem, path: &str) -> quod_fs::Result<Content> {
    let (file, mut content) = (files.open(path).await?, Content::default());
    while let Some(data) = file.next_data(content.len).await? {
        let mut bytes = vec![0; (data.end - data.start) as usize];
        file.read_at(data.start, &mut bytes).await?;
        content.write(data.start, &bytes);
    }
    content.len = file.len().await?;
    Ok(content)
}
