//! `quod disk ls`, `cat`, `get` and `put`: the files inside an image, with no guest.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write, stdout};
use std::path::PathBuf;

use anyhow::{Context, Result};
use quod_fs::{FileSystem, Metadata, OpenOptions};
use quod_shell::text::{LongListing, Size};
use quod_storage::path::join;

use super::file::open_locked;
use super::inner::{self, About, PIECE_BYTES, printable};
use super::lock::Access;
use super::meter::{self, Meter};
use super::opened::{Opened, require_writable_format};
use super::{get, put, room};

/// The actions that look inside an image's filesystem.
#[derive(clap::Subcommand)]
pub(super) enum Action {
    /// List a folder inside an image
    Ls {
        #[command(flatten)]
        volume: Volume,
        /// The folder or file inside it
        #[arg(default_value = "/")]
        path: OsString,
        /// Also show modes, links and owners, and sizes in bytes
        #[arg(short)]
        long: bool,
    },
    /// Write a file inside an image to standard output
    Cat {
        #[command(flatten)]
        volume: Volume,
        /// The file inside it
        path: OsString,
    },
    /// Copy a file or a tree out of an image, as `cp -a` would
    Get {
        #[command(flatten)]
        volume: Volume,
        /// What to copy. `/` and `FOLDER/.` stand for a folder's content
        path: OsString,
        /// The name of the copy, or a folder to put it in. Nothing outside it is written
        dest: PathBuf,
    },
    /// Copy a file or a tree into a raw or QED image, as `cp -a` would
    Put {
        #[command(flatten)]
        volume: Volume,
        /// What to copy. `FOLDER/.` stands for a folder's content
        source: PathBuf,
        /// The name of the copy inside the image, or a folder there to put it in
        path: OsString,
    },
}

/// Where a filesystem is.
#[derive(clap::Args)]
pub(super) struct Volume {
    /// The image: raw, QED, qcow2 or VHD
    file: PathBuf,
    /// The partition to use [default: the largest that has a filesystem]
    #[arg(long, short, value_name = "NUMBER")]
    partition: Option<u32>,
}

impl Action {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Ls { volume, path, long } => {
                volume.read(async |files| list(files, &inner::absolute(&path), long).await)
            }
            Self::Cat { volume, path } => {
                volume.read(async |files| print(files, &inner::absolute(&path)).await)
            }
            Self::Get { volume, path, dest } => volume.read(async |files| {
                meter::catch_interruptions();
                let mut meter = Meter::new(&volume.file);
                let copied = get::get(files, &inner::absolute(&path), &dest, &mut meter).await;
                meter.finish(copied)
            }),
            Self::Put {
                volume,
                source,
                path,
            } => volume.write(async |files| {
                let mut meter = Meter::new(&volume.file);
                let copied = put::put(files, &source, &inner::absolute(&path), &mut meter).await;
                meter.finish(copied)
            }),
        }
    }
}

impl Volume {
    fn read(&self, work: impl AsyncFnOnce(&FileSystem) -> Result<()>) -> Result<()> {
        self.within(Opened::read(&self.file)?, work)
    }

    /// Changes the file in place. A QED image has all the room that it can use meanwhile.
    fn write(&self, work: impl AsyncFnOnce(&FileSystem) -> Result<()>) -> Result<()> {
        require_writable_format(&self.file)?;
        let file = open_locked(&self.file, Access::Write)?;
        meter::catch_interruptions();
        let added = file.metadata()?.is_file().then(|| room::add(&file, true));
        let added = added.transpose().with_context(|| self.name())?;
        let open = |file: &File| Opened::over(file.try_clone()?, &self.file, Access::Write);
        let outcome = open(&file).and_then(|opened| self.within(opened, work));
        let removed = added.map_or(Ok(None), |added| added.remove(&file));
        outcome.and(removed.and_then(|_| Ok(file.sync_all()?)))
    }

    fn within(
        &self,
        opened: Opened,
        work: impl AsyncFnOnce(&FileSystem) -> Result<()>,
    ) -> Result<()> {
        let files = opened.mount(self.partition).with_context(|| self.name())?;
        let outcome = opened.wait(work(&files));
        outcome.and(opened.close().with_context(|| self.name()))
    }

    fn name(&self) -> String {
        self.file.display().to_string()
    }
}

/// Writes to standard output, and says whether anybody still reads it.
fn output(bytes: &[u8]) -> Result<bool> {
    let mut out = stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => Ok(written.map(|()| true)?),
    }
}

async fn list(files: &FileSystem, path: &[u8], long: bool) -> Result<()> {
    let mut rows = Vec::new();
    if files.metadata_bytes(path).await.is_ok_and(|it| it.is_dir()) {
        let mut entries = files.read_dir(path).await.about(path)?;
        while let Some(entry) = entries.next().await.about(path)? {
            let name = entry.name_bytes().to_vec();
            rows.push((join(path, &name), name, entry.metadata));
        }
    } else {
        let metadata = files.symlink_metadata(path).await.about(path)?;
        rows.push((path.to_vec(), path.to_vec(), metadata));
    }
    rows.sort_by(|a, b| a.1.cmp(&b.1));
    let mut text = String::new();
    for (path, name, metadata) in rows {
        let suffix = match metadata.is_symlink() {
            true => [b" -> ", &*files.read_link_bytes(&path).await.about(&path)?].concat(),
            false => Vec::from_iter(metadata.is_dir().then_some(b'/')),
        };
        let name = printable(&[name, suffix].concat());
        text += &format!("{}  {name}\n", columns(&metadata, long));
    }
    output(text.as_bytes()).map(drop)
}

/// What the shell's `ls` shows before a name.
fn columns(metadata: &Metadata, long: bool) -> String {
    let size = match metadata.is_file() {
        true => Size(metadata.len).to_string(),
        false => "-".to_owned(),
    };
    match long {
        true => LongListing(metadata).to_string(),
        false => format!("{size:>9}  {}", metadata.modified),
    }
}

async fn print(files: &FileSystem, path: &[u8]) -> Result<()> {
    let file = files
        .open_with(path, OpenOptions::new())
        .await
        .about(path)?;
    let (mut piece, mut offset) = (vec![0; PIECE_BYTES], 0);
    while let count @ 1.. = file.read_at(offset, &mut piece).await.about(path)? {
        if !output(&piece[..count])? {
            break;
        }
        offset += count as u64;
    }
    Ok(())
}
