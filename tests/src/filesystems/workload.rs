//! Random changes, made both to a filesystem and to a model of it.

use quod_fs::{FileSystem, Result};

use super::Tree;
use crate::{Rng, random_bytes};

const STEMS: [&str; 4] = [
    "a",
    "UPPER",
    "A rather long name, with spaces",
    "größe-文件",
];

/// A seeded series of changes.
pub struct Workload {
    /// What the filesystem should hold.
    pub model: Tree,
    rng: Rng,
    noise: Vec<u8>,
    names: u32,
}

impl Workload {
    /// No write is longer than `longest`.
    pub fn new(seed: u64, longest: usize) -> Self {
        Self {
            model: Tree::new(),
            rng: Rng::with_seed(seed),
            noise: random_bytes(seed, 2 * longest),
            names: 0,
        }
    }

    /// Makes one change, and returns the paths that it touched.
    pub async fn step(&mut self, files: &FileSystem) -> Result<Vec<String>> {
        let (file, choice) = (self.pick(true), self.rng.u8(..20));
        let Some(path) = file.filter(|_| choice >= 5) else {
            let path = self.new_path();
            let content = (choice > 0).then(|| self.bytes());
            match &content {
                Some(content) => files.write(&path, content).await?,
                None => files.create_dir(&path).await?,
            }
            self.model.insert(path.clone(), content);
            return Ok(vec![path]);
        };
        let (bytes, gap) = (self.bytes(), self.length());
        let content = self.model.get_mut(&path).unwrap().as_mut().unwrap();
        let at = [content.len(), self.rng.usize(..=content.len() + gap)][self.rng.usize(..2)];
        match choice {
            ..12 => {
                files.open(&path).await?.write_at(at as u64, &bytes).await?;
                content.extend(vec![0; (at + bytes.len()).saturating_sub(content.len())]);
                content[at..at + bytes.len()].copy_from_slice(&bytes);
            }
            12..14 => {
                files.open(&path).await?.set_len(at as u64).await?;
                content.truncate(at);
                content.extend(vec![0; at - content.len()]);
            }
            14 => {
                let (at, mut part) = (at / 2, vec![0xee; bytes.len()]);
                let file = files.open(&path).await?;
                let len = file.read_at(at as u64, &mut part).await?;
                let expected = &content[at.min(content.len())..content.len().min(at + part.len())];
                assert!(part[..len] == *expected, "{path} differs at {at}");
                return Ok(Vec::new());
            }
            15..17 => return self.remove(files, path).await,
            _ => return self.rename(files, path).await,
        }
        Ok(vec![path])
    }

    async fn remove(&mut self, files: &FileSystem, file: String) -> Result<Vec<String>> {
        let empty = self.pick(false).filter(|path| self.below(path).len() == 1);
        let path = empty.unwrap_or(file);
        files.remove(&path).await?;
        self.model.remove(&path);
        Ok(vec![path])
    }

    async fn rename(&mut self, files: &FileSystem, file: String) -> Result<Vec<String>> {
        let (from, to) = match self.rng.u8(..3) {
            0 => (file, self.pick(true).unwrap()),
            1 => (file, self.new_path()),
            _ => (self.pick(false).unwrap_or(file), self.new_path()),
        };
        let mut touched = Vec::new();
        if !to.starts_with(&format!("{from}/")) {
            files.rename(&from, &to).await?;
            for old in self.below(&from) {
                let new = format!("{to}{}", &old[from.len()..]);
                let content = self.model.remove(&old).unwrap();
                self.model.insert(new.clone(), content);
                touched.extend([old, new]);
            }
        }
        Ok(touched)
    }

    /// `path` and all that is in it.
    fn below(&self, path: &str) -> Vec<String> {
        let inside = |other: &&String| *other == path || other.starts_with(&format!("{path}/"));
        self.model.keys().filter(inside).cloned().collect()
    }

    fn pick(&mut self, file: bool) -> Option<String> {
        let entries = self.model.iter();
        let paths: Vec<_> = entries.filter(|entry| entry.1.is_some() == file).collect();
        self.rng.choice(paths).map(|entry| entry.0.clone())
    }

    fn new_path(&mut self) -> String {
        let parent = self.pick(false);
        let parent = parent.filter(|parent| parent.len() < 100 && self.rng.bool());
        let stem = STEMS[self.rng.usize(..STEMS.len())];
        self.names += 1;
        // Long names make directories grow.
        let padding = "_".repeat([0, 0, 200][self.rng.usize(..3)]);
        format!(
            "{}/{stem}{padding}{}",
            parent.unwrap_or_default(),
            self.names
        )
    }

    /// As often short as long, and often whole blocks.
    fn length(&mut self) -> usize {
        let most = (self.noise.len() / 2) >> self.rng.u8(..8);
        let unit = [1, 1, 512, 4096][self.rng.usize(..4)];
        self.rng.usize(1..=most).next_multiple_of(unit)
    }

    fn bytes(&mut self) -> Vec<u8> {
        let len = self.length();
        self.noise[self.rng.usize(..=self.noise.len() - len)..][..len].to_vec()
    }
}
