//! Outside tools, scratch folders and seeded randomness.

use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

pub use fastrand::Rng;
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
