//! Archives for the tests of `tar`, made by GNU tar or header by header, and what comes out of them.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use quod_storage::Storage;
use quod_tests::{Run, TempDir, temp_dir, tool};

use crate::rig::{MIB, Rig, pattern};

/// Runs GNU tar in `folder`, and returns what it prints.
pub fn gnu_tar(folder: &Path, arguments: &str) -> String {
    tool("tar")
        .current_dir(folder)
        .args(arguments.split(' '))
        .run()
}

/// Copies the file `a.tar` in `folder` to `/d/a.tar`.
pub fn insert(rig: &Rig, folder: &Path) {
    let archive = fs::read(folder.join("a.tar")).unwrap();
    rig.block_on(rig.storage.write("/d/a.tar", archive))
        .unwrap();
}

/// A folder with a tree in `t`, whose longest name has `length` bytes.
pub fn host_tree(length: usize) -> TempDir {
    let folder = temp_dir();
    let (top, long) = (folder.path().join("t"), "n".repeat(length));
    let deep = top.join("p".repeat(length)).join(&long);
    fs::create_dir_all(deep.parent().unwrap()).unwrap();
    fs::write(&deep, pattern(70_001)).unwrap();
    fs::write(top.join("a"), "first name").unwrap();
    fs::hard_link(top.join("a"), top.join("né")).unwrap();
    symlink(&long, top.join("link")).unwrap();
    let sparse = File::create(top.join("sparse")).unwrap();
    for run in 1..40 {
        sparse.write_at(&pattern(4096), run << 14).unwrap();
    }
    sparse.set_len(MIB + 1).unwrap();
    sparse
        .set_modified(UNIX_EPOCH + Duration::new(1 << 30, 123_456_789))
        .unwrap();
    folder
}

/// A ustar header and its data. `content` is the target of a link.
pub fn member(flag: u8, name: &str, content: &[u8]) -> Vec<u8> {
    let mut block = vec![0; 512];
    let mut put = |at: usize, bytes: &[u8]| block[at..][..bytes.len()].copy_from_slice(bytes);
    let (link, data) = match flag {
        b'1' | b'2' => (content, &b""[..]),
        _ => (&b""[..], content),
    };
    put(0, name.as_bytes());
    put(100, b"0000777");
    put(124, format!("{:011o}", data.len()).as_bytes());
    put(156, &[flag]);
    put(157, link);
    put(257, b"ustar\x0000");
    seal(&mut block);
    block.extend(data);
    block.resize(block.len().next_multiple_of(512), 0);
    block
}

pub fn seal(header: &mut [u8]) {
    header[148..156].fill(b' ');
    let sum: u32 = header.iter().copied().map(u32::from).sum();
    header[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
}

/// A pax header with these records, each of which has between 6 and 95 bytes.
pub fn records(records: &[&str]) -> Vec<u8> {
    let lines = records
        .iter()
        .map(|record| format!("{} {record}\n", record.len() + 4));
    member(b'x', "pax", String::from_iter(lines).as_bytes())
}

pub fn store(rig: &Rig, members: &[Vec<u8>]) {
    let archive = [members.concat(), vec![0; 1024]].concat();
    rig.block_on(rig.storage.write("/d/a.tar", archive))
        .unwrap();
}

/// `header`, with `bytes` put at `at`.
pub fn patched(mut member: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    member[at..][..bytes.len()].copy_from_slice(bytes);
    seal(&mut member[..512]);
    member
}

/// Each path below `top`, with its file's content or its link's target.
pub fn host_listing(top: &Path, path: &str, lines: &mut Vec<String>) {
    for entry in fs::read_dir(top.join(path)).unwrap() {
        let path = format!("{path}/{}", entry.unwrap().file_name().to_str().unwrap());
        let (whole, mut content) = (top.join(&path), Vec::new());
        match whole.symlink_metadata().unwrap() {
            it if it.is_dir() => host_listing(top, &path, lines),
            it if it.is_file() => content = fs::read(whole).unwrap(),
            it if it.is_symlink() => content = whole.read_link().unwrap().to_str().unwrap().into(),
            _ => {}
        }
        lines.push(format!("{} {}", &path[1..], content.escape_ascii()));
    }
    lines.sort();
}

pub async fn listing(storage: &Storage, top: &str) -> quod_storage::Result<Vec<String>> {
    let (mut walk, mut lines) = (storage.walk(top).await?, Vec::new());
    walk.next().await?;
    while let Some(entry) = walk.next().await? {
        let content = match entry.metadata {
            it if it.is_file() => storage.read(&entry.path).await?,
            it if it.is_symlink() => storage.link_target(&entry.path).await?,
            _ => Vec::new(),
        };
        let path = entry.path[top.len()..].escape_ascii();
        lines.push(format!("{path} {}", content.escape_ascii()));
    }
    lines.sort();
    Ok(lines)
}
