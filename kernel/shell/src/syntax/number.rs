//! Sizes and durations.

use core::time::Duration;

/// What [`parse_size`] accepts, for a message that says what a word "must be".
pub const SIZE_FORMS: &str = "a number such as 512, 4k, 64M, 1.5G or 0x200";

/// Reads `4096`, `0x1000`, `4k`, `4KiB`, `1.5G` or `1GB`. `None` if it is malformed or too large.
///
/// As in GNU's tools, `k` and `KiB` are 1,024 bytes and `kB` is 1,000, in either case. A fraction
/// needs a unit, and is rounded down to a whole byte.
pub fn parse_size(text: &str) -> Option<u64> {
    let (radix, text) = match text.get(..2) {
        Some("0x" | "0X") => (16, &text[2..]),
        _ => (10, text),
    };
    let (whole, rest) = split_digits(text, radix);
    let (fraction, unit) = match rest.strip_prefix('.') {
        Some(rest) if radix == 10 => Some(split_digits(rest, 10)).filter(|it| !it.0.is_empty())?,
        _ => ("", rest),
    };
    let unit = unit_bytes(unit).filter(|&unit| unit > 1 || fraction.is_empty())?;
    // From the last digit to the first, so that the result is exact however many there are.
    let digits = fraction.bytes().rev().map(|digit| u64::from(digit - b'0'));
    let part = digits.fold(0, |part, digit| (part + digit * unit) / 10);
    let whole = u64::from_str_radix(whole, radix).ok()?;
    whole.checked_mul(unit)?.checked_add(part)
}

fn split_digits(text: &str, radix: u32) -> (&str, &str) {
    let end = text.find(|c: char| !c.is_digit(radix));
    text.split_at(end.unwrap_or(text.len()))
}

fn unit_bytes(unit: &str) -> Option<u64> {
    let unit = unit.to_ascii_lowercase();
    let (prefix, base) = match unit.as_bytes() {
        [] | [b'b'] => return Some(1),
        [prefix] | [prefix, b'i', b'b'] => (prefix, 1024u64),
        [prefix, b'b'] => (prefix, 1000),
        _ => return None,
    };
    let power = b"kmgt".iter().position(|known| known == prefix)?;
    Some(base.pow(power as u32 + 1))
}

/// Reads `2`, `0.25` or `2s`. The 32-bit limit keeps every deadline clear of overflow.
pub fn parse_seconds(text: &str) -> Option<Duration> {
    let text = text.strip_suffix('s').unwrap_or(text);
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let mut digits = whole.bytes().chain(fraction.bytes()).peekable();
    if digits.peek().is_none() || !digits.all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let seconds: u32 = if whole.is_empty() {
        0
    } else {
        whole.parse().ok()?
    };
    let padded = fraction.bytes().chain(core::iter::repeat(b'0')).take(9);
    let nanos = padded.fold(0, |nanos, digit| nanos * 10 + u32::from(digit - b'0'));
    Some(Duration::new(seconds.into(), nanos))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_units_in_either_case() {
        for (text, size) in [
            ("0", 0),
            ("010", 10),
            ("4k", 4096),
            ("4KiB", 4096),
            ("3m", 3 << 20),
            ("2G", 2 << 30),
            ("64t", 64 << 40),
            ("1.5G", 3 << 29),
            ("0.1k", 102),
            ("0.999999999999999999999999k", 1023),
            ("512B", 512),
            ("1GB", 1_000_000_000),
            ("2.5kb", 2500),
            ("0xaB", 0xab),
            ("0X10k", 16 << 10),
            ("18446744073709551615", u64::MAX),
        ] {
            assert_eq!(parse_size(text), Some(size), "{text}");
        }
    }

    #[test]
    fn malformed_and_overflowing_sizes_are_refused() {
        for text in [
            "",
            "k",
            "0x",
            "-1",
            "+1",
            "1.5",
            "1.5B",
            "1.M",
            "1,5M",
            "0x1.8k",
            "4ib",
            "1é",
            "é",
            "16777216T",
        ] {
            assert_eq!(parse_size(text), None, "{text}");
        }
    }

    #[test]
    fn seconds_take_a_fraction() {
        assert_eq!(parse_seconds("2"), Some(Duration::from_secs(2)));
        assert_eq!(parse_seconds(".05s"), Some(Duration::from_millis(50)));
        assert_eq!(parse_seconds("1.0000000019"), Some(Duration::new(1, 1)));
        for text in ["", ".", "s", "-1", "+1", "1.2.3", "1e9", "5m", "4294967296"] {
            assert_eq!(parse_seconds(text), None, "{text}");
        }
    }
}
