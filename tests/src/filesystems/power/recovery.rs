//! Bringing a crash state back into use, and reading what it then holds.

use std::error::Error;

use quod_fs::{FileSystem, FileType};
use quod_runtime::Runtime;

use super::metadata_work::{BYTE, FOLDER};
use super::{Setup, Verdict};
use crate::Rng;
use crate::crash::CrashDisk;
use crate::filesystems::{Image, Tree};

/// Mounts `state` and returns its files. One time in three, the power fails again during that
/// recovery, and another follows. e2fsck must then find nothing to correct.
pub fn by_quod(setup: &Setup, state: Vec<u8>, rng: &mut Rng) -> Verdict<Tree> {
    let (found, mut medium) = mount(setup, state, read_tree)?;
    if rng.u8(..3) == 0 {
        let mut replay = medium.replay();
        replay.advance_to(rng.usize(..=medium.now()));
        let state = replay.crash(rng);
        drop(replay);
        let again = mount(setup, state, read_tree);
        let again = again.map_err(|why| format!("after a second cut: {why}"))?;
        if again.0 != found {
            return Err("a second cut changed the files".into());
        }
        medium = again.1;
    }
    is_clean(setup, medium.contents()).map_err(|why| format!("after our replay, {why}"))?;
    Ok(found)
}

/// Checks that e2fsck finds nothing to replay or to correct.
pub fn is_clean(setup: &Setup, state: Vec<u8>) -> Verdict {
    match e2fsck(&Image::holding(&setup.unwrap(state)?), "-fn") {
        (Some(0), report) if !report.contains("? no") && !report.contains("skipping") => Ok(()),
        (_, report) => Err(format!("e2fsck says: {report}")),
    }
}

/// Whether `state` is marked so that it takes no changes until it has been checked.
pub fn asks_for_check(setup: &Setup, state: Vec<u8>) -> bool {
    const STATE_AT: usize = 1024 + 0x3a;
    const CLEAN: u8 = 1;
    (setup.unwrap(state)).is_ok_and(|bytes| bytes[STATE_AT] & CLEAN == 0)
}

/// Lets e2fsck replay the journal, which must leave it nothing to correct, and returns the files.
pub fn by_e2fsck(setup: &Setup, state: Vec<u8>) -> Verdict<Tree> {
    let image = Image::holding(&setup.unwrap(state)?);
    let (status, report) = e2fsck(&image, "-fy");
    if !matches!(status, Some(0 | 1)) || report.contains("? yes") {
        return Err(format!("after its own replay, e2fsck says: {report}"));
    }
    let raw = Setup {
        in_qed: false,
        ..*setup
    };
    Ok(mount(&raw, image.bytes(), read_tree)?.0)
}

/// Checks that the files of `expected` can be read from `state`.
pub fn holds(setup: &Setup, state: Vec<u8>, expected: &Tree) -> Verdict {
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
    state: Vec<u8>,
    body: impl AsyncFnOnce(&FileSystem) -> Result<T, Box<dyn Error>>,
) -> Verdict<(T, CrashDisk)> {
    let runtime = Runtime::simulated();
    let medium = CrashDisk::new(&runtime, state, setup.block_size, setup.seed);
    let value = runtime.run(setup.mounted(medium.disk(), body));
    runtime.cancel_all();
    Ok((value?, medium))
}

fn e2fsck(image: &Image, flags: &str) -> (Option<i32>, String) {
    let mut command = image.command(&format!("e2fsck {flags} -E no_optimize_extents"));
    let output = command.output().expect("cannot run e2fsck");
    let report = [output.stdout, output.stderr].concat();
    (
        output.status.code(),
        String::from_utf8_lossy(&report).into(),
    )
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
        if bytes.iter().any(|&byte| byte != 0 && byte != BYTE) {
            return Err(format!("{path} has foreign bytes within {data:?}").into());
        }
        at = data.end;
    }
    Ok(())
}
