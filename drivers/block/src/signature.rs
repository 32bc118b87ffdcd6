//! The one table of signatures by which every layer tells what a disk holds.

use alloc::vec::Vec;

use crate::{ByteOffset, Disk, Error, Result};

/// What a disk holds, by its first bytes. It may still prove damaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// A QED image.
    Qed,
    /// A qcow2 image.
    Qcow2,
    /// A dynamic or differencing VHD. A fixed one is marked only at its end, and starts as the
    /// disk inside it does.
    Vhd,
    /// An image that QEMU would recognise and Quod cannot read.
    OtherImage {
        /// A phrase such as "a VMDK image".
        name: &'static str,
        /// What `qemu-img -f` calls it.
        qemu_name: &'static str,
    },
    /// ext2, ext3 or ext4.
    Ext,
    /// FAT12, FAT16 or FAT32.
    Fat,
    /// exFAT.
    ExFat,
    /// A compressed file, such as "gzip data", which may have a disk inside it.
    Compressed(&'static str),
    /// Something else that has a name, such as "NTFS" or "a GPT partition table".
    Other(&'static str),
    /// Only zeroes, as far as was looked.
    Blank,
    /// Nothing in the table.
    Unknown,
}

/// The offset of a signature, its bytes, and what it stands for.
type Table = &'static [(usize, &'static [u8], Format)];

const fn image(name: &'static str, qemu_name: &'static str) -> Format {
    Format::OtherImage { name, qemu_name }
}

const VMDK: Format = image("a VMDK image", "vmdk");
const PARALLELS: Format = image("a Parallels image", "parallels");
const RAID: Format = Format::Other("a member of a Linux RAID array");
const GPT: Format = Format::Other("a GPT partition table");
const ISO_SIGNATURE: (usize, &[u8]) = (32769, b"CD001");

/// Signatures that settle the matter.
#[rustfmt::skip]
const CONCLUSIVE: Table = &[
    (0, b"QED\0", Format::Qed),
    (0, b"QFI\xfb\0\0\0\x01", image("a qcow image", "qcow")),
    (0, b"QFI\xfb", Format::Qcow2),
    (0, b"conectix", Format::Vhd),
    (0, b"KDMV", VMDK),
    (0, b"COWD", VMDK),
    (0, b"# Disk DescriptorFile", image("a VMDK descriptor", "vmdk")),
    (0, b"vhdxfile", image("a VHDX image", "vhdx")),
    (64, b"\x7f\x10\xda\xbe", image("a VDI image", "vdi")),
    (0, b"WithoutFreeSpace", PARALLELS),
    (0, b"WithouFreSpacExt", PARALLELS),
    (0, b"Bochs Virtual HD Image", image("a Bochs image", "bochs")),
    (0, b"#!/bin/sh\n#V2.0 Format\n", image("a cloop image", "cloop")),
    (0, b"LUKS\xba\xbe", image("a LUKS encrypted volume", "luks")),
    (0, b"XFSB", Format::XFS),
    (0, b"hsqs", Format::Other("SquashFS")),
    (3, b"NTFS    ", Format::Other("NTFS")),
    (3, b"-FVE-FS-", Format::Other("a BitLocker volume")),
    (512, b"EFI PART", GPT),
    (512, b"LABELONE", Format::LVM),
];

