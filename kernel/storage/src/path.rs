//! Paths as text.

use alloc::string::String;

use quod_fs::MAX_PATH;

use crate::{Error, Result};

/// `path` with no empty, `.` or `..` part. As in a shell's `cd`, `..` undoes the name before it.
pub(crate) fn normalize(path: &str) -> Result<String> {
    if path.len() > MAX_PATH {
        return Err(Error::PathTooLong(path.len()));
    }
    if !path.starts_with('/') {
        return Err(Error::RelativePath(path.into()));
    }
    let mut normal = String::new();
    for part in path.split('/') {
        match part {
            "" | "." => {}
            ".." => normal.truncate(normal.rfind('/').unwrap_or(0)),
            name => normal.extend(["/", name]),
        }
    }
    Ok(if normal.is_empty() {
        "/".into()
    } else {
        normal
    })
}

/// The rest of `path`, from its `/`, if it is `directory` or inside it. Both must be normal.
pub(crate) fn within<'a>(path: &'a str, directory: &str) -> Option<&'a str> {
    match path.strip_prefix(directory.trim_end_matches('/'))? {
        "" => Some("/"),
        rest => rest.starts_with('/').then_some(rest),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dots_and_repeated_slashes_go() {
        for (path, normal) in [("//d/./a/", "/d/a"), ("/d/a/../b", "/d/b"), ("/../..", "/")] {
            assert_eq!(normalize(path).unwrap(), normal);
        }
    }

    #[test]
    fn only_whole_names_match() {
        assert_eq!(within("/d/a", "/d"), Some("/a"));
        assert_eq!(within("/d", "/d"), Some("/"));
        assert_eq!(within("/d", "/"), Some("/d"));
        assert_eq!(within("/data", "/d"), None);
    }
}
