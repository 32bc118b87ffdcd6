//! `fsbench`: timed work on a set of files whose content is known, and so can be checked.

use alloc::{format, string::String, vec, vec::Vec};

use quod_storage::About;

use crate::{
    Shell,
    error::{Error, Result},
    syntax::{Arguments, Usage, Word},
};

/// How much of a file is written or checked at a time.
const CHUNK: u64 = 256 << 10;
/// How much of each chunk `skim` checks. Checking it all costs several times as much as reading it.
const SKIMMED: u64 = 512;
/// File names hold seven digits, and directory names four.
const MOST_FILES: u64 = 10_000_000;
const MOST_DIRECTORIES: u64 = 10_000;

struct Job<'a> {
    shell: &'a Shell,
    top: String,
    files: u64,
    directories: u64,
    size: u64,
    seed: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("verify failed: from offset {0} on, it is not what was written")]
struct Wrong(u64);

pub async fn fsbench(shell: &Shell, mut arguments: Arguments) -> Result {
    let work = arguments.setting("work").ok_or(Usage::Missing("work="))?;
    let to = arguments.setting("to");
    let mut number = |name, default| match arguments.setting(name) {
        Some(word) => Arguments::to_size(name, word),
        None => Ok(default),
    };
    let job = Job {
        shell,
        files: number("files", 1)?,
        directories: number("dirs", 1)?,
        size: number("size", 200)?,
        seed: number("seed", 0)?,
        top: arguments.last("DIR")?,
    };
    if job.files > MOST_FILES || !(1..=MOST_DIRECTORIES).contains(&job.directories) {
        let limits = "files must be at most 10000000, and dirs from 1 to 10000";
        return Err(Usage::Conflict(limits).into());
    }
    shell.ensure_memory(2 * job.size.min(CHUNK))?;

    let runtime = shell.storage.runtime();
    let began = runtime.now();
    match work.as_str() {
        "create" => job.create().await?,
        "read" => job.read(CHUNK).await?,
        "skim" => job.read(SKIMMED).await?,
        "remove" => job.remove().await?,
        "append" => job.append().await?,
        "copy" => job.copy(&to.ok_or(Usage::Missing("to="))?).await?,
        _ => {
            let expected = "create, read, skim, remove, append or copy";
            return Err(Usage::invalid("work", work, expected));
        }
    }
    let (files, nanoseconds) = (job.files, (runtime.now() - began).as_nanos());
    shell.print(format_args!(
        r#"{{"files":{files},"nanoseconds":{nanoseconds}}}"#
    ));
    Ok(())
}

