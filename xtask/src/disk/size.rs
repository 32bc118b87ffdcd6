//! Sizes as people type and read them.

use std::fmt;
use std::str::FromStr;

use quod_shell::syntax::{SIZE_FORMS, parse_size};

const UNITS: [&str; 7] = ["bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// A number of bytes. It parses as in the guest's shell: `4096`, `0x1000`, `4k`, `1.5G`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bytes = parse_size(text).map(Self);
        bytes.ok_or_else(|| format!("expected {SIZE_FORMS}"))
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
        assert_eq!(printed("1.5G").unwrap(), "1.5 GiB");
        assert_eq!(printed("4MiB").unwrap(), "4 MiB");
        for bad in ["", "4ib", "G", "-1", "99999999T"] {
            assert!(printed(bad).is_err(), "{bad}");
        }
    }
}
