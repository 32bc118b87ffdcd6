//! Replies to INQUIRY: the standard data and the pages that matter to a disk.

use alloc::string::String;

use super::reply::{clip, field};

/// What sits at an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceKind {
    /// A block device.
    Disk,
    /// An optical drive.
    CdRom,
    /// Nothing is connected.
    Absent,
    /// A tape, a changer or the like, by its peripheral device type.
    Other(u8),
}

/// The standard INQUIRY data.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inquiry {
    /// What the device is.
    pub kind: DeviceKind,
    /// Its medium can be taken out.
    pub removable: bool,
    /// The edition of the standard that it follows: 5 is SPC-3.
    pub version: u8,
    /// Its maker, in printable ASCII.
    pub vendor: String,
    /// Its model, in printable ASCII.
    pub product: String,
}

impl Inquiry {
    /// Decodes the reply, or gives `None` if it lacks even a header.
    pub fn parse(reply: &[u8]) -> Option<Self> {
        let [peripheral, flags, version, _, additional] = field(reply, 0)?;
        let reply = clip(reply, 5 + usize::from(additional));
        Some(Self {
            kind: match peripheral {
                0x00 | 0x07 | 0x0e => DeviceKind::Disk,
                0x05 => DeviceKind::CdRom,
                0x20.. => DeviceKind::Absent,
                other => DeviceKind::Other(other),
            },
            removable: flags & 0x80 != 0,
            version,
            vendor: text(reply.get(8..16)),
            product: text(reply.get(16..32)),
        })
    }
}

fn text(bytes: Option<&[u8]>) -> String {
    let printable = |&byte: &u8| match byte {
        0 => ' ',
        b' '..=b'~' => char::from(byte),
        _ => '?',
    };
    let padded: String = bytes.unwrap_or_default().iter().map(printable).collect();
    padded.trim().into()
}

/// The valid part of a page of vital product data, if it is the page that was asked for.
fn page(reply: &[u8], wanted: u8) -> Option<&[u8]> {
    let [_, code, high, low] = field(reply, 0)?;
    (code == wanted).then(|| clip(reply, 4 + usize::from(u16::from_be_bytes([high, low]))))
}

/// The Block Limits page. Every figure counts blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockLimits {
    /// The most that one READ or WRITE may move, if there is a limit.
    pub max_transfer: Option<u32>,
    /// The most that one UNMAP may cover, or `None` without UNMAP.
    pub max_unmap: Option<u32>,
    /// The unit in which space is given back.
    pub unmap_granularity: Option<u32>,
    /// The first block of the first such unit.
    pub unmap_alignment: u32,
}

impl BlockLimits {
    /// The page's code.
    pub const PAGE: u8 = 0xb0;

    /// Decodes the reply, or gives `None` if it is another page.
    pub fn parse(reply: &[u8]) -> Option<Self> {
        const ALIGNMENT_VALID: u32 = 1 << 31;
        let page = page(reply, Self::PAGE)?;
        let figure = |offset| {
            field(page, offset)
                .map(u32::from_be_bytes)
                .filter(|&n| n != 0)
        };
        let max_unmap_descriptors = figure(24);
        Some(Self {
            max_transfer: figure(8),
            max_unmap: max_unmap_descriptors.and(figure(20)),
            unmap_granularity: figure(28),
            unmap_alignment: figure(32).map_or(0, |word| word.saturating_sub(ALIGNMENT_VALID)),
        })
    }
}

/// The Logical Block Provisioning page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Provisioning {
    /// The device takes UNMAP.
    pub unmap: bool,
}

impl Provisioning {
    /// The page's code.
    pub const PAGE: u8 = 0xb2;

    /// Decodes the reply, or gives `None` if it is another page or too short.
    pub fn parse(reply: &[u8]) -> Option<Self> {
        let flags = page(reply, Self::PAGE)?.get(5)?;
        Some(Self {
            unmap: flags & 0x80 != 0,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_trimmed_and_printable() {
        let inquiry =
            Inquiry::parse(b"\x00\x80\x06\x02\x1f\0\0\0LIO-ORG \x1b[2Jdisk\0\0\0\0\0\0\0 4.0 ");
        let inquiry = inquiry.unwrap();
        assert_eq!((inquiry.kind, inquiry.removable), (DeviceKind::Disk, true));
        assert_eq!(
            (&*inquiry.vendor, &*inquiry.product),
            ("LIO-ORG", "?[2Jdisk")
        );
        assert_eq!(
            Inquiry::parse(&[0x7f, 0, 0, 0, 0]).unwrap().kind,
            DeviceKind::Absent
        );
        assert_eq!(Inquiry::parse(&[0; 4]), None);
    }

    #[test]
    fn limits_stop_at_the_stated_length() {
        let mut page = [0; 64];
        page[..4].copy_from_slice(&[0, 0xb0, 0, 60]);
        for (offset, value) in [
            (8, 128),
            (20, 8192),
            (24, 1),
            (28, 8),
            (32, 0x8000_0007_u32),
        ] {
            page[offset..offset + 4].copy_from_slice(&value.to_be_bytes());
        }
        let full = BlockLimits::parse(&page).unwrap();
        assert_eq!((full.max_transfer, full.max_unmap), (Some(128), Some(8192)));
        assert_eq!((full.unmap_granularity, full.unmap_alignment), (Some(8), 7));

        page[3] = 12;
        let short = BlockLimits::parse(&page).unwrap();
        assert_eq!((short.max_transfer, short.max_unmap), (Some(128), None));
        assert_eq!(Provisioning::parse(&page), None);
    }
}
