//! An image file, and the outside tools that make, check and read it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use quod_fs::{FileSystem, FileType, Result};

use crate::{Run, TempDir, temp_dir, tool};

/// Every path in a filesystem, with its content, or `None` for a directory.
pub type Tree = BTreeMap<String, Option<Vec<u8>>>;

#[derive(Clone, Copy)]
enum Family {
    Fat,
    ExFat,
    Ext,
}

/// A filesystem in a temporary file.
pub struct Image {
    folder: TempDir,
}

impl Image {
    /// A sparse file of zeroes.
    pub fn blank(bytes: u64) -> Self {
        let image = Self { folder: temp_dir() };
        File::create(image.path()).unwrap().set_len(bytes).unwrap();
        image
    }

    /// A file that holds `content`.
    pub fn holding(content: &[u8]) -> Self {
        let image = Self::blank(content.len() as u64);
        let file = File::options().write(true).open(image.path()).unwrap();
        for (at, page) in (0..).step_by(4096).zip(content.chunks(4096)) {
            if page != &[0; 4096][..page.len()] {
                file.write_all_at(page, at).unwrap();
            }
        }
        image
    }

    /// Runs `command`, such as "mkfs.fat -F 32" or "mke2fs -t ext4", on a file of `mib` MiB.
    pub fn make(command: &str, mib: u64) -> Self {
        let image = Self::blank(mib << 20);
        image.command(command).run();
        image
    }

    /// Where the file is.
    pub fn path(&self) -> PathBuf {
        self.folder.path().join("image")
    }

    /// All of its bytes.
    pub fn bytes(&self) -> Vec<u8> {
        fs::read(self.path()).unwrap()
    }

    /// Overwrites some of its bytes.
    pub fn patch(&self, at: u64, bytes: &[u8]) {
        let file = File::options().write(true).open(self.path()).unwrap();
        file.write_all_at(bytes, at).unwrap();
    }

    /// The words of `command`, followed by the file.
    pub fn command(&self, command: &str) -> Command {
        let mut words = command.split_whitespace();
        let mut command = tool(words.next().unwrap());
        command.args(words).arg(self.path());
        command
    }

    /// Runs debugfs on `script`, with leave to write, and returns what it printed.
    pub fn debugfs(&self, script: &str) -> String {
        let file = self.folder.path().join("script");
        fs::write(&file, script).unwrap();
        let mut debugfs = tool("debugfs");
        debugfs.current_dir(self.folder.path());
        debugfs.arg("-wf").arg(file).arg(self.path()).run()
    }

    /// Runs one of the mtools with `arguments`.
    pub fn mtools(&self, program: &str, arguments: &[&str]) -> String {
        let mut command = tool(program);
        command.current_dir(self.folder.path());
        command.envs([("LC_ALL", "C.UTF-8"), ("TZ", "UTC")]);
        command.arg("-i").arg(self.path()).args(arguments).run()
    }

    /// Makes a file that [`debugfs`](Self::debugfs) and [`mtools`](Self::mtools) know as `name`.
    pub fn stage(&self, name: &str, content: &[u8]) {
        fs::write(self.folder.path().join(name), content).unwrap();
    }

    /// Where block `index` of an ext file lies, in blocks.
    pub fn block_of(&self, file: &str, index: u64) -> u64 {
        let output = self.debugfs(&format!("bmap {file} {index}"));
        output.lines().last().unwrap().trim().parse().unwrap()
    }

    /// Puts a file in the root directory, with an outside tool.
    pub fn insert(&self, name: &str, content: &[u8]) {
        self.stage(name, content);
        match self.family() {
            Family::Fat => self.mtools("mcopy", &[name, "::"]),
            Family::Ext => self.debugfs(&format!("write \"{name}\" \"{name}\"")),
            Family::ExFat => panic!("exfatprogs cannot write files"),
        };
    }

    /// Panics unless the format's own checker finds it cleanly unmounted, with nothing to mend.
    #[track_caller]
    pub fn check(&self) {
        let (checker, complaints): (_, &[&str]) = match self.family() {
            Family::Fat => ("fsck.fat -n", &["Leaving", "wrong"]),
            Family::ExFat => ("fsck.exfat -n", &["ERROR"]),
            Family::Ext => (
                "e2fsck -fn -E no_optimize_extents",
                &["? no", "skipping journal"],
            ),
        };
        let report = self.command(checker).run();
        let clean = !complaints.iter().any(|text| report.contains(text));
        assert!(clean, "{checker}: {report}");
    }

    /// What an outside tool finds in it, but for `lost+found`. There is no such tool for exFAT.
    pub fn tree(&self) -> Option<Tree> {
        let copy = temp_dir();
        let target = copy.path().to_str().unwrap();
        match self.family() {
            Family::Fat if self.mtools("mdir", &["-b", "::"]).is_empty() => String::new(),
            Family::Fat => self.mtools("mcopy", &["-s", "::*", target]),
            Family::Ext => self.debugfs(&format!("rdump / \"{target}\"")),
            Family::ExFat => return None,
        };
        let mut tree = Tree::new();
        gather(copy.path(), "", &mut tree);
        tree.remove("/lost+found");
        Some(tree)
    }

    fn family(&self) -> Family {
        let mut boot = [0; 512];
        let file = File::open(self.path()).unwrap();
        file.read_exact_at(&mut boot, 0).unwrap();
        match boot {
            [_, _, _, b'E', b'X', b'F', b'A', b'T', ..] => Family::ExFat,
            [0xeb, ..] => Family::Fat,
            _ => Family::Ext,
        }
    }
}

fn gather(folder: &Path, prefix: &str, tree: &mut Tree) {
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let path = format!("{prefix}/{}", entry.file_name().to_str().unwrap());
        let kind = entry.file_type().unwrap();
        if kind.is_dir() {
            gather(&entry.path(), &path, tree);
            tree.insert(path, None);
        } else if kind.is_file() {
            tree.insert(path, Some(fs::read(entry.path()).unwrap()));
        }
    }
}

/// Every file and directory, but for `lost+found`.
pub async fn tree(files: &FileSystem) -> Result<Tree> {
    let (mut tree, mut folders) = (Tree::new(), vec![String::new()]);
    while let Some(folder) = folders.pop() {
        for entry in files.list(&format!("{folder}/")).await? {
            let path = format!("{folder}/{}", entry.name);
            match entry.metadata.file_type {
                FileType::File => {
                    let content = files.read(&path).await?;
                    assert_eq!(content.len() as u64, entry.metadata.len, "{path}");
                    tree.insert(path, Some(content));
                }
                FileType::Directory if path != "/lost+found" => {
                    folders.push(path.clone());
                    tree.insert(path, None);
                }
                _ => {}
            }
        }
    }
    Ok(tree)
}

/// Compares without printing whole files.
#[track_caller]
pub fn assert_same(found: &Tree, expected: &Tree) {
    let names = |tree: &Tree| tree.keys().cloned().collect::<Vec<_>>();
    assert_eq!(names(found), names(expected));
    for (path, content) in expected {
        assert!(found[path] == *content, "{path} differs");
    }
}
