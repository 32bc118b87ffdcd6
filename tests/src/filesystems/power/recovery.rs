//! Bringing a crash state back into use, and reading what it then holds.

use std::error::Error;

use quod_fs::{FileSystem, FileType};
use quod_runtime::Runtime;

use super::e2fsck::E2fsck;
use super::metadata_work::{BYTE, FOLDER};
use super::setup::Setup;
use super::verdict::Verdict;
use crate::Rng;
use crate::crash::{Contents, CrashDisk};
use crate::filesystems::Tree;

/// Mounts `state` and returns its files. The power then fails again during that recovery, and
/// another follows. e2fsck must find nothing to correct after either.
pub fn by_quod(
    setup: &Setup,
    state: Contents,
    e2fsck: &mut E2fsck,
    rng: &mut Rng,
) -> Verdict<Tree> {
    let mut recover = |state| -> Verdict<_> {
        let (found, medium) = mount(setup, state, read_tree)?;
        let verdict = e2fsck.is_clean(setup.unwrap(medium.snapshot())?);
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

/// Whether `state` is marked so that it takes no changes until it has been checked.
pub fn asks_for_check(setup: &Setup, state: Contents) -> bool {
    const STATE_AT: usize = 1024 + 0x3a;
    const CLEAN: u8 = 1;
    (setup.unwrap(state)).is_ok_and(|disk| disk.read(STATE_AT..STATE_AT + 1)[0] & CLEAN == 0)
}

/// Lets e2fsck replay the journal, which must leave it nothing to correct, and returns the files.
pub fn by_e2fsck(setup: &Setup, state: Contents, e2fsck: &mut E2fsck) -> Verdict<Tree> {
    let replayed = e2fsck.replay(setup.unwrap(state)?)?;
    let raw = Setup {
        in_qed: false,
        ..*setup
    };
    Ok(mount(&raw, replayed, read_tree)?.0)
}

/// Checks that the files of `expected` can be read from `state`.
pub fn holds<'a>(
    setup: &Setup,
    state: Contents,
    expected: impl Iterator<Item = (&'a String, &'a Option<Vec<u8>>)>,
) -> Verdict {
    let check = async |files: &FileSystem| {
        for (path, content) in expected {
            let Some(content) = content else { continue };
            match files.read(path).await {
                Ok(found) if found == *content => {}
                Ok(_) => return Err(format!("{path} was synced, and is not whole").into()),
                Err(error) => return Err(format!("{path} was synced: {error}").into()),
            }
        }
        Ok(())
    };
    mount(setup, state, check).map(drop)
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

/// The files that the model knows. Those of the metadata work are only checked for foreign bytes.
async fn read_tree(files: &FileSystem) -> Result<Tree, Box<dyn Error>> {
    if let Some(reason) = files.read_only() {
        return Err(format!("it mounts read-only: {reason}").into());
    }
    let (mut tree, mut walk) = (Tree::new(), files.walk("/").await?);
    while let Some(entry) = walk.next().await? {
        let path = String::from_utf8(entry.path)?;
        let is_file = entry.metadata.file_type == FileType::File;
        if path.starts_with(FOLDER) {
            if is_file {
                check_bytes(files, &path).await?;
            }
        } else if is_file {
            let content = files.read(&path).await?;
            tree.insert(path, Some(content));
        } else if path != "/" && path != "/lost+found" {
            tree.insert(path, None);
        }
    }
    Ok(tree)
}

async fn check_bytes(files: &FileSystem, path: &str) -> Result<(), Box<dyn Error>> {
    let (file, mut at) = (files.open(path).await?, 0);
    while let Some(data) = file.next_data(at).await? {
        let mut bytes = vec![0; (data.end - data.start) as usize];
        file.read_at(data.start, &mut bytes).await?;
        // Nearly all of it is zeroes, which are quicker to compare in bulk.
        let written = bytes.chunks(64).filter(|part| **part != [0; 64]);
        if written.flatten().any(|&byte| byte != 0 && byte != BYTE) {
            return Err(format!("{path} has foreign bytes within {data:?}").into());
        }
        at = data.end;
    }
    Ok(())
}
