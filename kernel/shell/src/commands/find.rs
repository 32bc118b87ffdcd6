//! `find` and `du`. Unlike the commands that copy or change a tree, they enter other mounts.

use alloc::{string::String, vec, vec::Vec};

use quod_fs::{HardLinks, WalkEntry};
use quod_storage::{
    About, Walk,
    path::{display, normalize, split_last, within},
};

use crate::{
    error::{Result, Usage},
    pattern::Pattern,
    shell::Shell,
    syntax::Arguments,
    text::{Size, type_of},
};

pub async fn find(shell: &Shell, mut arguments: Arguments) -> Result {
    // The pattern is passed on unexpanded, so its wildcards work with or without quotes.
    let pattern = arguments.option("-name")?;
    let pattern = pattern.map(|text| Pattern::new(&text, &|_| true));
    let letter = match arguments.option("-type")?.as_deref() {
        None => None,
        Some("f") => Some('-'),
        Some(letter @ ("d" | "l" | "c" | "b" | "p" | "s")) => letter.chars().next(),
        Some(other) => {
            return Err(Usage::invalid(
                "-type",
                other.into(),
                "f, d, l, c, b, p or s",
            ));
        }
    };
    let max_depth = match arguments.option("-maxdepth")? {
        Some(word) => Arguments::to_size("-maxdepth", word)? as usize,
        None => usize::MAX,
    };
    for path in starting_points(shell, arguments).await? {
        let mut tree = Tree::open(shell, &path, max_depth).await?;
        while let Some(entry) = tree.next().await? {
            let name = split_last(&entry.path).1;
            if pattern.as_ref().is_none_or(|pattern| pattern.matches(name))
                && letter.is_none_or(|letter| letter == type_of(&entry.metadata).0)
            {
                shell.print(format_args!("{}", display(&entry.path)));
            }
        }
    }
    Ok(())
}

pub async fn du(shell: &Shell, mut arguments: Arguments) -> Result {
    // `-h` changes nothing, since sizes always have units.
    let is_summary = arguments.letters("hs").contains('s');
    let print = |bytes, path: &[u8]| {
        let size = alloc::format!("{}", Size(bytes));
        shell.print(format_args!("{size:>9}  {}", display(path)));
    };
    for path in starting_points(shell, arguments).await? {
        let mut tree = Tree::open(shell, &path, usize::MAX).await?;
        let top = display(&normalize(&path)?);
        let (mut total, mut links) = (0u64, HardLinks::default());
        // For each directory that the walk is inside: the length of its path, which is a prefix
        // of `latest`, and the total when it was entered.
        let (mut open, mut latest) = (Vec::<(usize, u64)>::new(), Vec::new());
        loop {
            let entry = tree.next().await?;
            let holds_entry = |directory: &[u8]| {
                entry
                    .as_ref()
                    .is_some_and(|entry| within(&entry.path, directory).is_some())
            };
            while let Some((length, before)) = open.pop_if(|it| !holds_entry(&latest[..it.0])) {
                print(total - before, &latest[..length]);
            }
            let Some(entry) = entry else { break };
            if tree.has_changed_mount {
                links = HardLinks::default();
            }
            if entry.metadata.is_dir() && entry.depth > 0 && !is_summary {
                open.push((entry.path.len(), total));
            }
            let (inode, is_dir) = (entry.metadata.inode, entry.metadata.is_dir());
            let names = if is_dir { 1 } else { entry.metadata.links };
            if links.earlier_name(inode, names, b"").about(&top)?.is_none() {
                // A damaged disk can claim any size.
                total = total.saturating_add(entry.metadata.allocated);
            }
            latest = entry.path;
        }
        print(total, &normalize(&path)?);
    }
    Ok(())
}

async fn starting_points(shell: &Shell, arguments: Arguments) -> Result<Vec<Vec<u8>>> {
    match arguments.is_empty() {
        true => Ok(vec![[&shell.current_directory()[..], b"/"].concat()]),
        false => shell.paths(&arguments.words("PATH")?).await,
    }
}

/// A walk of a tree, and then of each filesystem that is mounted inside it.
struct Tree<'a> {
    shell: &'a Shell,
    max_depth: usize,
    /// Each mount point in the tree, with its depth.
    mounts: Vec<(String, usize)>,
    mounts_entered: usize,
    /// The current walk, and the depth at which it started.
    walk: Option<(Walk, usize)>,
    /// Whether the latest entry is the first of a filesystem.
    has_changed_mount: bool,
}

impl<'a> Tree<'a> {
    async fn open(shell: &'a Shell, path: &[u8], max_depth: usize) -> Result<Self> {
        let top = normalize(path)?;
        let mut mounts = Vec::new();
        for mount in shell.storage.mounts_below(&top)? {
            let rest = within(mount.directory().as_bytes(), &top);
            let rest = rest.expect("a mount below a directory is within it");
            let depth = rest.iter().filter(|&&byte| byte == b'/').count();
            mounts.push((mount.directory().into(), depth));
        }
        let walk = match shell.storage.walk(path).await {
            Ok(walk) => Some((walk, 0)),
            // The directories above a mount point need not exist on any filesystem.
            Err(error) if error.is_not_found() && !mounts.is_empty() => None,
            Err(quod_storage::Error::NotMounted { .. }) if !mounts.is_empty() => None,
            Err(error) => return Err(error.into()),
        };
        Ok(Self {
            shell,
            max_depth,
            mounts,
            mounts_entered: 0,
            walk,
            has_changed_mount: false,
        })
    }

    async fn next(&mut self) -> Result<Option<WalkEntry>> {
        loop {
            self.shell.checkpoint().await?;
            let Some((walk, start_depth)) = &mut self.walk else {
                let Some((directory, depth)) = self.mounts.get(self.mounts_entered) else {
                    return Ok(None);
                };
                self.mounts_entered += 1;
                if *depth <= self.max_depth {
                    let walk = self.shell.storage.walk(directory.as_bytes()).await?;
                    self.walk = Some((walk, *depth));
                }
                continue;
            };
            let Some(mut entry) = self.shell.interruptible(walk.next()).await? else {
                self.walk = None;
                continue;
            };
            self.has_changed_mount = entry.depth == 0;
            entry.depth += *start_depth;
            let is_covered = !self.has_changed_mount
                && self
                    .mounts
                    .iter()
                    .any(|mount| mount.0.as_bytes() == entry.path);
            if is_covered || entry.depth >= self.max_depth {
                walk.skip_directory();
            }
            if !is_covered {
                return Ok(Some(entry));
            }
        }
    }
}
