//! The image formats behind one interface: QED, which Quod writes, and qcow2 and VHD, which it reads.

use alloc::{boxed::Box, string::String};

use quod_block::{Disk, Format, Report};
use quod_runtime::Boxed;

use crate::error::{About, Error, Result};

/// The formats that Quod opens, each with what follows the dot in the name of such an image.
const SUFFIXES: [(Format, &str); 3] = [
    (Format::Qed, "qed"),
    (Format::Qcow2, "qcow2"),
    (Format::Vhd, "vhd"),
];

/// What follows the dot in the name of an image of this format, such as `qcow2` in `xvda.qcow2`.
/// It is `None` for a format that Quod does not open.
pub fn image_suffix(format: Format) -> Option<&'static str> {
    SUFFIXES.iter().find(|row| row.0 == format).map(|row| row.1)
}

/// The format that [`image_suffix`] gives this for.
pub fn format_of_suffix(suffix: &str) -> Option<Format> {
    SUFFIXES.iter().find(|row| row.1 == suffix).map(|row| row.0)
}

/// The format that Quod opens and that QEMU calls `name`.
pub(crate) fn format_of_qemu_name(name: &str) -> Option<Format> {
    let mut formats = SUFFIXES.iter().map(|row| row.0);
    formats.find(|format| format.qemu_name() == Some(name))
}

/// What an image's header says.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ImageInfo {
    /// [`Format::Qed`], [`Format::Qcow2`] or [`Format::Vhd`].
    pub format: Format,
    /// The size in bytes of the disk that it presents.
    pub size: u64,
    /// It is a fixed VHD: a raw disk with a footer, which is only taken for an image by name.
    pub is_fixed: bool,
    /// The backing file that it needs.
    pub backing: Option<StoredBacking>,
    /// What is particular to its format, for people to read.
    pub details: Report,
}

/// What an image records about its backing file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoredBacking {
    /// Its name, which may be any text.
    pub name: String,
    /// Its format as `qemu-img -f` calls it, such as `raw`. Without one, its signature decides.
    pub format: Option<String>,
}

/// The format of the image on `disk`, called `name`, by its first bytes, or `None` if it is raw.
/// An image that Quod cannot read is an error, because its bytes are not its content.
#[inline(never)]
pub(crate) fn detect<'a>(disk: &'a Disk, name: &'a str) -> Boxed<'a, Result<Option<Format>>> {
    Box::pin(async move {
        let format = Format::of(disk, Format::SHORT_REACH).await.about(name)?;
        refuse_unreadable(format, name)?;
        Ok(image_suffix(format).map(|_| format))
    })
}

fn refuse_unreadable(format: Format, device: &str) -> Result {
    match format {
        Format::OtherImage { name, qemu_name } => Err(Error::UnreadableImage {
            device: device.into(),
            name,
            qemu_name,
        }),
        _ => Ok(()),
    }
}

/// An image whose header has been read.
pub(crate) enum Probe {
    Qed(quod_qed::Probe),
    ReadOnly(quod_images::Probe),
}

impl Probe {
    /// Reads the header of the image of this `format` on `disk`, called `name`.
    pub async fn read(disk: &Disk, name: &str, format: Format) -> Result<Self> {
        if format == Format::Qed {
            return quod_qed::probe(disk).await.map(Self::Qed).about(name);
        }
        let probed = quod_images::probe(disk, format).await;
        if let Err(quod_images::Error::WrongFormat { found, .. }) = &probed {
            refuse_unreadable(*found, name)?;
        }
        probed.map(Self::ReadOnly).about(name)
    }

    pub fn backing(&self) -> Option<StoredBacking> {
        let (name, format) = match self {
            Self::Qed(probe) => {
                let backing = probe.header().backing()?;
                (&backing.name, backing.raw.then(|| "raw".into()))
            }
            Self::ReadOnly(probe) => {
                let backing = probe.header().backing()?;
                (&backing.name, backing.format.clone())
            }
        };
        let name = name.clone();
        Some(StoredBacking { name, format })
    }

    pub fn info(&self) -> ImageInfo {
        let mut details = Report::default();
        let (format, size, is_fixed) = match self {
            Self::Qed(probe) => {
                details.add("cluster-size", probe.header().cluster_size());
                details.add("table-size", probe.header().table_size());
                (Format::Qed, probe.header().size(), false)
            }
            Self::ReadOnly(probe) => {
                let header = probe.header();
                details.clone_from(header.details());
                (header.format(), header.size(), header.is_fixed())
            }
        };
        ImageInfo {
            format,
            size,
            is_fixed,
            backing: self.backing(),
            details,
        }
    }

    /// Opens it for reading, over `backing`, which is the disk of `parent` if that is an image.
    pub async fn open(
        self,
        name: &str,
        (backing, parent): (Option<Disk>, Option<&Image>),
        cache_bytes: usize,
    ) -> Result<Image> {
        match self {
            Self::Qed(probe) => {
                let options = quod_qed::OpenOptions::default().read_only(true);
                let options = options.cache_bytes(cache_bytes).backing(backing);
                let opened = Box::pin(probe.open(&options)).await;
                opened.map(Image::Qed).about(name)
            }
            Self::ReadOnly(probe) => {
                if let Some(Image::ReadOnly(parent)) = parent {
                    probe.header().check_parent(parent.header()).about(name)?;
                }
                let options = quod_images::OpenOptions::default();
                let options = options.cache_bytes(cache_bytes).backing(backing);
                probe.open(&options).map(Image::ReadOnly).about(name)
            }
        }
    }
}

/// An open image.
pub(crate) enum Image {
    Qed(quod_qed::Image),
    ReadOnly(quod_images::Image),
}

impl Image {
    pub fn disk(&self) -> &Disk {
        match self {
            Self::Qed(image) => image.disk(),
            Self::ReadOnly(image) => image.disk(),
        }
    }

    pub fn format(&self) -> Format {
        match self {
            Self::Qed(_) => Format::Qed,
            Self::ReadOnly(image) => image.header().format(),
        }
    }

    pub fn qed(&self) -> Option<&quod_qed::Image> {
        match self {
            Self::Qed(image) => Some(image),
            Self::ReadOnly(_) => None,
        }
    }

    pub fn is_fixed_vhd(&self) -> bool {
        matches!(self, Self::ReadOnly(image) if image.header().is_fixed())
    }
}
