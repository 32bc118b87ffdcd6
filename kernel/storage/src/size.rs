//! Sizes as people read them.

use core::fmt;

/// A number of bytes, shown to about three figures: `512 B`, `1.5 KiB`, `64 MiB`.
#[derive(Clone, Copy, Debug)]
pub struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).ilog2() / 10;
        let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
        let tenths = ((u128::from(self.0) * 10) >> (power * 10)) as u32;
        match (tenths / 10, tenths % 10) {
            (whole @ ..100, tenth @ 1..) => write!(out, "{whole}.{tenth} {unit}"),
            (whole, _) => write!(out, "{whole} {unit}"),
        }
    }
}
