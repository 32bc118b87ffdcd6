//! Paths as bytes, which need not be UTF-8. Nothing here looks at a filesystem.

use alloc::{string::String, vec::Vec};

use quod_fs::MAX_PATH;

use crate::error::{Error, Result};

/// `path` with no empty, `.` or `..` part. As in a shell's `cd`, `..` undoes the name before it.
pub fn normalize(path: &[u8]) -> Result<Vec<u8>> {
    if path.len() > MAX_PATH {
        return Err(Error::PathTooLong(path.len()));
    }
    if !path.starts_with(b"/") {
        return Err(Error::RelativePath(display(path)));
    }
    let mut normal = Vec::with_capacity(path.len());
    for part in path.split(|&byte| byte == b'/') {
        match part {
            b"" | b"." => {}
            b".." => normal.truncate(last_slash(&normal).unwrap_or(0)),
            name => {
                normal.push(b'/');
                normal.extend_from_slice(name);
            }
        }
    }
    if normal.is_empty() {
        normal.push(b'/');
    }
    Ok(normal)
}

/// [`normalize`] for a path that is text.
pub(crate) fn normalize_text(path: &str) -> Result<String> {
    Ok(display(&normalize(path.as_bytes())?))
}

/// The rest of `path`, from its `/`, if it is `directory` or inside it. Both must be normal.
pub fn within<'a>(path: &'a [u8], directory: &[u8]) -> Option<&'a [u8]> {
    match path.strip_prefix(trim_slashes(directory))? {
        b"" => Some(b"/"),
        rest => rest.starts_with(b"/").then_some(rest),
    }
}

/// `rest` inside `directory`, with one slash between them. `rest` may start with that slash.
pub fn join(directory: &[u8], rest: &[u8]) -> Vec<u8> {
    match rest.strip_prefix(b"/").unwrap_or(rest) {
        b"" => directory.into(),
        rest => [trim_slashes(directory), b"/", rest].concat(),
    }
}

/// The directory that holds `path`, and the last name in `path`. The name of `/` is empty.
pub fn split_last(path: &[u8]) -> (&[u8], &[u8]) {
    let path = trim_slashes(path);
    match last_slash(path) {
        None if path.is_empty() => (b"/", b""),
        None => (b"", path),
        Some(slash) => (&path[..slash.max(1)], &path[slash + 1..]),
    }
}

/// `path` as text, with each byte that is not UTF-8 written as in `\xff`.
pub fn display(path: &[u8]) -> String {
    let mut text = String::with_capacity(path.len());
    for chunk in path.utf8_chunks() {
        text += chunk.valid();
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

fn last_slash(path: &[u8]) -> Option<usize> {
    path.iter().rposition(|&byte| byte == b'/')
}

fn trim_slashes(path: &[u8]) -> &[u8] {
    let last = path.iter().rposition(|&byte| byte != b'/');
    &path[..last.map_or(0, |last| last + 1)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dots_and_repeated_slashes_go() {
        for (path, normal) in [("//d/./a/", "/d/a"), ("/d/a/../b", "/d/b"), ("/../..", "/")] {
            assert_eq!(normalize_text(path).unwrap(), normal);
        }
    }

    #[test]
    fn only_whole_names_match() {
        assert_eq!(within(b"/d/a", b"/d").unwrap(), b"/a");
        assert_eq!(within(b"/d", b"/d").unwrap(), b"/");
        assert_eq!(within(b"/d", b"/").unwrap(), b"/d");
        assert_eq!(within(b"/data", b"/d"), None);
    }

    #[test]
    fn joining_undoes_splitting() {
        for (path, directory, name) in [("/d/a", "/d", "a"), ("/d", "/", "d"), ("/", "/", "")] {
            let parts = (directory.as_bytes(), name.as_bytes());
            assert_eq!(split_last(path.as_bytes()), parts);
            assert_eq!(join(parts.0, parts.1), path.as_bytes());
        }
    }

    #[test]
    fn stray_bytes_are_spelled_out() {
        assert_eq!(display(b"/caf\xe9/\xc3\xa9"), "/caf\\xe9/é");
    }
}
