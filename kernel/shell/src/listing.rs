//! What is in a directory, as the user sees it: mount points and the filesystem's entries.

use alloc::vec::Vec;

use quod_fs::Metadata;
use quod_storage::{
    Error, ReadDir,
    path::{normalize, within},
};

use crate::{error::Result, shell::Shell};

pub struct Listed {
    pub name: Vec<u8>,
    /// `None` for a mount point, or a name on the way to one.
    pub metadata: Option<Metadata>,
}

impl Listed {
    pub fn is_directory(&self) -> bool {
        self.metadata.is_none_or(|metadata| metadata.is_dir())
    }
}

/// Gives the mount points first, and then the entries by name. A directory that is too large to
/// sort in memory comes in several runs, each of which is sorted.
pub struct Listing<'a> {
    shell: &'a Shell,
    mount_points: Vec<Vec<u8>>,
    entries: Option<ReadDir>,
    /// The sorted entries that have yet to be returned, in reverse order so that they can be
    /// popped.
    run: Vec<Listed>,
}

impl<'a> Listing<'a> {
    pub async fn open(shell: &'a Shell, path: &[u8]) -> Result<Self> {
        let directory = normalize(path)?;
        let mut mount_points: Vec<Vec<u8>> = Vec::new();
        for mount in shell.storage.mounts_below(&directory)? {
            let rest = within(mount.directory().as_bytes(), &directory);
            let name = rest.and_then(|rest| rest.split(|&byte| byte == b'/').nth(1));
            let name = name.expect("a mount below a directory has a name in it");
            if !mount_points.iter().any(|known| known == name) {
                mount_points.push(name.into());
            }
        }
        let opened = shell.storage.read_dir(path);
        let entries = match shell.terminal.interruptible(opened).await? {
            Ok(entries) => Some(entries),
            // The directories above a mount point need not exist on any filesystem.
            Err(error) if error.is_not_found() && !mount_points.is_empty() => None,
            Err(Error::NotMounted { .. }) if directory == b"/" || !mount_points.is_empty() => None,
            Err(error) => return Err(error.into()),
        };
        let run = mount_points.iter().rev().map(|name| Listed {
            name: name.clone(),
            metadata: None,
        });
        Ok(Self {
            shell,
            run: run.collect(),
            mount_points,
            entries,
        })
    }

    pub async fn next(&mut self) -> Result<Option<Listed>> {
        self.shell.checkpoint().await?;
        if self.run.is_empty() {
            self.read_run().await?;
        }
        Ok(self.run.pop())
    }

    async fn read_run(&mut self) -> Result {
        let mut budget = self.shell.machine.counters().memory_free / 8;
        while let Some(entries) = &mut self.entries
            && (budget > 0 || self.run.is_empty())
        {
            let Some(entry) = self.shell.interruptible(entries.next()).await? else {
                self.entries = None;
                break;
            };
            let (name, metadata) = (Vec::from(entry.name_bytes()), Some(entry.metadata));
            budget = budget.saturating_sub((size_of::<Listed>() + name.len()) as u64);
            if !self.mount_points.contains(&name) {
                self.run.push(Listed { name, metadata });
            }
        }
        self.run.sort_unstable_by(|a, b| b.name.cmp(&a.name));
        Ok(())
    }
}
