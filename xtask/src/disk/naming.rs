//! Checking that a file's extension matches its content.
//!
//! Any bytes are a valid raw disk, so a failed download would convert without an error.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::opened::{Image, Opened};
use super::worker::plain;

/// The format that `path` is named for. `.img` and `.iso` are used for any.
pub(super) fn named_format(path: &Path) -> Option<&'static str> {
    let extension = path.extension()?.to_str()?.to_ascii_lowercase();
    match &*extension {
        "qcow" | "qcow2" | "qcow2c" => Some("qcow2"),
        "vpc" | "avhd" => Some("vhd"),
        _ => ["raw", "qed", "vhd", "vhdx", "vmdk", "vdi"]
            .into_iter()
            .find(|&format| format == extension),
    }
}

/// Opens an image all of whose content is to be copied, and returns the size of that. Unless the
/// user has stated its format with `flag`, it is refused if it is plainly not what they take it
/// for.
pub(super) fn open_to_convert(image: &Image, flag: &str) -> Result<(Opened, u64)> {
    let (name, mut opened) = (image.name(), image.read_whole()?);
    let header = opened.header().with_context(|| name.clone())?;
    let content = opened.content().with_context(|| name.clone())?;
    let looks_like = plain(&content.looks_like);
    if image.trust.format.is_none() {
        let (format, found) = match &header {
            Some(header) => (
                plain(&header.format),
                format!("a {} image", plain(&header.format)),
            ),
            None if content.size == 0 => ("raw".to_owned(), "nothing".to_owned()),
            None => ("raw".to_owned(), looks_like.clone()),
        };
        ensure!(
            header.is_some() || !content.is_compressed,
            "{name} is {looks_like}, not a disk image: unpack it first"
        );
        if let Some(named) = named_format(&image.file) {
            ensure!(
                named == format,
                "{name} is named as {named}, but holds {found}; {flag} {format} takes it as that"
            );
        }
        ensure!(header.is_some() || content.size > 0, "{name} is empty");
        if header.is_none() {
            eprintln!("Taking {name} for a raw disk, which holds {found}.");
        }
    }
    if let Some(shortfall) = &content.shortfall {
        eprintln!("warning: {name}: {}", plain(shortfall));
    }
    Ok((opened, content.size))
}

/// Warns if a new image of this `format` has the name of another.
pub(super) fn warn_if_misnamed(path: &Path, format: &str) {
    if let Some(named) = named_format(path).filter(|&named| named != format) {
        eprintln!(
            "warning: {} is named as {named}, but is {format}",
            path.display()
        );
    }
}
