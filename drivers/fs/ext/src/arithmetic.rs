//! Operations that only a bug in this crate can make fail.
//!
//! A debug build asserts that they succeed. A release build goes on with a result that fails the
//! next range check, since a panic would take the whole guest down. A number that a disk or a caller
//! can push out of range needs a check of its own, or one of the `saturating` methods.

pub use quod_fs_driver::arithmetic::Exact;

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
