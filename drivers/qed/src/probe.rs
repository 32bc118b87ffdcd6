//! Finding out whether a disk holds an image.

use alloc::string::String;
use alloc::vec;
use core::fmt;

use quod_block::{ByteOffset, Disk};
use zerocopy::FromBytes;

use crate::cache::SLICE_BYTES;
use crate::error::{Error, Result};
use crate::header::{Backing, Features, Header, MAGIC, RawHeader};

/// What people mistake for a QED image: the offset of its signature, the signature, its name.
const OTHER_FORMATS: &[(usize, &[u8], &str)] = &[
    (0, b"QFI\xfb\0\0\0\x01", "a qcow image"),
    (0, b"QFI\xfb", "a qcow2 image"),
    (0, b"KDMV", "a VMDK image"),
    (0, b"# Disk DescriptorFile", "a VMDK descriptor"),
    (0, b"vhdxfile", "a VHDX image"),
    (0, b"conectix", "a VHD image"),
    (64, b"\x7f\x10\xda\xbe", "a VDI image"),
    (0, b"WithoutFreeSpace", "a Parallels image"),
    (0, b"WithouFreSpacExt", "a Parallels image"),
    (0, b"LUKS\xba\xbe", "a LUKS volume"),
    (0, b"\x1f\x8b", "gzip data"),
    (0, b"\xfd7zXZ\0", "xz data"),
    (0, b"\x28\xb5\x2f\xfd", "zstd data"),
    (1080, b"\x53\xef", "an ext filesystem"),
    (3, b"EXFAT   ", "an exFAT filesystem"),
    (3, b"NTFS    ", "an NTFS filesystem"),
    (54, b"FAT1", "a FAT filesystem"),
    (82, b"FAT32", "a FAT filesystem"),
    (510, b"\x55\xaa", "a partition table"),
];

/// What a disk holds instead of a QED image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Found {
    /// It starts with zeroes.
    Blank,
    /// Something with a known signature, as a phrase such as "a qcow2 image".
    Format(&'static str),
    /// Something else.
    Unknown,
}

impl Found {
    fn identify(start: &[u8]) -> Self {
        let known = OTHER_FORMATS
            .iter()
            .find(|(offset, signature, _)| start[*offset..].starts_with(signature));
        match known {
            Some((.., name)) => Self::Format(name),
            None if start.iter().all(|&byte| byte == 0) => Self::Blank,
            None => Self::Unknown,
        }
    }
}

impl fmt::Display for Found {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Blank => "a blank disk",
            Self::Format(name) => name,
            Self::Unknown => "unknown data",
        })
    }
}

/// An image whose header has been read. The header says which backing disk to [`open`] it with.
///
/// [`open`]: Self::open
#[derive(Debug)]
pub struct Probe {
    pub(crate) disk: Disk,
    pub(crate) header: Header,
}

impl Probe {
    /// The header.
    pub fn header(&self) -> &Header {
        &self.header
    }
}

/// Reads and validates the header of the image on `disk`. A disk that holds something else gives
/// [`Error::NotQed`].
pub async fn probe(disk: &Disk) -> Result<Probe> {
    let info = disk.info();
    let mut start = vec![0; SLICE_BYTES];
    let present = info.size().min(SLICE_BYTES as u64) as usize;
    disk.read_at(ByteOffset(0), &mut start[..present]).await?;
    let raw = match RawHeader::read_from_prefix(&start) {
        Ok((raw, _)) if raw.magic == MAGIC => raw,
        _ => return Err(Error::NotQed(Found::identify(&start))),
    };
    check_block_size(disk)?;

    let mut header = Header::parse(raw, info.size())?;
    if let Some(place) = header.name_bytes() {
        let mut name = place.start as usize..place.end as usize;
        if name.end > start.len() {
            name = 0..name.len();
            disk.read_at(ByteOffset(place.start), &mut start[name.clone()])
                .await?;
        }
        let raw = header
            .features()
            .contains(Features::BACKING_FORMAT_NO_PROBE);
        header.backing = Some(Backing::new(String::from_utf8_lossy(&start[name]), raw));
    }
    let disk = disk.clone();
    Ok(Probe { disk, header })
}

/// Clusters and table slices must be whole blocks.
pub(crate) fn check_block_size(disk: &Disk) -> Result {
    match disk.info().block_size {
        size if size as usize > SLICE_BYTES => Err(Error::BlockSize(size)),
        _ => Ok(()),
    }
}
