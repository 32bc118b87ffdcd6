//! Arithmetic that cannot panic, for numbers that come from a disk.

use core::ops::Range;

/// Declares the operations under `$name`, for the unsigned integers.
macro_rules! arithmetic {
    ($(#[$doc:meta])* $name:ident, asserted: $asserted:literal) => {
        $(#[$doc])*
        pub trait $name: Copy {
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

        arithmetic!($name, $asserted, u16, u32, u64, usize);
    };
    ($name:ident, $asserted:literal, $($integer:ty),+) => {$(
        impl $name for $integer {
            operations! {
                $asserted, |a, b|
                plus by checked_add: a.saturating_add(b),
                minus by checked_sub: a.saturating_sub(b),
                times by checked_mul: a.saturating_mul(b),
                over by checked_div: a.checked_div(b).unwrap_or(0),
                over_up by checked_div: a.div_ceil(b.max(1)),
                modulo by checked_rem: a.checked_rem(b).unwrap_or(0),
                round_down by checked_rem: a & b.wrapping_neg(),
                round_up by checked_next_multiple_of: a.saturating_add(b.wrapping_sub(1)) & b.wrapping_neg()
            }
        }
    )+};
}

macro_rules! operations {
    ($asserted:literal, |$a:ident, $b:ident| $($name:ident by $check:ident: $result:expr),+) => {$(
        #[inline]
        #[cfg_attr(debug_assertions, track_caller)]
        fn $name(self, $b: Self) -> Self {
            let $a = self;
            if $asserted {
                debug_assert!($a.$check($b).is_some(), "{} {} {}", $a, stringify!($name), $b);
            }
            $result
        }
    )+};
}

arithmetic! {
    /// Saturating arithmetic under short names. A result that has saturated is too large or too
    /// small for whatever it measures, so it fails the range check that follows instead of wrapping
    /// past it.
    Arithmetic, asserted: false
}

arithmetic! {
    /// [`Arithmetic`] on numbers that are known to be in range, which a debug build asserts. A
    /// number that a disk or a caller can push out of range needs a check of its own.
    Exact, asserted: true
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
