//! The image formats behind one interface. The rest of the crate asks an image what it can do,
//! and not which format it has.

mod qed;
mod read_only;

use alloc::{boxed::Box, string::String};
use core::any::Any;

use quod_block::{Disk, Format, Report};
use quod_runtime::Boxed;

use crate::error::{About, Error, Result};

/// An image whose header has been read.
pub(crate) trait Probe {
    fn info(&self) -> ImageInfo;

    /// Opens it for reading.
    fn open<'a>(self: Box<Self>, opening: Opening<'a>) -> Boxed<'a, Result<Box<dyn Image>>>;
}

/// What an image is opened with.
pub(crate) struct Opening<'a> {
    /// The name of the device that holds it.
    pub host: &'a str,
    pub backing: Option<Disk>,
    /// The image that presents `backing`, if one does.
    pub parent: Option<&'a dyn Image>,
    pub cache_bytes: usize,
}

/// An open image. The defaults are those of a format that is only read.
pub(crate) trait Image: Any {
    /// The disk that it presents.
    fn disk(&self) -> &Disk;

    /// Lets that disk take writes. This step may itself write to `host`.
    fn make_writable<'a>(&'a self, host: &'a str) -> Boxed<'a, Result> {
        Box::pin(async move { Err(Error::ReadOnly(host.into())) })
    }

    /// Whether a copy of its host would lack some of what was written.
    fn has_unwritten_tables(&self) -> bool {
        false
    }

    /// Commits it and waits for its requests to end, so that the device that holds it can be
    /// reused. `name` is for error messages.
    fn close<'a>(&'a self, _name: &'a str) -> Boxed<'a, Result> {
        Box::pin(async move {
            self.disk().drain().await;
            Ok(())
        })
    }
}

/// Reads the header of an image of a format on a disk, which has the given name.
type Reader = for<'a> fn(&'a Disk, &'a str, Format) -> Boxed<'a, Result<Box<dyn Probe>>>;

/// The formats that Quod opens, each with what follows the dot in the name of such an image.
const FORMATS: [(Format, &str, Reader); 3] = [
    (Format::Qed, "qed", qed::probe),
    (Format::Qcow2, "qcow2", read_only::probe),
    (Format::Vhd, "vhd", read_only::probe),
];

/// Reads the header of the image of this `format` on `disk`, called `name`.
pub(crate) async fn probe(disk: &Disk, name: &str, format: Format) -> Result<Box<dyn Probe>> {
    match FORMATS.iter().find(|row| row.0 == format) {
        Some((.., read)) => read(disk, name, format).await,
        None => Err(quod_images::Error::Unsupported(format.name())).about(name),
    }
}

/// What follows the dot in the name of an image of this format, such as `qcow2` in `xvda.qcow2`.
/// It is `None` for a format that Quod does not open.
pub fn image_suffix(format: Format) -> Option<&'static str> {
    FORMATS.iter().find(|row| row.0 == format).map(|row| row.1)
}

/// The format that [`image_suffix`] gives this for.
pub fn format_of_suffix(suffix: &str) -> Option<Format> {
    FORMATS.iter().find(|row| row.1 == suffix).map(|row| row.0)
}

/// The format that Quod opens and that QEMU calls `name`.
pub(crate) fn format_of_qemu_name(name: &str) -> Option<Format> {
    let mut formats = FORMATS.iter().map(|row| row.0);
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
    /// Quod can change an image of its format in place. Any other takes an overlay.
    pub is_writable: bool,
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
    /// A name to try if the first leads nowhere. Only an image that can recognise its backing file
    /// has one.
    pub other_name: Option<String>,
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
