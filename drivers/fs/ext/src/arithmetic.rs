//! Operations that only a bug in this crate can make fail.
//!
//! A debug build asserts that they succeed. A release build goes on with a result that fails the
//! next range check, since a panic would take the whole guest down. A number that a disk or a caller
//! can push out of range needs a check of its own, or one of the `saturating` methods.

use quod_fs_driver::arithmetic::Arithmetic as Saturating;

/// Arithmetic on numbers that are known to be in range.
pub trait Arithmetic: Copy {
    fn plus(self, other: Self) -> Self;
    fn minus(self, other: Self) -> Self;
    fn times(self, other: Self) -> Self;
    /// The quotient rounded down.
    fn over(self, other: Self) -> Self;
    /// The quotient rounded up.
    fn over_up(self, other: Self) -> Self;
    fn modulo(self, other: Self) -> Self;
    /// The multiple of `unit`, which is a power of two, at or below it.
    fn round_down(self, unit: Self) -> Self;
}

macro_rules! asserted {
    ($($name:ident by $check:ident),+) => {$(
        #[inline]
        #[cfg_attr(debug_assertions, track_caller)]
        fn $name(self, other: Self) -> Self {
            debug_assert!(self.$check(other).is_some(), "{self} {} {other}", stringify!($name));
            Saturating::$name(self, other)
        }
    )+};
}

macro_rules! implement {
    ($($integer:ty),+) => {$(
        impl Arithmetic for $integer {
            asserted!(plus by checked_add, minus by checked_sub, times by checked_mul);
            asserted!(over by checked_div, over_up by checked_div, modulo by checked_rem);
            asserted!(round_down by checked_rem);
        }
    )+};
}

implement!(u16, u32, u64, usize);

/// For a lookup that cannot miss.
pub trait Assured<T> {
    /// What was found.
    fn assured(self) -> T;
}

impl<T: Default> Assured<T> for Option<T> {
    #[inline]
    #[cfg_attr(debug_assertions, track_caller)]
    fn assured(self) -> T {
        debug_assert!(self.is_some(), "out of range");
        self.unwrap_or_default()
    }
}
