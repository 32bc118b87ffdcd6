//! `quod disk ls`.

use anyhow::{Result, ensure};
use quod_fs::Timestamp;
use quod_shell::text::Size;
use quod_storage::path::display;
use quod_worker::protocol::{Kind, Listed, Reply, Request};
use serde_json::{Value, json};

use super::output;
use super::worker::{Worker, out_of_turn};

/// The most memory that a listing may take while it is sorted. It holds some three million names.
const MAX_BYTES: usize = 1 << 30;

/// What is in the folder at `path`, by name, or else the file itself.
pub(super) fn entries(worker: &mut Worker, path: Vec<u8>) -> Result<Vec<Listed>> {
    worker.post(&Request::List(path))?;
    let (mut entries, mut held) = (Vec::new(), 0);
    loop {
        let mut listed = match worker.receive()? {
            Reply::Listed(listed) => listed,
            Reply::Done => break,
            _ => return Err(out_of_turn()),
        };
        listed.entry.attributes = Vec::new();
        held += size_of::<Listed>() + listed.entry.name.len() + listed.long.len();
        held += target(&listed).map_or(0, <[u8]>::len);
        ensure!(
            held <= MAX_BYTES,
            "the listing takes more than 1 GiB; `quod disk sh` has `find`"
        );
        entries.push(listed);
    }
    entries.sort_by(|a, b| a.entry.name.cmp(&b.entry.name));
    Ok(entries)
}

fn target(listed: &Listed) -> Option<&[u8]> {
    match &listed.entry.kind {
        Kind::Symlink(target) => Some(target),
        _ => None,
    }
}

/// Prints what the shell's `ls` does.
pub(super) fn print(entries: &[Listed], long: bool) -> Result<()> {
    output::lines(entries.iter().map(|listed| to_line(listed, long)))
}

pub(super) fn to_line(listed: &Listed, long: bool) -> String {
    let (size, suffix) = match &listed.entry.kind {
        Kind::File(length) => (Size(*length).to_string(), String::new()),
        Kind::Directory => ("-".to_owned(), "/".to_owned()),
        Kind::Symlink(target) => ("-".to_owned(), format!(" -> {}", display(target))),
        _ => ("-".to_owned(), String::new()),
    };
    let name = display(&listed.entry.name);
    let modified = Timestamp::from(listed.entry.modified);
    match long {
        true => format!("{}  {name}{suffix}", listed.long),
        false => format!("{size:>9}  {modified}  {name}{suffix}"),
    }
}

pub(super) fn print_json(entries: &[Listed]) -> Result<()> {
    output::json_array(entries.iter().map(to_json))
}

pub(super) fn to_json(listed: &Listed) -> Value {
    let entry = &listed.entry;
    let mut object = json!({
        "mode": format!("{:04o}", entry.mode),
        "uid": entry.uid,
        "gid": entry.gid,
        "links": listed.links,
        "modified": Timestamp::from(entry.modified).unix_seconds(),
    });
    let (kind, more) = match entry.kind {
        Kind::Directory => ("directory", None),
        Kind::File(length) => ("file", Some(("size", json!(length)))),
        Kind::Symlink(_) => ("symlink", None),
        Kind::HardLink(_) | Kind::HardLinkByPath(_) => ("file", None),
        Kind::Fifo => ("fifo", None),
        Kind::Socket => ("socket", None),
        Kind::CharDevice(major, minor) => ("char-device", Some(("device", json!([major, minor])))),
        Kind::BlockDevice(major, minor) => {
            ("block-device", Some(("device", json!([major, minor]))))
        }
    };
    object["type"] = kind.into();
    if let Some((key, value)) = more {
        object[key] = value;
    }
    for (key, bytes) in [("name", Some(&*entry.name)), ("target", target(listed))] {
        let Some(bytes) = bytes else { continue };
        object[key] = String::from_utf8_lossy(bytes).into();
        // JSON has no way to hold these bytes in a string.
        if str::from_utf8(bytes).is_err() {
            object[format!("{key}-bytes")] = bytes.into();
        }
    }
    object
}
