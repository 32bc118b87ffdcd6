//! Sizes and durations.

use core::time::Duration;

/// Reads `4096`, `0x1000`, `4k` or `4KiB`. `None` if it is malformed or too large.
pub fn parse_size(text: &str) -> Option<u64> {
    let (radix, text) = match text.get(..2) {
        Some("0x" | "0X") => (16, &text[2..]),
        _ => (10, text),
    };
    let end = text.find(|c: char| !c.is_digit(radix));
    let (digits, unit) = text.split_at(end.unwrap_or(text.len()));
    let shift = match unit.to_ascii_lowercase().as_str() {
        "" => 0,
        "k" | "kib" => 10,
        "m" | "mib" => 20,
        "g" | "gib" => 30,
        "t" | "tib" => 40,
        _ => return None,
    };
    u64::from_str_radix(digits, radix)
        .ok()?
        .checked_mul(1 << shift)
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
    fn sizes_are_powers_of_1024_in_either_case() {
        for (text, size) in [
            ("0", 0),
            ("010", 10),
            ("4k", 4096),
            ("4KiB", 4096),
            ("3m", 3 << 20),
            ("2G", 2 << 30),
            ("64t", 64 << 40),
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
            "1.5M",
            "1MB",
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
