//! Where the tests run their commands.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use quod_xtask::lab::Tree;
use quod_xtask::process::capture;
use tempfile::TempDir;

/// A folder in which commands run. Their words are separated by spaces.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Result<Self> {
        Ok(Self(tempfile::tempdir()?))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> Result<()> {
        fs::create_dir_all(self.path(name).with_file_name(""))?;
        Ok(fs::write(self.path(name), content)?)
    }

    /// `quod disk`, where no lab can be had.
    pub fn command(&self, words: &str) -> Command {
        let mut quod = Command::new(env!("CARGO_BIN_EXE_quod"));
        quod.env("QUOD_CACHE", "/dev/null/no-lab")
            .current_dir(&self.0);
        quod.arg("disk").args(words.split(' '));
        quod
    }

    pub fn try_disk(&self, words: &str) -> Result<Output> {
        Ok(self.command(words).output()?)
    }

    /// Starts `quod disk`, with pipes to and from it.
    pub fn start(&self, words: &str) -> Result<Child> {
        let mut quod = self.command(words);
        quod.stdin(Stdio::piped()).stdout(Stdio::piped());
        Ok(quod.stderr(Stdio::piped()).spawn()?)
    }

    pub fn feed(&self, words: &str, input: impl AsRef<[u8]>) -> Result<Output> {
        let mut quod = self.start(words)?;
        // One that fails does not read it all.
        _ = quod.stdin.take().unwrap().write_all(input.as_ref());
        Ok(quod.wait_with_output()?)
    }

    /// What a run that succeeds says on standard error.
    #[track_caller]
    pub fn remarks(&self, words: &str) -> Result<String> {
        let output = self.try_disk(words)?;
        assert!(output.status.success(), "{words}: {output:?}");
        Ok(String::from_utf8(output.stderr)?)
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> Result<serde_json::Value> {
        Ok(serde_json::from_str(&self.disk(words)?)?)
    }

    /// What debugfs prints for `request` on the raw disk `raw`.
    pub fn debugfs(&self, options: &str, request: &str) -> Result<String> {
        let request = request.replace(' ', "\t");
        Ok(String::from_utf8(
            self.tool(&format!("debugfs {options} {request} raw"))?,
        )?)
    }

    #[track_caller]
    pub fn disk(&self, words: &str) -> Result<String> {
        let output = self.try_disk(words)?;
        assert!(output.status.success(), "{words}: {output:?}");
        Ok(String::from_utf8(output.stdout)?)
    }

    #[track_caller]
    pub fn refuses(&self, words: &str, cause: &str) -> Result<()> {
        let output = self.try_disk(words)?;
        let error = String::from_utf8(output.stderr)?;
        assert_eq!(output.status.code(), Some(1), "{words}: {error}");
        assert!(error.contains(cause), "{words}: {error}");
        Ok(())
    }

    /// Runs a program of the lab.
    pub fn tool(&self, words: &str) -> Result<Vec<u8>> {
        let (name, arguments) = words.split_once(' ').unwrap_or((words, ""));
        let mut tool = Tree::tools()?.tool(name)?;
        capture(tool.current_dir(&self.0).args(arguments.split(' ')))
    }

    /// All that a faithful copy of the tree in `folder` must keep, as GNU tar records it.
    pub fn archive(&self, folder: &str, more: &str) -> Result<Vec<u8>> {
        self.tool(&format!(
            "tar -c -C {folder} --sort=name --format=pax --numeric-owner --xattrs --acls \
             --pax-option=exthdr.name=x,delete=atime,delete=ctime {more}."
        ))
    }

    /// A tree with one of each thing that a copy can lose.
    pub fn awkward_tree(&self) -> Result<()> {
        self.write("tree/a/b/key", "secret")?;
        self.write("tree/program", vec![7; 1_200_000])?;
        fs::write(
            self.path("tree").join(OsStr::from_bytes(b"caf\xe9\x1b")),
            "",
        )?;
        let sparse = File::create(self.path("tree/sparse"))?;
        sparse.write_all_at(b"middle", 3 << 20)?;
        sparse.set_len(8 << 20)?;
        sparse.set_modified(SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789))?;
        fs::hard_link(self.path("tree/a/b/key"), self.path("tree/same-key"))?;
        symlink("/no/such/file", self.path("tree/a/dangling"))?;
        symlink("a/b/key", self.path("tree/link"))?;
        self.tool("mkfifo tree/pipe")?;
        self.tool("setfattr -n user.note -v kept tree/a tree/program")?;
        self.tool("setfacl -m u:5:r tree/sparse")?;
        for (name, mode) in [("a/b/key", 0o600), ("program", 0o4755), ("a", 0o1750)] {
            fs::set_permissions(self.path("tree").join(name), Permissions::from_mode(mode))?;
        }
        Ok(())
    }
}
