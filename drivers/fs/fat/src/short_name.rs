//! Making the 8.3 name that every entry of FAT12, FAT16 and FAT32 has.

use hadris_fat_raw::short_name::ALLOWED_SYMBOLS;
use hadris_fat_raw::{NT_LOWER_BASE, NT_LOWER_EXTENSION};

/// The first attempt at which the tail holds a hash, and not a count.
pub const FIRST_HASHED: u16 = 5;

/// What is left of a name in a short entry.
pub struct Basis {
    pub stored: [u8; 11],
    /// It is the whole name, if case is ignored.
    pub fits: bool,
    /// The lower-case flags by which it is exactly the name, which then needs no long entries.
    pub case: Option<u8>,
}

pub fn is_allowed(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || ALLOWED_SYMBOLS.contains(&byte)
}

impl Basis {
    /// `name` does not end in a dot or a space.
    pub fn new(name: &str) -> Self {
        let name = name.as_bytes();
        let start = name.iter().position(|byte| !matches!(byte, b'.' | b' '));
        let dot = name.iter().rposition(|&byte| byte == b'.');
        let dot = dot.filter(|_| dot > start);
        let (mut stored, mut fits, mut lower, mut upper) = ([b' '; 11], true, 0, 0);
        let (mut room, mut flag) = (0..8, NT_LOWER_BASE);
        for (index, &byte) in name.iter().enumerate() {
            match byte {
                b'.' if Some(index) == dot => {
                    (room, flag) = (8..11, NT_LOWER_EXTENSION);
                    continue;
                }
                // A character beyond ASCII becomes one underscore, for its first byte.
                b'.' | b' ' | 0x80..0xc0 => {
                    fits = false;
                    continue;
                }
                b'a'..=b'z' => lower |= flag,
                b'A'..=b'Z' => upper |= flag,
                _ => {}
            }
            match room.next().and_then(|at| stored.get_mut(at)) {
                Some(place) if is_allowed(byte) => *place = byte.to_ascii_uppercase(),
                Some(place) => (*place, fits) = (b'_', false),
                None => fits = false,
            }
        }
        let case = (fits && lower & upper == 0).then_some(lower);
        Self { stored, fits, case }
    }

    /// The name to try at `attempt`, counted from 1: `LONGNA~1` to `LONGNA~4`, then like `LO3F9A~1`.
    pub fn with_tail(&self, name: &str, attempt: u16) -> [u8; 11] {
        let (mut tail, mut skipped) = ([0, 0, 0, 0, b'~', b'0' | attempt as u8], 4);
        if attempt >= FIRST_HASHED {
            let step = |hash: u32, unit| (hash ^ u32::from(unit)).wrapping_mul(0x9e37_79b1);
            let mut hash = name.encode_utf16().fold(step(0, attempt), step);
            for digit in &mut tail[..4] {
                hash = hash.rotate_left(4);
                *digit = b"0123456789ABCDEF"[hash as usize & 15];
            }
            (tail[5], skipped) = (b'1', 0);
        }
        let mut stored = self.stored;
        let kept = stored[..8].trim_ascii_end().len().min(skipped + 2);
        for (place, &byte) in (stored.iter_mut().skip(kept)).zip(tail.iter().skip(skipped)) {
            *place = byte;
        }
        stored
    }
}

#[cfg(test)]
mod tests {
    use hadris_fat_raw::short_name::{case_bits, generate};

    use super::Basis;

    #[test]
    fn short_names_are_those_of_another_implementation() {
        let names = "a,README.TXT,readme.TXT,ReadMe.txt,12345678.123,123456789,a.b.c,.profile,\
                     ..a,. a.b,a b,a+b.c=d,école.tëxt,x.long,~$%.{},日本語のとても長い名前.txt";
        for name in names.split(',') {
            let basis = Basis::new(name);
            assert_eq!(Some(basis.stored), generate(name, 0, |_| None), "{name}");
            assert_eq!(basis.case, case_bits(name), "{name}");
            assert_eq!(basis.fits, case_bits(&name.to_ascii_uppercase()).is_some());
            let tailed = Some(basis.with_tail(name, 3));
            assert_eq!(tailed, generate(name, 3, |_| None), "{name}");
        }
    }

    #[test]
    fn later_tails_are_hashes_that_differ() {
        let name = "A long name.text";
        let [one, other] = [5, 255].map(|attempt| Basis::new(name).with_tail(name, attempt));
        assert_ne!(one, other);
        for short in [one, other] {
            assert!(short.starts_with(b"AL") && short.ends_with(b"~1TEX"));
            assert!(short[2..6].iter().all(u8::is_ascii_hexdigit));
        }
    }
}
