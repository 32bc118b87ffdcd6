//! `quod disk create`.

use std::fs::{File, Metadata};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use quod_block::runtime::Runtime;
use quod_block::{ByteOffset, Disk};
use quod_qed::{Backing, CreateOptions, Found, Image, OpenOptions};

use super::file::{FileDisk, open_locked};
use super::folder::{self, FileSystem};
use super::lock::Access;
use super::qed::{MAX_DEFAULT_ROOM, size_with_room};
use super::size::Size;
use super::task::wait;
use crate::draft::Draft;

/// Zeroes are looked for in pieces of this size.
const PIECE_BYTES: usize = 64 << 10;

/// An image to make.
#[derive(clap::Args, Clone, Debug, Default)]
pub struct Create {
    /// The image to make
    pub file: PathBuf,
    /// A folder whose files it is to hold, or a raw image whose bytes it is to hold
    #[arg(long, value_name = "PATH", conflicts_with = "backing")]
    pub from: Option<PathBuf>,
    /// The size that the guest sees, such as 2G [default: by what --from needs]
    #[arg(long, required_unless_present = "from")]
    pub size: Option<Size>,
    /// The filesystem for a folder [default: fat]
    #[arg(long, requires = "from")]
    pub fs: Option<FileSystem>,
    /// The cluster size [default: 64k]
    #[arg(long, value_name = "SIZE")]
    pub cluster: Option<Size>,
    /// The name to store for a backing disk: a guest's disk such as xvdb, or a file for QEMU
    #[arg(long, value_name = "NAME")]
    pub backing: Option<String>,
    /// Record that the backing disk is raw, whatever it holds
    #[arg(long, requires = "backing")]
    pub backing_raw: bool,
    /// Replace the file if it exists
    #[arg(long)]
    pub force: bool,
}

impl Create {
    /// Makes the image. The file appears whole or not at all.
    pub fn run(&self) -> Result<()> {
        let name = self.file.display();
        let (existing, mut _locked) = (self.file.symlink_metadata().ok(), None);
        if let Some(existing) = &existing {
            ensure!(self.force, "{name} exists; --force replaces it");
            ensure!(existing.is_file(), "{name} is not a regular file");
            _locked = Some(open_locked(&self.file, Access::Write)?);
        }
        self.build(existing.as_ref())
            .with_context(|| format!("cannot create {name}"))
    }

    fn build(&self, replaced: Option<&Metadata>) -> Result<()> {
        let content = self.from.as_deref().map(|from| self.content(from));
        let mut content = content.transpose()?;
        let length = content
            .as_mut()
            .map_or(Ok(0), |file| file.seek(SeekFrom::End(0)))?;
        let size = self.size.map_or(length, |size| size.0);
        ensure!(size >= length, "its content needs --size {length} or more");

        let mut options = CreateOptions::new(size);
        if let Some(Size(bytes)) = self.cluster {
            options = options.cluster_size(bytes);
        }
        if let Some(name) = &self.backing {
            options = options.backing(Backing::new(name, self.backing_raw));
        }
        let header = options.header().map_err(|error| anyhow!("{error}"))?;
        let draft = Draft::beside(&self.file)?;
        replaced.map_or(Ok(()), |replaced| draft.resemble(replaced))?;
        let file_size = size_with_room(&header, header.empty_size() + length.min(MAX_DEFAULT_ROOM));
        draft
            .file()
            .set_len(file_size.next_multiple_of(header.cluster_size()))?;

        let runtime = Runtime::simulated();
        let disk = FileDisk::over(&runtime, draft.file().try_clone()?, Access::Write)?;
        wait(&runtime, async {
            quod_qed::create(&disk, &options).await?;
            if let Some(content) = &content {
                let image = Image::open(&disk, &OpenOptions::default()).await?;
                copy_sparsely(content, length, image.disk()).await?;
                image.close().await?;
            }
            Ok::<_, quod_qed::Error>(())
        })?;
        draft.publish(self.force)
    }

    /// The bytes that the image is to hold.
    fn content(&self, from: &Path) -> Result<File> {
        if from.is_dir() {
            let raw = Draft::beside(&self.file)?;
            let size = self.size.map(|size| size.0);
            folder::build(&raw, from, self.fs.unwrap_or_default(), size)?;
            return Ok(raw.file().try_clone()?);
        }
        ensure!(
            self.fs.is_none(),
            "--fs is for a folder, and {} is not one",
            from.display()
        );
        let file = open_locked(from, Access::Read)?;
        let format = match identify(&file)? {
            None => "a QED image",
            Some(Found::Foreign(name)) if name.ends_with(" image") => name,
            Some(_) => return Ok(file),
        };
        bail!(
            "{} is {format}, not a raw one: use `qemu-img convert -O qed`",
            from.display()
        )
    }
}

/// What the file holds, unless that is a QED image.
fn identify(file: &File) -> Result<Option<Found>> {
    let runtime = Runtime::simulated();
    let disk = FileDisk::over(&runtime, file.try_clone()?, Access::Read)?;
    wait(&runtime, async {
        match quod_qed::probe(&disk).await {
            Err(quod_qed::Error::NotQed(found)) => Ok(Some(found)),
            Ok(_) | Err(quod_qed::Error::Header(_)) => Ok(None),
            Err(error) => Err(error),
        }
    })
}

async fn copy_sparsely(from: &File, length: u64, to: &Disk) -> quod_block::Result {
    let (mut piece, zeroes) = (vec![0; PIECE_BYTES], vec![0; PIECE_BYTES]);
    let mut offset = 0;
    while let Some(start) = next_data(from, offset).filter(|&start| start < length) {
        let piece = &mut piece[..(length - start).min(PIECE_BYTES as u64) as usize];
        from.read_exact_at(piece, start)
            .map_err(quod_block::Error::driver)?;
        if piece != &zeroes[..piece.len()] {
            to.write_at(ByteOffset(start), piece).await?;
        }
        offset = start + PIECE_BYTES as u64;
    }
    Ok(())
}

/// The start of the first piece at or after `offset` that is not all hole.
fn next_data(file: &File, offset: u64) -> Option<u64> {
    match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(offset)) {
        Ok(data) => Some(data - data % PIECE_BYTES as u64),
        Err(rustix::io::Errno::NXIO) => None,
        // Not every file can tell where its holes are.
        Err(_) => Some(offset),
    }
}
