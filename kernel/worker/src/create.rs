//! The requests that make an image or a filesystem.

use alloc::{format, vec::Vec};
use core::time::Duration;

use quod_block::{ByteOffset, Disk};
use quod_fs::MkfsOptions;
use quod_images::{NewFormat, Writer};
use quod_storage::Access;

use crate::{
    error::{Error, Result},
    images::MAP_BYTES,
    protocol::{NewFileSystem, NewImage, NewQed, Reply, Request, Source},
    worker::Worker,
};

/// Zeroes are looked for in blocks of this size.
const BLOCK_BYTES: usize = 64 << 10;

impl From<NewImage> for NewFormat {
    fn from(image: NewImage) -> Self {
        match image {
            NewImage::Raw => Self::Raw,
            NewImage::Qcow2 { compress } => Self::Qcow2 { compress },
            NewImage::Vhd { id, created } => Self::Vhd {
                id,
                created: Duration::from_secs(created),
            },
        }
    }
}

impl Worker {
    pub async fn create(&mut self, request: Request) -> Result<Reply> {
        let done = |()| Reply::Done;
        match request {
            Request::Convert { from, to } => self.convert(&from, &to).await.map(done),
            Request::WriteImage { from, to, image } => self
                .write_image(&from, &to, image)
                .await
                .map(Reply::Written),
            Request::PackQed { from, to } => self.pack_qed(&from, &to).await.map(done),
            Request::CreateQed { disk, image } => self.create_qed(&disk, &image).await.map(done),
            Request::Mkfs { device, format } => self.mkfs(&device, format).await.map(done),
            _ => Err(Error::OutOfTurn),
        }
    }

    async fn convert(&mut self, from: &Source, to: &str) -> Result {
        let (device, name) = (self.open(from).await?, format!("{to}.qed"));
        let target = self.storage.open_device(&name, Access::Write).await?;
        let write = async |offset, bytes: &[u8]| write_sparsely(target.disk(), offset, bytes).await;
        self.read_all(from, device.disk(), write).await
    }

    async fn pack_qed(&self, from: &str, to: &str) -> Result {
        let image = quod_qed::probe(&self.disk(from).await?).await?;
        image.pack(&self.disk(to).await?, MAP_BYTES).await?;
        Ok(())
    }

    async fn create_qed(&self, disk: &str, image: &NewQed) -> Result {
        self.disk(disk).await?;
        Ok(self
            .storage
            .create_image(disk, &image.options(), None)
            .await?)
    }

    async fn mkfs(&self, device: &str, format: NewFileSystem) -> Result {
        let options = match format {
            NewFileSystem::Fat { root_slots } => {
                MkfsOptions::new(quod_fs::NewFileSystem::Fat).root_entries(root_slots)
            }
            NewFileSystem::Ext4 => MkfsOptions::new(quod_fs::NewFileSystem::Ext4),
        };
        self.storage.mkfs(device, &options).await?;
        Ok(())
    }

    /// Returns the new image's length.
    async fn write_image(&mut self, from: &Source, to: &str, image: NewImage) -> Result<u64> {
        let source = self.open(from).await?;
        let target = self.storage.open_device(to, Access::Write).await?;
        let size = source.disk().info().size();
        let mut writer = Writer::new(target.disk(), image.into(), size).await?;
        let write = async |at, bytes: &[u8]| Ok(writer.write(ByteOffset(at), bytes).await?);
        self.read_all(from, source.disk(), write).await?;
        Ok(writer.finish().await?)
    }
}

/// Writes each run of blocks that are not all zeroes. The disk must read as zeroes there already.
async fn write_sparsely(disk: &Disk, mut offset: u64, bytes: &[u8]) -> Result {
    let is_zero = |block: &[u8]| {
        block
            .chunks(4096)
            .all(|part| part == &[0; 4096][..part.len()])
    };
    let to_boundary = BLOCK_BYTES - (offset % BLOCK_BYTES as u64) as usize;
    let (head, tail) = bytes.split_at(to_boundary.min(bytes.len()));
    let blocks = [head].into_iter().chain(tail.chunks(BLOCK_BYTES));
    let blocks = Vec::from_iter(blocks.map(|block| (is_zero(block), block.len())));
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
