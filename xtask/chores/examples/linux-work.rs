//! The benchmark's program for Linux: the work of Quod's `fsbench`, and the data of the disks.
//!
//! It runs in the lab's guests and in dom0. The benchmark compiles this one file with rustc.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, Error, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::time::Instant;
use std::{env, thread};

const CHUNK: usize = 1 << 20;
const BLOCK: usize = 4096;
/// What both Quod's `bench` and fio write.
const WRITTEN: u8 = 0x5a;
const O_DIRECT: i32 = 0o40000;
/// Requests in flight in a copy with direct I/O.
const DIRECT_DEPTH: usize = 4;

unsafe extern "C" {
    safe fn syncfs(descriptor: i32) -> i32;
    safe fn fallocate(descriptor: i32, mode: i32, offset: i64, length: i64) -> i32;
}

/// Takes the words of `fsbench`, or a file and `work=fill size=N` or `work=compare`.
fn main() -> io::Result<()> {
    let words: Vec<_> = env::args().skip(1).collect();
    let setting = |name: &str| words.iter().find_map(|word| word.strip_prefix(name));
    let number = |name| {
        setting(name)
            .map_or(Ok(1), str::parse)
            .map_err(Error::other)
    };
    let job = Job {
        path: words.first().ok_or(Error::other("no path"))?,
        to: setting("to=").unwrap_or_default(),
        files: number("files=")?,
        directories: number("dirs=")?,
        size: number("size=")?,
    };
    let began = Instant::now();
    match setting("work=").unwrap_or_default() {
        "create" => job.create()?,
        "read" => job.read(CHUNK)?,
        "skim" => job.read(512)?,
        "remove" => job.remove()?,
        "append" => job.append()?,
        "copy" => {
            job.copy(|from, to| io::copy(&mut File::open(from)?, &mut File::create(to)?).map(drop))?
        }
        "copy-direct" => job.copy(|from, to| copy_direct(from, to, job.size))?,
        "fill" => job.fill()?,
        "compare" => return compare(job.path),
        other => return Err(Error::other(format!("no such work: {other}"))),
    }
    let (files, nanoseconds) = (job.files, began.elapsed().as_nanos());
    println!(r#"{{"files":{files},"nanoseconds":{nanoseconds}}}"#);
    Ok(())
}

struct Job<'a> {
    path: &'a str,
    to: &'a str,
    files: usize,
    directories: usize,
    size: usize,
}

impl Job<'_> {
    fn create(&self) -> io::Result<()> {
        self.make_directories(self.path)?;
        let mut buffer = vec![0; self.size.min(CHUNK)];
        for index in 0..self.files {
            let mut file = File::create(self.file(self.path, index))?;
            self.write(&mut file, index, &mut buffer)?;
        }
        sync(self.path)
    }

    fn write(&self, file: &mut File, index: usize, buffer: &mut [u8]) -> io::Result<()> {
        for offset in (0..self.size).step_by(CHUNK) {
            let piece = &mut buffer[..CHUNK.min(self.size - offset)];
            content(index, offset, piece);
            file.write_all(piece)?;
        }
        Ok(())
    }

    /// Reads every file, and compares the first `checked` bytes of each chunk.
    fn read(&self, checked: usize) -> io::Result<()> {
        // One byte more than is due, which shows a file that is too long without another call.
        let mut found = vec![0; self.size.min(CHUNK) + 1];
        let mut expected = found.clone();
        for index in 0..self.files {
            let path = self.file(self.path, index);
            let file = File::open(&path)?;
            for offset in (0..self.size).step_by(CHUNK) {
                let length = CHUNK.min(self.size - offset);
                let asked = length + usize::from(offset + length == self.size);
                let count = file.read_at(&mut found[..asked], offset as u64)?;
                let expected = &mut expected[..length.min(checked)];
                content(index, offset, expected);
                if count != length || !found.starts_with(expected) {
                    return Err(Error::other(format!("{path} is wrong from {offset} on")));
                }
            }
        }
        Ok(())
    }

    fn remove(&self) -> io::Result<()> {
        let parent = self.path.rsplit_once('/').map_or(".", |(parent, _)| parent);
        (0..self.files).try_for_each(|index| fs::remove_file(self.file(self.path, index)))?;
        self.subdirectories(self.path)
            .try_for_each(fs::remove_dir)?;
        fs::remove_dir(self.path)?;
        sync(parent)
    }

    fn append(&self) -> io::Result<()> {
        self.make_directories(self.path)?;
        let mut file = File::create(self.file(self.path, 0))?;
        let mut piece = vec![0; self.size];
        for count in 0..self.files {
            content(0, count * self.size, &mut piece);
            file.write_all(&piece)?;
            file.sync_data()?;
        }
        Ok(())
    }

    fn copy(&self, copy: impl Fn(&str, &str) -> io::Result<()>) -> io::Result<()> {
        self.make_directories(self.to)?;
        for index in 0..self.files {
            copy(&self.file(self.path, index), &self.file(self.to, index))?;
        }
        sync(self.to)
    }

    /// Writes in place, since the file may be serving as a disk.
    fn fill(&self) -> io::Result<()> {
        let mut options = OpenOptions::new();
        let mut file = options.write(true).create(true).open(self.path)?;
        self.write(&mut file, 0, &mut vec![0; CHUNK])
    }

    fn make_directories(&self, top: &str) -> io::Result<()> {
        fs::create_dir(top)?;
        self.subdirectories(top).try_for_each(fs::create_dir)
    }

    fn subdirectories(&self, top: &str) -> impl Iterator<Item = String> {
        let count = if self.directories > 1 {
            self.directories
        } else {
            0
        };
        (0..count).map(move |index| format!("{top}/D{index:04}"))
    }

    fn file(&self, top: &str, index: usize) -> String {
        match self.directories {
            1 => format!("{top}/F{index:07}.DAT"),
            _ => {
                let directory = index * self.directories / self.files;
                format!("{top}/D{directory:04}/F{index:07}.DAT")
            }
        }
    }
}

