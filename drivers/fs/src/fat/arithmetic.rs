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
    /// The multiple of `unit`, which is a power of two, at or below it.
    fn round_down(self, unit: Self) -> Self;
    /// The multiple of `unit`, which is a power of two, at or above it.
    fn round_up(self, unit: Self) -> Self;
}

/// A range of bytes, clusters or slots.
pub trait Span<T> {
    /// How many it holds.
    fn length(&self) -> T;
}

/// The range of `length` from `start` on.
#[inline(always)]
pub fn span<T: Arithmetic>(start: T, length: T) -> Range<T> {
    start..start.plus(length)
}

impl<T: Arithmetic> Span<T> for Range<T> {
    #[inline(always)]
    fn length(&self) -> T {
        self.end.minus(self.start)
    }
}

macro_rules! implement {
    ($($integer:ty),+) => {$(
        impl Arithmetic for $integer {
            #[inline(always)]
            fn plus(self, other: Self) -> Self {
                self.saturating_add(other)
            }
            #[inline(always)]
            fn minus(self, other: Self) -> Self {
                self.saturating_sub(other)
            }
            #[inline(always)]
            fn times(self, other: Self) -> Self {
                self.saturating_mul(other)
            }
            #[inline(always)]
            fn round_down(self, unit: Self) -> Self {
                self & unit.wrapping_neg()
            }
            #[inline(always)]
            fn round_up(self, unit: Self) -> Self {
                self.plus(unit.wrapping_sub(1)).round_down(unit)
            }
        }
    )+};
}

implement!(u32, u64, usize);
