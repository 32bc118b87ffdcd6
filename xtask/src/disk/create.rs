//! `quod disk create`.

use std::fs::Metadata;
use std::io::{Seek, SeekFrom};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use quod_block::{ByteOffset, Disk, Format};
use quod_qed::{Backing, CreateOptions};
use quod_storage::Access::Write;

use super::convert::Source;
use super::file::open_locked;
use super::folder::{self, FileSystem};
use super::lock::Access;
use super::meter::Meter;
use super::opened::{DISK, Opened};
use super::qed::{MAX_DEFAULT_ROOM, size_with_room};
use super::size::Size;
use super::task::text;
use crate::draft::Draft;

/// Zeroes are looked for in blocks of this size.
const BLOCK_BYTES: usize = 64 << 10;

/// An image to make.
#[derive(clap::Args, Clone, Debug, Default)]
pub struct Create {
    /// The image to make
    pub file: PathBuf,
    /// A folder whose files it is to hold, or a raw, QED, qcow2 or VHD image to convert
    #[arg(long, value_name = "PATH", conflicts_with = "backing")]
    pub from: Option<PathBuf>,
    /// The size that the guest sees, such as 2G [default: by what --from or --backing needs]
    #[arg(long, required_unless_present_any = ["from", "backing"])]
    pub size: Option<Size>,
    /// The filesystem for a folder [default: fat]
    #[arg(long, requires = "from")]
    pub fs: Option<FileSystem>,
    /// The cluster size [default: 64k]
    #[arg(long, value_name = "SIZE")]
    pub cluster: Option<Size>,
    /// The name to store for a backing disk: a file, as seen from the new image's folder, or a
    /// guest's disk such as xvdb
    #[arg(long, value_name = "NAME")]
    pub backing: Option<String>,
    /// Record that the backing disk is raw, whatever it holds
    #[arg(long, requires = "backing")]
    pub backing_raw: bool,
    /// Replace the file if it exists
    #[arg(long)]
    pub force: bool,
}

/// What a new image is to hold.
enum Content<'a> {
    Nothing,
    Folder(&'a Path),
    Image(Source),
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
        let content = self.content()?;
        let backing = self.backing.as_deref().map(|name| self.backing(name));
        let (backing, backing_size) = backing.transpose()?.unzip();
        let needed = match &content {
            Content::Nothing => backing_size.unwrap_or(0),
            Content::Folder(folder) => folder::size_for(folder)?,
            Content::Image(source) => source.disk().info().size(),
        };
        let size = self.size.map_or(needed, |size| size.0);
        if let Content::Image(_) = content {
            ensure!(size >= needed, "its content needs --size {needed} or more");
        }

        let mut options = CreateOptions::new(size);
        if let Some(Size(bytes)) = self.cluster {
            options = options.cluster_size(bytes);
        }
        if let Some(backing) = backing {
            options = options.backing(backing);
        }
        let header = options.header().map_err(text)?;
        let draft = Draft::beside(&self.file)?;
        replaced.map_or(Ok(()), |replaced| draft.resemble(replaced))?;
        let filled = self
            .from
            .as_ref()
            .map_or(0, |_| needed.min(MAX_DEFAULT_ROOM));
        let length = size_with_room(&header, header.empty_size() + filled);
        draft
            .file()
            .set_len(length.next_multiple_of(header.cluster_size()))?;

        let image = Opened::over(draft.file().try_clone()?, &self.file, Access::Write)?;
        let created = image.wait(image.storage.create_image(DISK, &options, None));
        created.map_err(text)?;
        match content {
            Content::Nothing => {}
            Content::Folder(folder) => {
                let (kind, meter) = (self.fs.unwrap_or_default(), Meter::new(&draft.path()));
                folder::fill(&image, folder, kind, meter).with_context(|| {
                    format!(
                        "cannot put {} on a disk of {}",
                        folder.display(),
                        Size(size)
                    )
                })?;
            }
            Content::Image(source) => {
                let name = format!("{DISK}.qed");
                let target = image.wait(image.storage.open_device(&name, Write));
                let target = target.map_err(text)?;
                source.read_all(|offset, bytes| {
                    image
                        .wait(write_sparsely(target.disk(), offset, bytes))
                        .map_err(text)
                })?;
            }
        }
        image.close()?;
        draft.publish(self.force)
    }

    fn content(&self) -> Result<Content<'_>> {
        let from = match &self.from {
            None => return Ok(Content::Nothing),
            Some(folder) if folder.is_dir() => return Ok(Content::Folder(folder)),
            Some(file) => file,
        };
        let name = from.display();
        ensure!(
            self.fs.is_none(),
            "--fs is for a folder, and {name} is not one"
        );
        let source = Source::open(from)?;
        let opened = source.opened();
        opened.report_backing_files();
        let format = opened.wait(Format::of(source.disk(), Format::SHORT_REACH));
        if let (None, Format::Compressed(what)) = (opened.image()?, format.map_err(text)?) {
            bail!("{name} is {what}, not a disk image: unpack it first");
        }
        Ok(Content::Image(source))
    }

    /// What the header is to say of the backing disk `name`, and that disk's size. With `--size`,
    /// it need not be a file that is here.
    fn backing(&self, name: &str) -> Result<(Backing, u64)> {
        let path = self.file.with_file_name(name);
        let inspect = || -> Result<(bool, u64)> {
            let length = open_locked(&path, Access::Read)?.seek(SeekFrom::End(0))?;
            let image = (!self.backing_raw).then(|| Opened::read(&path)?.image());
            Ok(match image.transpose()?.flatten() {
                // A fixed VHD starts as its content does, so QEMU too takes it for raw.
                Some(image) => (image.is_fixed, image.size),
                None => (true, length.next_multiple_of(512)),
            })
        };
        let real = |path: &Path| path.canonicalize().ok();
        ensure!(
            !self.file.exists() || real(&path) != real(&self.file),
            "an image cannot be its own backing file"
        );
        let (is_raw, size) = match self.size {
            // A device of this machine may happen to have the name of a guest's disk.
            Some(_) if !path.is_file() => (self.backing_raw, 0),
            Some(_) => inspect().unwrap_or((self.backing_raw, 0)),
            None => inspect().context(
                "cannot size it by its backing file, which is named from the new image's folder \
                 (--size takes any name)",
            )?,
        };
        Ok((Backing::new(name, is_raw), size))
    }
}

/// Writes each run of blocks that are not all zeroes. The disk must read as zeroes there already.
async fn write_sparsely(disk: &Disk, mut offset: u64, bytes: &[u8]) -> quod_block::Result {
    static ZEROES: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];
    let to_boundary = BLOCK_BYTES - (offset % BLOCK_BYTES as u64) as usize;
    let (head, tail) = bytes.split_at(to_boundary.min(bytes.len()));
    let blocks = [head].into_iter().chain(tail.chunks(BLOCK_BYTES));
    let blocks = Vec::from_iter(blocks.map(|block| (block == &ZEROES[..block.len()], block.len())));
    let mut rest = bytes;
    for run in blocks.chunk_by(|a, b| a.0 == b.0) {
        let (these, after) = rest.split_at(run.iter().map(|(_, length)| length).sum());
        if let [(false, _), ..] = run {
            disk.write_at(ByteOffset(offset), these).await?;
        }
        (offset, rest) = (offset + these.len() as u64, after);
    }
    Ok(())
}