/// Signatures that are short, or lie where a filesystem may keep a file or may have left them
/// behind. A filesystem on the same disk outranks them.
#[rustfmt::skip]
const SUGGESTIVE: Table = &[
    (0, b"\x1f\x8b", Format::Compressed("gzip data")),
    (0, b"\xfd7zXZ\0", Format::Compressed("xz data")),
    (0, b"\x28\xb5\x2f\xfd", Format::Compressed("zstd data")),
    (0, b"BZh", Format::Compressed("bzip2 data")),
    (0, b"\x04\x22\x4d\x18", Format::Compressed("LZ4 data")),
    (0, b"PK\x03\x04", Format::Compressed("a zip archive")),
    (0, b"7z\xbc\xaf\x27\x1c", Format::Compressed("a 7z archive")),
    (4096, b"EFI PART", GPT),
    (4086, b"SWAPSPACE2", Format::SWAP),
    (65526, b"SWAPSPACE2", Format::SWAP),
    (0, b"LABELONE", Format::LVM),
    (1024, b"LABELONE", Format::LVM),
    (1536, b"LABELONE", Format::LVM),
    (0, b"\xfc\x4e\x2b\xa9", RAID),
    (4096, b"\xfc\x4e\x2b\xa9", RAID),
    (0, b"bluestore block device", Format::Other("a Ceph volume")),
    (3, b"ReFS\0\0\0\0", Format::Other("ReFS")),
    (32, b"NXSB", Format::Other("APFS")),
    (1024, b"H+\0\x04", Format::Other("HFS+")),
    (1024, b"\x10\x20\xf5\xf2", Format::Other("F2FS")),
    (1024, b"\xe2\xe1\xf5\xe0", Format::Other("EROFS")),
    (4120, b"\xc6\x85\x73\xf6", Format::Other("bcache or bcachefs")),
    (9564, b"\x54\x19\x01\0", Format::Other("UFS")),
    (66908, b"\x19\x01\x54\x19", Format::Other("UFS")),
    (16404, b"\0\0\0\x07version", Format::Other("ZFS")),
    (32768, b"JFS1", Format::Other("JFS")),
    (65588, b"ReIsEr", Format::Other("ReiserFS")),
    (ISO_SIGNATURE.0, ISO_SIGNATURE.1, Format::ISO_9660),
    (65600, b"_BHRfS_M", Format::Other("Btrfs")),
    (510, b"\x55\xaa", Format::Other("an MBR partition table or a boot sector")),
];

fn has(head: &[u8], at: usize, signature: &[u8]) -> bool {
    head.get(at..at + signature.len()) == Some(signature)
}

fn find(table: Table, head: &[u8]) -> Option<Format> {
    let mut rows = table.iter();
    let (.., format) = rows.find(|(at, signature, _)| has(head, *at, signature))?;
    Some(*format)
}

/// FAT has no magic number, so a plausible parameter block stands in for one. Like Linux, this
/// asks neither for a jump instruction at the start nor for 55 AA at the end.
fn is_fat(head: &[u8]) -> bool {
    let Some(boot) = head.first_chunk::<512>() else {
        return false;
    };
    let sector_size = u16::from_le_bytes([boot[11], boot[12]]);
    let reserved_sectors = u16::from_le_bytes([boot[14], boot[15]]);
    let (cluster_sectors, tables, media) = (boot[13], boot[16], boot[21]);
    matches!(sector_size, 512 | 1024 | 2048 | 4096)
        && cluster_sectors.is_power_of_two()
        && reserved_sectors > 0
        && tables > 0
        && matches!(media, 0xf0 | 0xf8..)
}

fn filesystem(head: &[u8]) -> Option<Format> {
    // FAT comes before ext, whose magic number could be an entry in a FAT.
    if has(head, 3, b"EXFAT   ") {
        Some(Format::ExFat)
    } else if is_fat(head) {
        Some(Format::Fat)
    } else {
        has(head, 1080, b"\x53\xef").then_some(Format::Ext)
    }
}

/// What a download leaves in place of an image when the server answers with an error or a login.
fn web_page(head: &[u8]) -> Option<Format> {
    let text = head.strip_prefix(b"\xef\xbb\xbf").unwrap_or(head);
    let starts_with = |tag: &[u8]| {
        let start = text.trim_ascii_start().get(..tag.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(tag))
    };
    if starts_with(b"<!doctype html") || starts_with(b"<html") {
        return Some(Format::Other("a web page"));
    }
    starts_with(b"<?xml").then_some(Format::Other("an XML document"))
}

/// Whether `sector` is the boot sector of FAT, exFAT or NTFS, which end as an MBR does.
pub(crate) fn is_filesystem_boot_sector(sector: &[u8]) -> bool {
    is_fat(sector) || has(sector, 3, b"EXFAT   ") || has(sector, 3, b"NTFS    ")
}

