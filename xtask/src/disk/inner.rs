//! Paths inside an image. They are bytes, and whoever made the image chose them.

use std::ffi::OsStr;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, anyhow};

/// How much of a file is moved at a time.
pub(super) const PIECE_BYTES: usize = 1 << 20;

/// A path as the user typed it, which starts from the root whether or not it says so.
pub(super) fn absolute(typed: &OsStr) -> Vec<u8> {
    match typed.as_bytes() {
        path @ [b'/', ..] => path.to_vec(),
        path => join(b"/", path),
    }
}

pub(super) fn join(folder: &[u8], name: &[u8]) -> Vec<u8> {
    [folder.strip_suffix(b"/").unwrap_or(folder), b"/", name].concat()
}

/// The name that a copy of `path` gets inside a folder. There is none for `/`, `.` and `..`, whose
/// content goes straight into that folder.
pub(super) fn last_name(path: &[u8]) -> Option<&[u8]> {
    let name = path
        .rsplit(|&byte| byte == b'/')
        .find(|name| !name.is_empty());
    name.filter(|name| !matches!(*name, b"." | b".."))
}

/// `name` with whatever could steer a terminal, or is not UTF-8, spelled out.
pub(super) fn printable(name: &[u8]) -> String {
    let chunks = name.utf8_chunks().map(|chunk| {
        let valid = quod_shell::text::escape(chunk.valid());
        format!("{valid}{}", chunk.invalid().escape_ascii())
    });
    chunks.collect()
}

/// Says which path an error is about.
pub(super) trait About<T> {
    fn about(self, path: &[u8]) -> Result<T>;
}

impl<T, E: Display> About<T> for Result<T, E> {
    fn about(self, path: &[u8]) -> Result<T> {
        self.map_err(|error| anyhow!("{}: {error:#}", printable(path)))
    }
}
