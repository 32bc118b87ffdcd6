//! Sizes as people type and read them.

use std::fmt;
use std::str::FromStr;

const UNITS: [&str; 7] = ["bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// A number of bytes. It parses as in the guest's shell: `4096`, `0x1000`, `4k`, `2GiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.to_ascii_lowercase();
        let short = lower.strip_suffix("ib").unwrap_or(&lower);
        let (digits, shift) = [("k", 10), ("m", 20), ("g", 30), ("t", 40)]
            .into_iter()
            .find_map(|(suffix, shift)| Some((short.strip_suffix(suffix)?, shift)))
            .unwrap_or((&lower, 0));
        let number = match digits.strip_prefix("0x") {
            Some(hex) => u64::from_str_radix(hex, 16),
            None => digits.parse(),
        };
        let bytes = number
            .ok()
            .and_then(|number| number.checked_mul(1 << shift));
        bytes
            .map(Self)
            .ok_or_else(|| "expected a size such as 4096, 64k, 512M or 2G".to_owned())
    }
}

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).ilog2() / 10;
        let (unit, name) = (1 << (10 * power), UNITS[power as usize]);
        match self.0 % unit {
            0 => write!(out, "{} {name}", self.0 / unit),
            _ => write!(out, "{:.1} {name}", self.0 as f64 / unit as f64),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_parse_and_print() {
        let printed = |text: &str| text.parse::<Size>().map(|size| size.to_string());
        assert_eq!(printed("0").unwrap(), "0 bytes");
        assert_eq!(printed("0x10k").unwrap(), "16 KiB");
        assert_eq!(printed("1536M").unwrap(), "1.5 GiB");
        assert_eq!(printed("4MiB").unwrap(), "4 MiB");
        for bad in ["", "4ib", "G", "-1", "1.5G", "99999999T"] {
            assert!(printed(bad).is_err(), "{bad}");
        }
    }
}
