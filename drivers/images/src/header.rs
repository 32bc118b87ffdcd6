//! What an image says about itself, whatever its format.

use alloc::string::String;
use alloc::vec::Vec;

use quod_block::{ByteOffset, Disk, Format, Report};

use crate::end::End;
use crate::error::{Error, Result};

/// The block size of the disk that an image presents.
pub(crate) const SECTOR_BYTES: u64 = 512;

/// What an image records about the disk that shows through where it has no data of its own.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backing {
    /// The stored name, with any bytes that are not text replaced.
    pub name: String,
    /// Its format as `qemu-img -f` calls it, such as `raw` or `qcow2`. If the image does not say,
    /// the backing disk's own signature decides.
    pub format: Option<String>,
    /// A name to try if the first leads nowhere. Only a VHD that can [recognise](Header::check_parent)
    /// its parent has one.
    pub other_name: Option<String>,
}

/// A header whose fields are all valid.
#[derive(Clone, Debug)]
pub struct Header {
    pub(crate) format: Format,
    pub(crate) size: u64,
    pub(crate) is_fixed: bool,
    pub(crate) backing: Option<Backing>,
    /// A VHD's unique id, and the one that it expects of its parent.
    pub(crate) id: Option<[u8; 16]>,
    pub(crate) parent_id: Option<[u8; 16]>,
    pub(crate) details: Report,
}

impl Header {
    pub(crate) fn new(format: Format, size: u64) -> Self {
        Self {
            format,
            // As in QEMU, part of a sector at the end does not count.
            size: size - size % SECTOR_BYTES,
            is_fixed: false,
            backing: None,
            id: None,
            parent_id: None,
            details: Report::default(),
        }
    }

    /// [`Format::Qcow2`] or [`Format::Vhd`].
    pub fn format(&self) -> Format {
        self.format
    }

    /// The size in bytes of the disk that the image presents.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Whether it is a fixed VHD, which is a raw disk with a footer after it.
    pub fn is_fixed(&self) -> bool {
        self.is_fixed
    }

    /// The backing disk that the image needs, if any.
    pub fn backing(&self) -> Option<&Backing> {
        self.backing.as_ref()
    }

    /// What is particular to its format, such as the cluster size, for people to read.
    pub fn details(&self) -> &Report {
        &self.details
    }

    /// Refuses `parent` as the backing disk of a differencing VHD that was made from another.
    pub fn check_parent(&self, parent: &Self) -> Result {
        match (self.parent_id, parent.id) {
            (Some(expected), Some(found)) if expected != found => Err(Error::WrongParent),
            _ => Ok(()),
        }
    }
}

/// `length` zeroes, if there is memory for them and some to spare. A chain of images must not
/// take the last of the heap from the small allocations that cannot fail gracefully.
pub(crate) fn zeroes(length: usize) -> Result<Vec<u8>> {
    const HEADROOM_BYTES: usize = 128 << 10;
    let (mut bytes, mut headroom) = (Vec::new(), Vec::<u8>::new());
    bytes.try_reserve_exact(length)?;
    headroom.try_reserve_exact(HEADROOM_BYTES)?;
    core::hint::black_box(headroom);
    bytes.resize(length, 0);
    Ok(bytes)
}

/// Reads a part of a header. `length` must not come from the image unchecked.
pub(crate) async fn read_bytes(disk: &Disk, offset: u64, length: u64) -> Result<Vec<u8>> {
    End::of(disk).check(offset, length)?;
    let mut bytes = zeroes(length as usize)?;
    disk.read_at(ByteOffset(offset), &mut bytes).await?;
    Ok(bytes)
}
