//! From Xen's device numbers to the names that Linux gives them.

use alloc::format;
use alloc::string::String;

/// The name of virtual device `number`, unless no scheme has that number.
pub(crate) fn of_device(number: u32) -> Option<String> {
    let (major, minor) = (number >> 8, number & 0xff);
    let sixteenth = |bank: u32| (bank * 16 + minor / 16, minor % 16);
    let (disk, partition) = match major {
        _ if number >> 28 == 1 => (major & 0xf_ffff, minor),
        202 | 8 => sixteenth(0),
        65..=71 => sixteenth(major - 64),
        128..=135 => sixteenth(major - 120),
        // Linux shows a partition of an IDE disk as the whole disk.
        3 => (minor / 64, 0),
        22 => (2 + minor / 64, 0),
        _ => return None,
    };
    let mut letters = String::new();
    let mut rest = disk + 1;
    while rest > 0 {
        letters.insert(0, char::from(b'a' + ((rest - 1) % 26) as u8));
        rest = (rest - 1) / 26;
    }
    Some(match partition {
        0 => format!("xvd{letters}"),
        _ => format!("xvd{letters}{partition}"),
    })
}

#[cfg(test)]
mod tests {
    use super::of_device;

    #[test]
    fn every_numbering_gives_the_name_that_linux_does() {
        const EXTENDED: u32 = 1 << 28;
        for (number, name) in [
            (51712, "xvda"),
            (51712 + 16 + 3, "xvdb3"),
            (51712 + 15 * 16, "xvdp"),
            (EXTENDED | 16 << 8, "xvdq"),
            (EXTENDED | 26 << 8 | 200, "xvdaa200"),
            (EXTENDED | 702 << 8, "xvdaaa"),
            (768, "xvda"),
            (832, "xvdb"),
            (5632, "xvdc"),
            (5696, "xvdd"),
            (2048 + 32 + 1, "xvdc1"),
            (65 << 8, "xvdq"),
            (128 << 8, "xvddy"),
            (135 << 8 | 240, "xvdiv"),
        ] {
            assert_eq!(of_device(number).as_deref(), Some(name), "{number}");
        }
        for number in [0, 7 << 8, 2 << 28, u32::MAX] {
            assert_eq!(of_device(number), None, "{number}");
        }
    }
}
