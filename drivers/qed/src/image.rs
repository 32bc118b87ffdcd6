//! An open image.

use alloc::rc::Rc;
use core::fmt;

use quod_block::Disk;

use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::header::Header;
use crate::options::OpenOptions;
use crate::probe::{Probe, probe};

impl Probe {
    /// Opens the image: read-only, and then with [`Image::make_writable`] unless the options or
    /// the disk forbid that. Dropping the future is harmless.
    pub async fn open(self, options: &OpenOptions) -> Result<Image> {
        let Self { disk, header } = self;
        match (header.backing.as_ref(), &options.backing) {
            (Some(backing), None) => {
                let name = backing.name.clone();
                return Err(Error::BackingMissing { name });
            }
            (None, Some(_)) => return Err(Error::BackingUnexpected),
            _ => {}
        }

        let writable = !options.read_only && !disk.info().is_read_only();
        let runtime = disk.runtime().clone();
        let engine = Engine::new(disk, header, options.clone());
        if writable {
            engine.make_writable().await?;
        }
        let disk = Disk::new(&runtime, engine.clone());
        Ok(Image { engine, disk })
    }
}

/// An open image. Clones share it.
///
/// New clusters become part of the image on disk when its [`disk`](Self::disk) is flushed, so an
/// image that is dropped without [`close`](Self::close) loses what a power cut would.
#[derive(Clone)]
pub struct Image {
    engine: Rc<Engine>,
    disk: Disk,
}

impl Image {
    /// [`probe`] and [`Probe::open`] in one.
    pub async fn open(disk: &Disk, options: &OpenOptions) -> Result<Self> {
        probe(disk).await?.open(options).await
    }

    /// The disk that the image presents. It has 512-byte blocks, and shares the buffer pool of
    /// the disk below. Whole clusters that are trimmed read as zeroes, unless hiding the backing
    /// disk would take a table for which there is no room.
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// The header, as it is now.
    pub fn header(&self) -> Header {
        self.engine.header()
    }

    /// Whether it has mappings that only a flush will put on the disk below.
    pub fn has_unwritten_tables(&self) -> bool {
        self.engine.has_unwritten_tables()
    }

    /// Lets a read-only image's [`disk`](Self::disk) take writes. Reads may go on meanwhile.
    ///
    /// This checks every table, whatever `NEED_CHECK` says, and refuses a corrupt image without
    /// changing it. It then clears that bit and any autoclear bits. If the future is dropped, the
    /// image stays read-only.
    pub async fn make_writable(&self) -> Result {
        self.engine.make_writable().await
    }

    /// Durably grows the image to `size` bytes, a multiple of 512. The new part reads as zeroes,
    /// even over a longer backing disk. Dropping the future does not stop the resize.
    pub async fn resize(&self, size: u64) -> Result {
        let Self { engine, disk } = self.clone();
        let resize = async move { engine.resize(&disk, size).await };
        self.disk.runtime().spawn(resize).await
    }

    /// Finishes the requests queued so far and makes them durable. Later ones fail with
    /// [`Error::Closed`]. If the future is dropped, call this again.
    pub async fn close(&self) -> Result {
        self.disk.drain().await;
        self.engine.close().await;
        let flushed = self.disk.flush().await;
        flushed.map_err(|error| error.cause().cloned().unwrap_or(Error::Disk(error)))
    }
}

impl fmt::Debug for Image {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Image").field(&self.header()).finish()
    }
}