impl Job<'_> {
    async fn create(&self) -> Result {
        self.make_directories(&self.top).await?;
        let mut buffer = self.buffer();
        for index in 0..self.files {
            let path = self.file(&self.top, index)?;
            let file = self.shell.storage.create(&path).await?;
            for offset in (0..self.size).step_by(CHUNK as usize) {
                self.shell.checkpoint().await?;
                let piece = self.content(index, offset, &mut buffer);
                file.write_at(offset, piece).await.about(&path)?;
            }
        }
        self.sync(&self.top).await
    }

    /// Reads every file, and compares the first `checked` bytes of each chunk.
    async fn read(&self, checked: u64) -> Result {
        let mut expected = vec![0; self.size.min(checked) as usize];
        // One byte more than is due, which shows a file that is too long without another call.
        let mut found = vec![0; self.size.min(CHUNK) as usize + 1];
        for index in 0..self.files {
            let path = self.file(&self.top, index)?;
            let file = self.shell.storage.open(&path).await?;
            for offset in (0..self.size).step_by(CHUNK as usize) {
                self.shell.checkpoint().await?;
                let expected = self.content(index, offset, &mut expected);
                let due = (self.size - offset).min(CHUNK) as usize;
                let asked = due + usize::from(self.size - offset <= CHUNK);
                let count = file.read_at(offset, &mut found[..asked]).await;
                if count.about(&path)? != due || !found.starts_with(expected) {
                    return Err(Error::Verify(path, Wrong(offset).into()));
                }
            }
        }
        Ok(())
    }

    async fn remove(&self) -> Result {
        let files = (0..self.files).map(|index| self.file(&self.top, index));
        let directories = self.subdirectories(&self.top).chain([self.top.clone()]);
        for path in files.chain(directories.map(Ok)) {
            self.shell.checkpoint().await?;
            self.shell.storage.remove(&path?).await?;
        }
        self.sync(&self.top).await
    }

    /// Adds `size` bytes to one file and syncs it, `files` times.
    async fn append(&self) -> Result {
        if self.size > CHUNK || !self.size.is_multiple_of(8) {
            let limits = "to append, size must be a multiple of 8, and at most 256k";
            return Err(Usage::Conflict(limits).into());
        }
        self.make_directories(&self.top).await?;
        let path = self.file(&self.top, 0)?;
        let (file, mut piece) = (self.shell.storage.create(&path).await?, self.buffer());
        for offset in (0..self.files).map(|count| count * self.size) {
            self.shell.terminal.check()?;
            fill(self.seed, 0, offset, &mut piece);
            file.write_at(offset, &piece).await.about(&path)?;
            file.sync().await.about(&path)?;
        }
        Ok(())
    }

    /// Runs `cp` itself, which is what is to be measured.
    async fn copy(&self, to: &str) -> Result {
        self.make_directories(to).await?;
        for index in 0..self.files {
            let (from, to) = (self.file(&self.top, index)?, self.file(to, index)?);
            let words = ["cp".into(), from, to].map(|text| Word {
                text,
                ..Word::default()
            });
            self.shell.execute(&words).await?;
        }
        self.sync(to).await
    }

    async fn make_directories(&self, top: &str) -> Result {
        for path in [top.into()].into_iter().chain(self.subdirectories(top)) {
            self.shell.storage.create_dir(&path).await?;
        }
        Ok(())
    }

    async fn sync(&self, path: &str) -> Result {
        let (mount, _) = self.shell.storage.locate(path)?;
        Ok(mount.file_system().sync().await.about(path)?)
    }

    fn subdirectories(&self, top: &str) -> impl Iterator<Item = String> {
        let count = match self.directories {
            1 => 0,
            count => count,
        };
        (0..count).map(move |index| format!("{top}/D{index:04}"))
    }

    /// The path of file `index`, unless the command has been interrupted.
    fn file(&self, top: &str, index: u64) -> Result<String> {
        self.shell.terminal.check()?;
        Ok(match self.directories {
            1 => format!("{top}/F{index:07}.DAT"),
            _ => {
                let directory = index * self.directories / self.files.max(1);
                format!("{top}/D{directory:04}/F{index:07}.DAT")
            }
        })
    }

    fn buffer(&self) -> Vec<u8> {
        vec![0; self.size.min(CHUNK) as usize]
    }

    /// As much of file `index` from `offset` on as `buffer` holds.
    fn content<'a>(&self, index: u64, offset: u64, buffer: &'a mut [u8]) -> &'a [u8] {
        let length = (self.size - offset).min(buffer.len() as u64);
        let piece = &mut buffer[..length as usize];
        fill(self.seed, index, offset, piece);
        piece
    }
}

/// Gives `bytes` the content of file `index` from `offset` on, which is a multiple of eight.
///
/// Every 8-byte word in a set of files is different, so misplaced data is detected. The benchmark's
/// program for Linux makes the same bytes.
fn fill(seed: u64, index: u64, offset: u64, bytes: &mut [u8]) {
    const STEP: u64 = 0x9e37_79b9_7f4a_7c15;
    let place = index << 40 | offset >> 3;
    let mut word = place.wrapping_mul(STEP).wrapping_add(seed);
    let (whole, rest) = bytes.as_chunks_mut();
    for chunk in whole {
        word = word.wrapping_add(STEP);
        *chunk = word.to_le_bytes();
    }
    rest.copy_from_slice(&word.wrapping_add(STEP).to_le_bytes()[..rest.len()]);
}
