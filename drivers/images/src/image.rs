//! Opening an image.

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::fmt;
use core::future::ready;
use core::pin::Pin;

use quod_block::{Disk, Format};

use crate::error::{Error, Result};
use crate::header::Header;
use crate::layout::Layout;
use crate::reader::Reader;
use crate::{qcow2, vhd};

/// With 64 KiB clusters, this maps 4 GiB of a qcow2 image.
const CACHE_BYTES: usize = 512 << 10;

/// How to open an image.
#[derive(Clone, Debug)]
#[must_use]
pub struct OpenOptions {
    backing: Option<Disk>,
    cache_bytes: usize,
}

impl Default for OpenOptions {
    /// With no backing disk.
    fn default() -> Self {
        Self {
            backing: None,
            cache_bytes: CACHE_BYTES,
        }
    }
}

impl OpenOptions {
    /// The content of the disk that [`Header::backing`] names: a raw disk, or the disk that another
    /// image presents. It is only read, and may have any size.
    pub fn backing(mut self, disk: Option<Disk>) -> Self {
        self.backing = disk;
        self
    }

    /// The most memory for cached tables, and again for decompressed clusters, of which at least one
    /// is kept. It is 512 KiB by default, and taken as it is needed.
    pub fn cache_bytes(mut self, bytes: usize) -> Self {
        self.cache_bytes = bytes;
        self
    }
}

/// An image whose header has been read. The header says which backing disk to [`open`] it with.
///
/// [`open`]: Self::open
#[derive(Debug)]
pub struct Probe {
    disk: Disk,
    header: Header,
    layout: Layout,
}

type Headers<'a> = Pin<Box<dyn Future<Output = Result<(Header, Layout)>> + 'a>>;

/// Behind a box, so that a format that is not built in leaves no code behind.
fn read_headers(disk: &Disk, format: Format) -> Headers<'_> {
    let refusal = match format {
        Format::Qcow2 if cfg!(feature = "qcow2") => {
            return Box::pin(async {
                let (header, layout) = qcow2::read_header(disk).await?;
                Ok((header, Layout::Qcow2(layout)))
            });
        }
        Format::Vhd if cfg!(feature = "vhd") => {
            return Box::pin(async {
                let (header, layout) = vhd::read_header(disk).await?;
                Ok((header, layout.map_or(Layout::FixedVhd, Layout::SparseVhd)))
            });
        }
        Format::Qcow2 => Error::NotBuiltIn("qcow2"),
        Format::Vhd => Error::NotBuiltIn("vhd"),
        other => Error::Unsupported(other.name()),
    };
    Box::pin(ready(Err(refusal)))
}

/// Reads and validates the header of the image on `disk`, whose `format` is [`Format::Qcow2`] or
/// [`Format::Vhd`]. A disk that holds something else gives [`Error::WrongFormat`].
pub async fn probe(disk: &Disk, format: Format) -> Result<Probe> {
    let (header, layout) = read_headers(disk, format).await?;
    Ok(Probe {
        disk: disk.clone(),
        header,
        layout,
    })
}

impl Probe {
    /// The header.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// Opens the image. Its tables are read, and checked, as they are used.
    pub fn open(self, options: &OpenOptions) -> Result<Image> {
        // No probe exists in such a build, but only this tells the compiler to leave the driver out.
        if !cfg!(any(feature = "qcow2", feature = "vhd")) {
            return Err(Error::Unsupported(self.header.format.name()));
        }
        match (&self.header.backing, &options.backing) {
            (Some(backing), None) => return Err(Error::BackingMissing(backing.name.clone())),
            (None, Some(_)) => return Err(Error::BackingUnexpected),
            _ => {}
        }
        let runtime = self.disk.runtime().clone();
        let (headers, backing) = ((self.header, self.layout), options.backing.clone());
        let reader = Rc::new(Reader::new(
            self.disk,
            headers,
            backing,
            options.cache_bytes,
        ));
        let disk = Disk::new(&runtime, reader.clone());
        Ok(Image { reader, disk })
    }
}

/// An open image. Clones share it. It never writes, so there is nothing to close.
#[derive(Clone)]
pub struct Image {
    reader: Rc<Reader>,
    disk: Disk,
}

impl Image {
    /// The read-only disk that the image presents. It has 512-byte blocks, and shares the buffer
    /// pool of the disk below.
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// The header.
    pub fn header(&self) -> &Header {
        &self.reader.header
    }
}

impl fmt::Debug for Image {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Image").field(self.header()).finish()
    }
}
