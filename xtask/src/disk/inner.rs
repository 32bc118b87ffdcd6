//! Paths inside an image. They are bytes, and whoever made the image chose them.

use std::ffi::OsStr;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, anyhow};
use quod_storage::path::{display, join, split_last};

use super::worker::plain;

/// A path as the user typed it, which starts from the root whether or not it says so.
pub(super) fn absolute(typed: &OsStr) -> Vec<u8> {
    join(b"/", typed.as_bytes())
}

/// The name that a copy of `path` gets inside a folder. There is none for `/`, `.` and `..`, whose
/// content goes straight into that folder.
pub(super) fn last_name(path: &[u8]) -> Option<&[u8]> {
    Some(split_last(path).1).filter(|name| !matches!(*name, b"" | b"." | b".."))
}

/// `name` with whatever could steer a terminal, or is not UTF-8, spelled out. A long one is cut.
pub(super) fn printable(name: &[u8]) -> String {
    plain(&display(name))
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
