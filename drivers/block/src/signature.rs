//! The marks by which formats that Quod does not read can be named in an error.

/// A format, recognised by the first bytes of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Signature {
    /// A phrase such as "a qcow2 image".
    pub name: &'static str,
    /// Whether it settles the matter. Other marks are short, or lie where a filesystem may keep a
    /// file or may have left them behind, so a filesystem on the same disk outranks them.
    pub is_conclusive: bool,
}

type Marks = &'static [(usize, &'static [u8], &'static str)];

const CONCLUSIVE: Marks = &[
    (0, b"QED\0", "a QED image"),
    (0, b"QFI\xfb\0\0\0\x01", "a qcow image"),
    (0, b"QFI\xfb", "a qcow2 image"),
    (0, b"KDMV", "a VMDK image"),
    (0, b"# Disk DescriptorFile", "a VMDK descriptor"),
    (0, b"vhdxfile", "a VHDX image"),
    (0, b"conectix", "a VHD image"),
    (64, b"\x7f\x10\xda\xbe", "a VDI image"),
    (0, b"WithoutFreeSpace", "a Parallels image"),
    (0, b"WithouFreSpacExt", "a Parallels image"),
    (0, b"LUKS\xba\xbe", "a LUKS encrypted volume"),
    (0, b"XFSB", "XFS"),
    (0, b"hsqs", "SquashFS"),
    (3, b"NTFS    ", "NTFS"),
    (3, b"-FVE-FS-", "a BitLocker volume"),
    (512, b"EFI PART", "a GPT partition table"),
    (512, b"LABELONE", "an LVM physical volume"),
];

const SUGGESTIVE: Marks = &[
    (0, b"\x1f\x8b", "gzip data"),
    (0, b"\xfd7zXZ\0", "xz data"),
    (0, b"\x28\xb5\x2f\xfd", "zstd data"),
    (4096, b"EFI PART", "a GPT partition table"),
    (4086, b"SWAPSPACE2", "swap space"),
    (32769, b"CD001", "ISO 9660"),
    (65600, b"_BHRfS_M", "Btrfs"),
    (510, b"\x55\xaa", "an MBR partition table or a boot sector"),
];

impl Signature {
    /// How many of a disk's first bytes hold every mark.
    pub const REACH: usize = 68 << 10;

    /// The likeliest format of a disk that starts with `head`, which may be of any length.
    pub fn find(head: &[u8]) -> Option<Self> {
        let among = |marks: Marks, is_conclusive| {
            let (.., name) = marks
                .iter()
                .find(|(at, mark, _)| head.get(*at..at + mark.len()) == Some(mark))?;
            Some(Self {
                name,
                is_conclusive,
            })
        };
        among(CONCLUSIVE, true).or_else(|| among(SUGGESTIVE, false))
    }
}
