//! The table of filesystems that a Linux system mounts when it starts.

use alloc::{string::String, vec::Vec};

use crate::{name::volume_of, path::normalize};

/// A line that mounts a block device.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    /// The first field as it is written, for messages.
    pub spelling: String,
    pub source: Source,
    /// A normal path within the system.
    pub directory: Vec<u8>,
}

/// How a line says which device it means.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Uuid(String),
    Label(String),
    /// The id of a partition or a logical volume.
    PartId(String),
    PartLabel(String),
    /// A name in `/dev/mapper`.
    Volume(String),
    /// A name such as `/dev/vda1`: the start that stands for the disk, and the partition's number.
    Numbered(String, u32),
    /// Something that Quod cannot look for, such as a serial number or a directory to bind.
    Other,
}

impl Source {
    fn parse(text: &str) -> Self {
        type Row = (&'static str, &'static str, fn(String) -> Source);
        let rows: [Row; 6] = [
            ("UUID=", "by-uuid/", Self::Uuid),
            ("LABEL=", "by-label/", Self::Label),
            ("PARTUUID=", "by-partuuid/", Self::PartId),
            ("PARTLABEL=", "by-partlabel/", Self::PartLabel),
            ("ID=dm-uuid-", "by-id/dm-uuid-", Self::PartId),
            ("ID=dm-name-", "by-id/dm-name-", Self::Volume),
        ];
        for (tag, folder, source) in rows {
            // An empty name would fit every filesystem that has none.
            let source = |name: String| {
                if name.is_empty() {
                    Self::Other
                } else {
                    source(name)
                }
            };
            if let Some(value) = text.strip_prefix(tag) {
                return source(value.trim_matches(['"', '\'']).into());
            }
            if let Some(name) =
                (text.strip_prefix("/dev/disk/")).and_then(|it| it.strip_prefix(folder))
            {
                return source(lossy(&unescape(name.as_bytes(), b"\\x", 2, 16)));
            }
        }
        let disk = text.trim_end_matches(|letter: char| letter.is_ascii_digit());
        match (volume_of(text), text[disk.len()..].parse()) {
            (Some(volume), _) => Self::Volume(volume),
            (None, Ok(number)) if disk.starts_with("/dev/") => Self::Numbered(disk.into(), number),
            _ => Self::Other,
        }
    }
}

fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// Decodes the escapes in `text`: each `mark` followed by `digits` digits in `radix` is one byte.
fn unescape(mut text: &[u8], mark: &[u8], digits: usize, radix: u32) -> Vec<u8> {
    let mut plain = Vec::new();
    while let Some((&first, rest)) = text.split_first() {
        let escape = text.strip_prefix(mark).and_then(|after| {
            let (number, rest) = after.split_at_checked(digits)?;
            Some((
                u8::from_str_radix(str::from_utf8(number).ok()?, radix).ok()?,
                rest,
            ))
        });
        let byte;
        (byte, text) = escape.unwrap_or((first, rest));
        plain.push(byte);
    }
    plain
}

/// The lines of `text` that mount something stored, in order. Swap space, and filesystems that
/// live in memory or on the network, are left out.
pub(crate) fn entries(text: &[u8]) -> impl Iterator<Item = Entry> {
    text.split(|&byte| byte == b'\n').filter_map(|line| {
        let fields = line.split(u8::is_ascii_whitespace);
        let mut fields =
            (fields.filter(|field| !field.is_empty())).map(|it| unescape(it, b"\\", 3, 8));
        let (spelling, directory) = (lossy(&fields.next()?), normalize(&fields.next()?).ok()?);
        let is_stored = match spelling.as_bytes() {
            [b'#', ..] | [b'/', b'/', ..] => false,
            other => other.starts_with(b"/") || other.contains(&b'='),
        };
        (is_stored && fields.next().is_none_or(|kind| kind != b"swap")).then(|| Entry {
            source: Source::parse(&spelling),
            spelling,
            directory,
        })
    })
}

#[cfg(test)]
mod tests {
    use super::Source::*;

    #[test]
    fn lines_as_installers_and_people_write_them() {
        let text = b"# UUID=old / ext4 defaults 0 1\n\
            /dev/mapper/rl-root\t/\txfs\tdefaults 0 0\r\n\
            \x20 UUID=\"AB12-CD34\" /boot/efi/ vfat umask=0077\n\
            LABEL=my\\040data /srv/my\\040data\n\
            /dev/disk/by-label/a\\x20b /../../a auto\n\
            /dev/disk/by-id/dm-uuid-LVM-xy /b ext4\n\
            /dev/ubuntu-vg/home /home ext4\n\
            /dev/nvme0n1p12 /c ext4\n\
            /srv/www /var/www none bind\n\
            /swap.img none swap sw\nUUID=1 /swap swap\nproc /proc proc\n\
            host:/x /x nfs\n//host/share /y cifs\nlonely\n";
        let expected = [
            (Volume("rl-root".into()), "/"),
            (Uuid("AB12-CD34".into()), "/boot/efi"),
            (Label("my data".into()), "/srv/my data"),
            (Label("a b".into()), "/a"),
            (PartId("LVM-xy".into()), "/b"),
            (Volume("ubuntu--vg-home".into()), "/home"),
            (Numbered("/dev/nvme0n1p".into(), 12), "/c"),
            (Other, "/var/www"),
        ];
        let found = super::entries(text).map(|entry| (entry.source, entry.directory));
        assert_eq!(
            alloc::vec::Vec::from_iter(found),
            expected.map(|(source, directory)| (source, directory.into()))
        );
    }
}
