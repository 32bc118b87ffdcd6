//! Work that reaches ext's rarer structures: directory indexes, deep block maps and extent trees,
//! attribute blocks, links and orphans. e2fsck judges it, so it needs no model.

use quod_fs::{FileSystem, FileType, Result, Special};

use crate::Rng;

/// The work stays in this directory.
pub const FOLDER: &str = "/metadata";
/// Files there hold only this byte and zeroes, so that any other is foreign.
pub const BYTE: u8 = 0x5a;

pub struct MetadataWork {
    rng: Rng,
    names: Vec<String>,
    count: u32,
}

impl MetadataWork {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(!seed),
            names: Vec::new(),
            count: 0,
        }
    }

    pub async fn step(&mut self, files: &FileSystem) -> Result {
        if self.count == 0 {
            files.create_dir(FOLDER).await?;
        }
        let new = self.new_name();
        let old = self.rng.choice(&self.names).cloned();
        match (self.rng.u8(..10), old) {
            (0, _) => {
                files
                    .symlink("t".repeat(self.rng.usize(1..200)), &new)
                    .await
            }
            (1, _) => files.create_special(&new, Special::Fifo).await,
            (2, _) => self.scatter(files, &new).await,
            (3, Some(old)) => {
                // Enough long names to split a directory's blocks, and to make its index grow.
                for _ in 0..self.rng.usize(..8) {
                    let name = self.new_name();
                    files.hard_link(&old, &name).await?;
                    self.names.push(name);
                }
                files.hard_link(&old, &new).await
            }
            (4 | 5, Some(old)) => return self.alter(files, &old).await,
            (6 | 7, Some(old)) => {
                self.names.retain(|name| *name != old);
                return files.remove_file(&old).await;
            }
            _ => files.write(&new, &[BYTE; 70][..self.rng.usize(..70)]).await,
        }?;
        self.names.push(new);
        Ok(())
    }

    /// Makes a file of many separate pieces, which no inode can map by itself.
    async fn scatter(&mut self, files: &FileSystem, path: &str) -> Result {
        let file = files.create(path).await?;
        let stride = [9_000, 300_000, 20_000_000][self.rng.usize(..3)];
        for _ in 0..self.rng.usize(5..12) {
            file.write_at(self.rng.u64(..40) * stride, &[BYTE; 9])
                .await?;
        }
        Ok(())
    }

    async fn alter(&mut self, files: &FileSystem, path: &str) -> Result {
        let facts = files.symlink_metadata(path).await?;
        if facts.file_type == FileType::File && self.rng.bool() {
            let file = files.open(path).await?;
            return file.set_len(self.rng.u64(..=facts.len + 100)).await;
        }
        let name = ["trusted.a", "security.b"][self.rng.usize(..2)];
        let value = &[BYTE; 400][..self.rng.usize(..400)];
        files.set_attribute(path, name, value).await
    }

    fn new_name(&mut self) -> String {
        self.count += 1;
        format!("{FOLDER}/{:_<240}", self.count)
    }
}
