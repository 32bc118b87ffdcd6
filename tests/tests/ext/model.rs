//! Random work on a filesystem, and the tree that it should leave.

use quod_block::Disk;
use quod_ext::{Error, FileSystem, NewFile, Result};
use quod_tests::filesystems::Tree;
use quod_tests::{Rng, random_bytes};

use crate::rig::{ACCESS, content, find};

pub struct Model {
    pub tree: Tree,
    rng: Rng,
    noise: Vec<u8>,
}

impl Model {
    pub fn new(tree: Tree, seed: u64) -> Self {
        let (rng, noise) = (Rng::with_seed(seed), random_bytes(seed, 200_000));
        Self { tree, rng, noise }
    }

    fn pick(&mut self, is_file: bool) -> Option<String> {
        let fitting = self.tree.iter().filter(|(_, it)| it.is_some() == is_file);
        let paths: Vec<_> = fitting.map(|(path, _)| path).collect();
        self.rng.choice(paths).cloned()
    }

    fn new_path(&mut self) -> String {
        let folder = self
            .pick(false)
            .filter(|it| it.len() < 600 && self.rng.bool());
        let padding = "é".repeat(self.rng.usize(..3) * self.rng.usize(..59));
        format!(
            "{}/{padding}{}",
            folder.unwrap_or_default(),
            self.rng.u64(..)
        )
    }

    /// Near a block's edge as often as not.
    fn size(&mut self) -> usize {
        match self.rng.u8(..4) {
            0 => self.rng.usize(..300),
            1 => self.rng.usize(..20) * 4096,
            2 => self.rng.usize(..9) * 1024 + self.rng.usize(..3),
            _ => self.rng.usize(..90_000),
        }
    }

    /// Does one random thing.
    pub async fn act(&mut self, files: &FileSystem, disk: &Disk) -> Result {
        let place = async |path: &str| {
            let (folder, name) = path.rsplit_once('/').unwrap();
            Ok::<_, Error>((find(files, folder).await?, name.as_bytes().to_vec()))
        };
        let (choice, is_file) = (self.rng.u8(..20), self.rng.u8(..4) > 0);
        let Some(path) = self.pick(is_file || choice >= 10).filter(|_| choice >= 5) else {
            let path = self.new_path();
            let (folder, name) = place(&path).await?;
            let new = if is_file {
                NewFile::File
            } else {
                NewFile::Directory
            };
            files.create(folder, &name, new, ACCESS).await?;
            self.tree.insert(path, is_file.then(Vec::new));
            return Ok(());
        };
        let (folder, name) = place(&path).await?;
        let inside = format!("{path}/");
        match choice {
            5 | 6 => match files.remove(folder, &name).await {
                Err(Error::NotEmpty) => assert!(self.tree.keys().any(|it| it.starts_with(&inside))),
                outcome => drop((outcome?, self.tree.remove(&path))),
            },
            7 | 8 => {
                let existing = self.pick(true).filter(|_| is_file && choice == 7);
                let to = existing.unwrap_or_else(|| self.new_path());
                let (to_folder, to_name) = place(&to).await?;
                match files.rename(folder, &name, to_folder, &to_name).await {
                    Err(Error::Invalid(_)) => assert!(to.starts_with(&inside)),
                    outcome => {
                        outcome?;
                        let moved = self
                            .tree
                            .extract_if(.., |it, _| *it == path || it.starts_with(&inside));
                        let moved: Vec<_> = moved
                            .map(|(it, content)| (it.replacen(&path, &to, 1), content))
                            .collect();
                        self.tree.extend(moved);
                    }
                }
            }
            9 => files.sync().await?,
            _ => self.use_content(files, disk, &path).await?,
        }
        Ok(())
    }

    async fn use_content(&mut self, files: &FileSystem, disk: &Disk, path: &str) -> Result {
        let (file, mut offset, length) = (find(files, path).await?, self.size() * 2, self.size());
        let expected = self.tree.get_mut(path).unwrap().as_mut().unwrap();
        let (buffer, at) = (disk.buffer(100_000).await?, self.rng.usize(..2) * 512);
        match self.rng.u8(..8) {
            0 => {
                files.set_len(file, length as u64).await?;
                expected.resize(length, 0);
            }
            1 => assert!(content(files, file).await? == *expected),
            2 => {
                let wanted = expected.get(offset..).unwrap_or_default();
                let wanted = &wanted[..length.min(wanted.len())];
                buffer.fill(0, buffer.size(), 0xaa);
                let mut found = vec![
                    0;
                    files
                        .read_into(file, offset as u64, &buffer, at, length)
                        .await?
                ];
                buffer.read(at, &mut found);
                assert!(found == wanted);
            }
            way if length > 0 => {
                let bytes = &self.noise[self.rng.usize(..100_000)..][..length];
                offset = if way == 3 { expected.len() } else { offset };
                if way < 6 {
                    files.write(file, offset as u64, bytes).await?;
                } else {
                    buffer.write(at, bytes);
                    files
                        .write_from(file, offset as u64, &buffer, at, length)
                        .await?;
                }
                expected.resize(expected.len().max(offset + length), 0);
                expected[offset..][..length].copy_from_slice(bytes);
            }
            _ => {}
        }
        Ok(())
    }
}
