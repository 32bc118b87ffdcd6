//! Writing a new image from start to end, in one pass.

mod appender;
mod qcow2;
mod vhd;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::time::Duration;
use core::{fmt, mem};

use quod_block::{ByteOffset, Disk};

use self::appender::Appender;
use self::qcow2::Qcow2Writer;
use self::vhd::VhdWriter;
use crate::error::{Error, Result};
use crate::header::{SECTOR_BYTES, zeroes};

/// The unit in which zeroes are left out, and the cluster size of a new qcow2 image.
const CLUSTER_BYTES: u64 = 64 << 10;

/// What a [`Writer`] makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NewFormat {
    /// The content as it is.
    Raw,
    /// qcow2 version 3, with clusters of 64 KiB.
    Qcow2 {
        /// Whether to deflate each cluster that gets shorter by it.
        compress: bool,
    },
    /// A dynamic VHD, with blocks of 2 MiB.
    Vhd {
        /// Its unique id, by which a differencing VHD will know it. Take random bytes.
        id: [u8; 16],
        /// When it was made, since 1970.
        created: Duration,
    },
}

impl NewFormat {
    /// The longest that an image can be whose content has `size` bytes. It fails if the format
    /// cannot hold so many.
    pub fn most_bytes(self, size: u64) -> Result<u64> {
        let (limit, most_bytes): (_, fn(u64) -> u64) = match self {
            Self::Raw => (i64::MAX.unsigned_abs(), |size| size),
            Self::Qcow2 { .. } => (qcow2::MAX_SIZE, qcow2::most_bytes),
            Self::Vhd { .. } => (vhd::MAX_SIZE, vhd::most_bytes),
        };
        match size <= limit {
            true => Ok(most_bytes(size.next_multiple_of(SECTOR_BYTES))),
            false => Err(Error::TooLarge { size, limit }),
        }
    }
}

enum Tables {
    Raw,
    Qcow2(Box<Qcow2Writer>),
    Vhd(VhdWriter),
}

/// Writes an image to the start of a disk, from content that is given in ascending order. What is
/// not given is zeroes, and clusters of zeroes take no room. It uses about 2 MiB at any size.
///
/// The disk may hold anything before. The header is written last, so an image that was not
/// [finished](Self::finish) is not recognised as one.
///
/// ```
/// use quod_block::{ByteOffset, RamDisk, runtime::Runtime};
/// use quod_images::{NewFormat, Writer};
///
/// let runtime = Runtime::simulated();
/// let target = RamDisk::create(&runtime, 512, 2048)?;
/// let length = runtime.run(async {
///     let mut image = Writer::new(&target, NewFormat::Qcow2 { compress: false }, 1 << 30).await?;
///     image.write(ByteOffset(4096), b"one cluster of a gibibyte").await?;
///     image.finish().await
/// })?;
/// assert_eq!(length, 6 * 65536);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Writer {
    out: Appender,
    tables: Tables,
    size: u64,
    /// The end of the content that has been given.
    given: u64,
    /// The start of the cluster that `given` lies in. It is empty if `given` is at a boundary.
    partial: Vec<u8>,
}

impl Writer {
    /// Begins an image whose content has `size` bytes, rounded up to a whole sector.
    pub async fn new(target: &Disk, format: NewFormat, size: u64) -> Result<Self> {
        format.most_bytes(size)?;
        let size = size.next_multiple_of(SECTOR_BYTES);
        let mut partial = zeroes(CLUSTER_BYTES as usize)?;
        partial.clear();
        let mut out = Appender::new(target).await?;
        let tables = match format {
            NewFormat::Raw => Tables::Raw,
            NewFormat::Qcow2 { compress } => {
                Tables::Qcow2(Box::new(Qcow2Writer::new(&mut out, size, compress).await?))
            }
            NewFormat::Vhd { id, created } => {
                Tables::Vhd(VhdWriter::new(&mut out, size, id, created).await?)
            }
        };
        Ok(Self {
            out,
            tables,
            size,
            given: 0,
            partial,
        })
    }

    /// Gives the content at `offset`, which must not be before the end of the last call's. After an
    /// error, or if the future is dropped, the image cannot be finished.
    pub async fn write(&mut self, offset: ByteOffset, mut bytes: &[u8]) -> Result {
        let end = offset.0.checked_add(bytes.len() as u64);
        if offset.0 < self.given || end.is_none_or(|end| end > self.size) {
            return Err(Error::OutOfOrder(offset.0));
        }
        self.skip_to(offset.0).await?;
        while !bytes.is_empty() {
            let (index, left) = (self.index(), CLUSTER_BYTES as usize - self.partial.len());
            let (front, rest) = bytes.split_at(left.min(bytes.len()));
            if front.len() as u64 == CLUSTER_BYTES {
                self.store(index, front).await?;
            } else {
                self.partial.extend_from_slice(front);
                if front.len() == left {
                    self.store_partial().await?;
                }
            }
            self.given += front.len() as u64;
            bytes = rest;
        }
        Ok(())
    }

    /// Writes what is left of the tables and then the header, and makes it all durable. Returns the
    /// image's length in bytes, to which a file that holds it must be cut.
    pub async fn finish(mut self) -> Result<u64> {
        self.store_partial().await?;
        let header = match &mut self.tables {
            Tables::Raw => self.out.zero_to(self.size).await.map(|()| Vec::new())?,
            Tables::Qcow2(tables) => tables.finish(&mut self.out).await?,
            Tables::Vhd(tables) => tables.finish(&mut self.out).await?,
        };
        self.out.finish(&header).await
    }

    fn index(&self) -> u64 {
        self.given / CLUSTER_BYTES
    }

    async fn skip_to(&mut self, offset: u64) -> Result {
        if offset / CLUSTER_BYTES != self.index() {
            self.store_partial().await?;
        }
        self.partial.resize((offset % CLUSTER_BYTES) as usize, 0);
        self.given = offset;
        Ok(())
    }

    async fn store_partial(&mut self) -> Result {
        if !self.partial.is_empty() {
            let mut cluster = mem::take(&mut self.partial);
            cluster.resize(CLUSTER_BYTES as usize, 0);
            self.store(self.index(), &cluster).await?;
            cluster.clear();
            self.partial = cluster;
        }
        Ok(())
    }

    async fn store(&mut self, index: u64, cluster: &[u8]) -> Result {
        if cluster.as_chunks().0.iter().all(|part| *part == [0; 512]) {
            return Ok(());
        }
        match &mut self.tables {
            Tables::Raw => {
                let offset = index * CLUSTER_BYTES;
                let length = CLUSTER_BYTES.min(self.size - offset);
                self.out.zero_to(offset).await?;
                self.out.append(&cluster[..length as usize]).await
            }
            Tables::Qcow2(tables) => tables.store(&mut self.out, index, cluster).await,
            Tables::Vhd(tables) => tables.store(&mut self.out, index, cluster).await,
        }
    }
}

impl fmt::Debug for Writer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = out.debug_struct("Writer");
        out.field("size", &self.size).field("given", &self.given);
        out.finish_non_exhaustive()
    }
}
