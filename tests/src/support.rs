//! Outside tools, scratch folders, seeded randomness, and checks that many tests make.

use std::fmt::Display;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

pub use fastrand::Rng;
use quod_block::{Buffer, Completion, Disk, Request, Sector};
use quod_xtask::lab::Tree;
pub use tempfile::TempDir;

static TREE: LazyLock<Tree> =
    LazyLock::new(|| Tree::tools().unwrap_or_else(|error| panic!("{error:#}")));

/// A command that runs `name` (qemu-img, e2fsck, mcopy, ...) from the lab's Debian tree.
///
/// The tree is fetched on first use. Panics if that fails or if it has no such program.
pub fn tool(name: &str) -> Command {
    TREE.tool(name).unwrap_or_else(|error| panic!("{error:#}"))
}

/// The root of the tree that [`tool`] uses. Xen's public headers are in `usr/include/xen`.
pub fn tool_tree() -> &'static Path {
    TREE.root()
}

/// A new empty folder, removed when the handle is dropped.
pub fn temp_dir() -> TempDir {
    TempDir::with_prefix("quod-").expect("cannot make a temporary folder")
}

/// `length` bytes that depend only on `seed`.
pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Running a command that must succeed.
pub trait Run {
    /// Returns the command's standard output. Panics with all it printed unless it exits 0.
    fn run(&mut self) -> String;
}

impl Run for Command {
    #[track_caller]
    fn run(&mut self) -> String {
        match quod_xtask::process::capture(self) {
            Ok(output) => String::from_utf8_lossy(&output).into_owned(),
            Err(error) => panic!("{error:#}"),
        }
    }
}

/// Panics unless `result` is an error whose message, with its causes, holds `text`.
#[track_caller]
pub fn assert_fails<T>(result: Result<T, impl Display>, text: &str) {
    let message = result.err().map(|error| format!("{error:#}"));
    let named = message
        .as_ref()
        .is_some_and(|message| message.contains(text));
    assert!(named, "expected an error with {text:?}, not {message:?}");
}

/// Keeps 32 reads and writes of all of `buffer` in flight until `count` have been made. It
/// allocates nothing itself.
pub async fn load(disk: &Disk, buffer: &Buffer, count: usize) {
    const DEPTH: usize = 32;
    let blocks = buffer.size() as u64 / u64::from(disk.info().block_size);
    let mut window: [Option<Completion>; DEPTH] = [const { None }; DEPTH];
    for turn in 0..count + DEPTH {
        if let Some(oldest) = window[turn % DEPTH].take() {
            oldest.await.unwrap();
        }
        let make = [Request::read, Request::write][turn % 2];
        window[turn % DEPTH] =
            (turn < count).then(|| disk.queue(make(Sector(0), blocks, buffer, 0)));
    }
}
