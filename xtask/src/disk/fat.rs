//! Checking whether a local directory tree can be stored on FAT.

use std::collections::HashSet;
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

const FORBIDDEN: &str = "\"*:<>?\\|";
/// The usual and the greatest number of entries (slots) in the root directory of FAT12 or FAT16.
const ROOT_SLOTS: (usize, usize) = (512, 32_768);
/// A long name takes one slot per this many characters, plus one for its short name.
const CHARACTERS_PER_SLOT: usize = 13;

/// Fails, before anything is copied, if FAT would drop or rename any part of the tree.
/// `limit_of_4_gib` is false for exFAT, which has no such limit on a file's size.
pub(super) fn check_tree(top: &Path, limit_of_4_gib: bool) -> Result<()> {
    let refusal = |path: &Path| {
        format!(
            "FAT cannot hold {} (ext4 can: create --fs ext4)",
            path.display()
        )
    };
    let mut paths = vec![top.to_owned()];
    while let Some(path) = paths.pop() {
        let metadata = path
            .symlink_metadata()
            .with_context(|| path.display().to_string())?;
        check_type(&metadata, limit_of_4_gib).with_context(|| refusal(&path))?;
        if metadata.is_dir() {
            let mut names = HashSet::new();
            for entry in entries(&path)? {
                check_name(&entry, &mut names).with_context(|| refusal(&entry))?;
                paths.push(entry);
            }
        }
    }
    Ok(())
}

fn check_type(metadata: &Metadata, limit_of_4_gib: bool) -> Result<()> {
    ensure!(
        metadata.is_file() || metadata.is_dir(),
        "it is not a plain file or folder"
    );
    ensure!(
        !limit_of_4_gib || metadata.len() <= u32::MAX.into(),
        "it is 4 GiB or more"
    );
    Ok(())
}

/// `names` has those seen so far in the same folder.
fn check_name(path: &Path, names: &mut HashSet<String>) -> Result<()> {
    let name = path.file_name().and_then(|name| name.to_str());
    let name = name.context("its name is not UTF-8")?;
    if let Some(bad) = name
        .chars()
        .find(|&c| c.is_control() || FORBIDDEN.contains(c))
    {
        bail!("its name has {bad:?}");
    }
    ensure!(
        !name.ends_with(['.', ' ']),
        "its name ends in a dot or a space"
    );
    ensure!(
        names.insert(name.chars().map(capital).collect()),
        "another name differs from it only in case"
    );
    Ok(())
}

/// FAT compares names letter by letter, so to it `ß` is not `SS`.
fn capital(letter: char) -> char {
    let mut capitals = letter.to_uppercase();
    match (capitals.next(), capitals.next()) {
        (Some(only), None) => only,
        _ => letter,
    }
}

/// A size for the root directory, which FAT12 and FAT16 fix: twice what `folder` needs.
pub(super) fn root_slots(folder: &Path) -> Result<u16> {
    let slots = |path: &PathBuf| 1 + name_of(path).len().div_ceil(CHARACTERS_PER_SLOT);
    let wanted = 2 * entries(folder)?.iter().map(slots).sum::<usize>();
    Ok(wanted
        .next_multiple_of(ROOT_SLOTS.0)
        .clamp(ROOT_SLOTS.0, ROOT_SLOTS.1) as u16)
}

/// What is in `folder`, in an order that does not depend on this machine.
pub(super) fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()));
    let paths = entries?.map(|entry| Ok(entry?.path()));
    let mut paths = paths.collect::<Result<Vec<_>>>()?;
    // Names with a `~` go first. Otherwise FAT might already have generated the same name as the
    // short name of another file.
    paths.sort_by_cached_key(|path| (!name_of(path).contains(&b'~'), path.clone()));
    Ok(paths)
}

fn name_of(path: &Path) -> &[u8] {
    path.file_name().unwrap_or_default().as_bytes()
}
