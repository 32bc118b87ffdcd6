//! Arithmetic that cannot panic, for numbers that come from a disk.

use core::ops::Range;

/// Saturating arithmetic under short names. A result that has saturated is too large or too small
/// for whatever it measures, so it fails the range check that follows instead of wrapping past it.
pub trait Arithmetic: Copy {
    /// The sum.
    fn plus(self, other: Self) -> Self;
    /// The difference, or zero.
    fn minus(self, other: Self) -> Self;
    /// The product.
    fn times(self, other: Self) -> Self;
    /// The quotient rounded down, or zero if `other` is zero.
    fn over(self, other: Self) -> Self;
    /// The quotient rounded up.
    fn over_up(self, other: Self) -> Self;
    /// The remainder, or zero if `other` is zero.
    fn modulo(self, other: Self) -> Self;
    /// The multiple of `unit`, which is a power of two, at or below it.
    fn round_down(self, unit: Self) -> Self;
    /// The multiple of `unit`, which is a power of two, at or above it.
    fn round_up(self, unit: Self) -> Self;
}

/// A range of bytes, blocks or slots.
pub trait Span<T> {
    /// How many it holds.
    fn length(&self) -> T;
}

impl<T: Arithmetic> Span<T> for Range<T> {
    #[inline]
    fn length(&self) -> T {
        self.end.minus(self.start)
    }
}

/// The range of `length` from `start` on.
#[inline]
pub fn span<T: Arithmetic>(start: T, length: T) -> Range<T> {
    start..start.plus(length)
}

/// The little-endian number in up to eight `bytes`.
pub fn number(bytes: &[u8]) -> u64 {
    let digits = bytes.iter().rev();
    digits.fold(0, |number, &byte| number << 8 | u64::from(byte))
}

macro_rules! implement {
    ($($integer:ty),+) => {$(
        impl Arithmetic for $integer {
            #[inline]
            fn plus(self, other: Self) -> Self {
                self.saturating_add(other)
            }
            #[inline]
            fn minus(self, other: Self) -> Self {
                self.saturating_sub(other)
            }
            #[inline]
            fn times(self, other: Self) -> Self {
                self.saturating_mul(other)
            }
            #[inline]
            fn over(self, other: Self) -> Self {
                self.checked_div(other).unwrap_or(0)
            }
            #[inline]
            fn over_up(self, other: Self) -> Self {
                self.div_ceil(other.max(1))
            }
            #[inline]
            fn modulo(self, other: Self) -> Self {
                self.checked_rem(other).unwrap_or(0)
            }
            #[inline]
            fn round_down(self, unit: Self) -> Self {
                self & unit.wrapping_neg()
            }
            #[inline]
            fn round_up(self, unit: Self) -> Self {
                self.plus(unit.wrapping_sub(1)).round_down(unit)
            }
        }
    )+};
}

implement!(u16, u32, u64, usize);