impl Format {
    /// ISO 9660, also with a partition table in front of it, as a hybrid installer image has.
    pub const ISO_9660: Self = Self::Other("ISO 9660");
    /// XFS.
    pub const XFS: Self = Self::Other("XFS");
    /// An LVM2 physical volume.
    pub const LVM: Self = Self::Other("an LVM physical volume");
    /// Linux's swap space.
    pub const SWAP: Self = Self::Other("swap space");

    /// How many of a disk's first bytes hold every signature.
    pub const REACH: usize = 68 << 10;
    /// How many of them hold the signature of every image, and of every filesystem that Quod
    /// mounts but ISO 9660.
    pub const SHORT_REACH: usize = 4 << 10;

    /// The likeliest format of a disk that starts with `head`, which may be of any length.
    pub fn detect(head: &[u8]) -> Self {
        let found = find(CONCLUSIVE, head)
            .or_else(|| filesystem(head))
            .or_else(|| find(SUGGESTIVE, head))
            .or_else(|| web_page(head));
        if found == Some(GPT) && has(head, ISO_SIGNATURE.0, ISO_SIGNATURE.1) {
            return Self::ISO_9660;
        }
        found.unwrap_or_else(|| match head.iter().all(|&byte| byte == 0) {
            // A Xen disk leaves out a last part of a sector, which may be all that its file has.
            true if head.is_empty() => Self::Other("an empty disk, or a file of under one sector"),
            true => Self::Blank,
            false => Self::Unknown,
        })
    }

    /// [`detect`](Self::detect) on the first `reach` bytes of `disk`, with one read.
    pub async fn of(disk: &Disk, reach: usize) -> Result<Self> {
        let length = disk.info().size().min(reach as u64) as usize;
        let mut head = Vec::new();
        head.try_reserve_exact(length)
            .map_err(|_| Error::OutOfMemory)?;
        head.resize(length, 0);
        disk.read_at(ByteOffset(0), &mut head).await?;
        Ok(Self::detect(&head))
    }

    /// A phrase for messages, such as "a qcow2 image".
    pub fn name(self) -> &'static str {
        match self {
            Self::Qed => "a QED image",
            Self::Qcow2 => "a qcow2 image",
            Self::Vhd => "a VHD image",
            Self::OtherImage { name, .. } | Self::Compressed(name) | Self::Other(name) => name,
            Self::Ext => "an ext filesystem",
            Self::Fat => "a FAT filesystem",
            Self::ExFat => "an exFAT filesystem",
            Self::Blank => "a blank disk",
            Self::Unknown => "unknown data",
        }
    }

    /// What `qemu-img -f` calls it, if it is an image, and so is not the disk that it stands for.
    pub fn qemu_name(self) -> Option<&'static str> {
        match self {
            Self::Qed => Some("qed"),
            Self::Qcow2 => Some("qcow2"),
            Self::Vhd => Some("vpc"),
            Self::OtherImage { qemu_name, .. } => Some(qemu_name),
            _ => None,
        }
    }
}

/// A format other than a filesystem that Quod mounts. [`Format`] covers those as well.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Signature {
    /// A phrase such as "a qcow2 image".
    pub name: &'static str,
    /// Whether it settles the matter. Other signatures are short, or lie where a filesystem may
    /// keep a file or may have left them behind, so a filesystem on the same disk outranks them.
    pub is_conclusive: bool,
}

impl Signature {
    /// How many of a disk's first bytes hold every signature.
    pub const REACH: usize = Format::REACH;

    /// The likeliest format of a disk that starts with `head`, which may be of any length.
    pub fn find(head: &[u8]) -> Option<Self> {
        let conclusive = find(CONCLUSIVE, head);
        Some(Self {
            name: conclusive.or_else(|| find(SUGGESTIVE, head))?.name(),
            is_conclusive: conclusive.is_some(),
        })
    }
}