/// The bytes of file `index` from `offset` on, which is a multiple of eight. As in `fsbench`.
fn content(index: usize, offset: usize, bytes: &mut [u8]) {
    const STEP: u64 = 0x9e37_79b9_7f4a_7c15;
    let mut word = ((index as u64) << 40 | offset as u64 >> 3).wrapping_mul(STEP);
    let (whole, rest) = bytes.as_chunks_mut();
    for chunk in whole {
        word = word.wrapping_add(STEP);
        *chunk = word.to_le_bytes();
    }
    rest.copy_from_slice(&word.wrapping_add(STEP).to_le_bytes()[..rest.len()]);
}

fn sync(path: &str) -> io::Result<()> {
    match syncfs(File::open(path)?.as_raw_fd()) {
        0 => Ok(()),
        _ => Err(Error::last_os_error()),
    }
}

/// Copies whole chunks around the page cache, as a program tuned for large files would.
fn copy_direct(from: &str, to: &str, size: usize) -> io::Result<()> {
    let mut options = OpenOptions::new();
    let source = options.read(true).custom_flags(O_DIRECT).open(from)?;
    let target = options.write(true).create(true).open(to)?;
    if fallocate(target.as_raw_fd(), 0, 0, size as i64) != 0 {
        return Err(Error::last_os_error());
    }
    let lane = |lane: usize| -> io::Result<()> {
        let mut memory = vec![0u8; CHUNK + BLOCK];
        let start = memory.as_ptr().align_offset(BLOCK);
        let buffer = &mut memory[start..start + CHUNK];
        for offset in (lane * CHUNK..size).step_by(DIRECT_DEPTH * CHUNK) {
            source.read_exact_at(buffer, offset as u64)?;
            target.write_all_at(buffer, offset as u64)?;
        }
        Ok(())
    };
    thread::scope(|scope| {
        let threads =
            Vec::from_iter((0..DIRECT_DEPTH).map(|index| scope.spawn(move || lane(index))));
        threads
            .into_iter()
            .try_for_each(|lane| lane.join().unwrap())
    })
}

/// Sorts the blocks of a disk: as `fill` left them, overwritten by a load, or neither.
fn compare(path: &str) -> io::Result<()> {
    let file = File::open(path)?;
    let size = file.metadata()?.len() as usize;
    let mut file = BufReader::with_capacity(CHUNK, file);
    let (mut found, mut filled) = ([0; BLOCK], [0; BLOCK]);
    let (mut kept, mut written, mut other) = (0, 0, 0);
    for offset in (0..size).step_by(BLOCK) {
        file.read_exact(&mut found)?;
        if found == [WRITTEN; BLOCK] {
            written += 1;
            continue;
        }
        content(0, offset, &mut filled);
        *(if found == filled {
            &mut kept
        } else {
            &mut other
        }) += 1;
    }
    println!(r#"{{"kept":{kept},"written":{written},"other":{other}}}"#);
    Ok(())
}
