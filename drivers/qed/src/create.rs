//! Making a new, empty image.

use quod_block::{ByteOffset, Disk};
use zerocopy::little_endian::U64;

use crate::batch::Batch;
use crate::error::{Error, HeaderError, Result};
use crate::geometry::{Geometry, MAX_TABLE_SIZE, SECTOR_BYTES};
use crate::header::{Backing, Features, HEADER_BYTES, Header, MAGIC, MAX_BACKING_NAME, RawHeader};
use crate::probe::check_block_size;

const DEFAULT_CLUSTER_SIZE: u64 = 64 << 10;
const DEFAULT_TABLE_SIZE: u32 = 4;

/// What [`create`] is to make.
#[derive(Clone, Debug)]
#[must_use]
pub struct CreateOptions {
    size: u64,
    cluster_size: u64,
    table_size: Option<u32>,
    backing: Option<Backing>,
}

impl CreateOptions {
    /// An image of `size` bytes, rounded up to a multiple of 512, with QEMU's default geometry.
    pub fn new(size: u64) -> Self {
        Self {
            size: size.checked_next_multiple_of(SECTOR_BYTES).unwrap_or(size),
            cluster_size: DEFAULT_CLUSTER_SIZE,
            table_size: None,
            backing: None,
        }
    }

    /// Another size, rounded up likewise.
    pub fn size(self, bytes: u64) -> Self {
        let size = Self::new(bytes).size;
        Self { size, ..self }
    }

    /// The unit of allocation: a power of two from 4 KiB to 64 MiB. QEMU opens no image whose
    /// clusters are larger than 4 MiB.
    pub fn cluster_size(mut self, bytes: u64) -> Self {
        self.cluster_size = bytes;
        self
    }

    /// The size of each table in clusters: a power of two up to 16. Left alone it is four, or
    /// more if the image's size needs it, or two with very large clusters. QEMU opens no image
    /// whose tables are a single cluster.
    pub fn table_size(mut self, clusters: u32) -> Self {
        self.table_size = Some(clusters);
        self
    }

    /// The disk that shows through wherever the image has not been written.
    pub fn backing(mut self, backing: Backing) -> Self {
        self.backing = Some(backing);
        self
    }

    /// The header that the image would have.
    pub fn header(&self) -> Result<Header> {
        self.build_header().map_err(Error::Invalid)
    }

    fn geometry(&self) -> Result<Geometry, HeaderError> {
        let with_tables = |clusters| Geometry::new(self.cluster_size, clusters);
        if let Some(clusters) = self.table_size {
            return with_tables(clusters);
        }
        let mut geometry = with_tables(DEFAULT_TABLE_SIZE)?;
        if geometry.overflows_qemu() {
            geometry = with_tables(DEFAULT_TABLE_SIZE / 2)?;
        }
        while geometry.max_image_size() < self.size && geometry.table_size() < MAX_TABLE_SIZE {
            geometry = with_tables(geometry.table_size() * 2)?;
        }
        Ok(geometry)
    }

    fn build_header(&self) -> Result<Header, HeaderError> {
        let geometry = self.geometry()?;
        let (mut features, mut name_bytes) = (Features::empty(), 0..0);
        if let Some(Backing { name, raw }) = &self.backing {
            name_bytes = match name.len() {
                0 => return Err(HeaderError::BackingNameEmpty),
                len @ ..=MAX_BACKING_NAME => HEADER_BYTES..HEADER_BYTES + len,
                len => return Err(HeaderError::BackingNameTooLong(len as u64)),
            };
            features = Features::BACKING_FILE;
            features.set(Features::BACKING_FORMAT_NO_PROBE, *raw);
        }
        let header_bytes = name_bytes.end.max(HEADER_BYTES) as u64;
        let header_clusters = geometry.clusters_of(&(0..header_bytes)).end;
        let raw = RawHeader {
            magic: MAGIC,
            cluster_size: (geometry.cluster_size() as u32).into(),
            table_size: geometry.table_size().into(),
            header_size: (header_clusters as u32).into(),
            features: features.bits().into(),
            compat_features: U64::ZERO,
            autoclear_features: U64::ZERO,
            l1_table_offset: geometry.offset_of(header_clusters).into(),
            image_size: self.size.into(),
            backing_filename_offset: (name_bytes.start as u32).into(),
            backing_filename_size: (name_bytes.len() as u32).into(),
        };
        Ok(Header {
            backing: self.backing.clone(),
            ..Header::parse(raw, u64::MAX)?
        })
    }
}

/// Writes an empty image over whatever `disk` holds. The rest of the disk is its room to grow,
/// unless the disk [grows](Disk::can_grow) with it.
///
/// If this is dropped or the power fails, the disk holds what it did, no image, or the new one.
pub async fn create(disk: &Disk, options: &CreateOptions) -> Result {
    let header = options.header()?;
    check_block_size(disk)?;
    let needed = header.empty_size();
    erase(disk, needed).await?;

    let mut batch = Batch::new();
    batch.zero(disk, 0..needed).await;
    batch.finish().await?;
    if let Some(Backing { name, .. }) = header.backing() {
        disk.write_at(ByteOffset(HEADER_BYTES as u64), name.as_bytes())
            .await?;
    }
    disk.flush().await?;
    header.raw.store(disk).await
}

/// Readies `disk` for an image of `needed` bytes: no old header may outlive the tables under it.
pub(crate) async fn erase(disk: &Disk, needed: u64) -> Result {
    disk.grow(needed);
    if disk.info().size() < needed {
        return Err(Error::DiskTooSmall { needed });
    }
    disk.write_at(ByteOffset(0), &[0; MAGIC.len()]).await?;
    Ok(disk.flush().await?)
}
