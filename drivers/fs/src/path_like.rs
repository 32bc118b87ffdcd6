//! What a call takes as a path.

use core::ops::Deref;

/// A path, as text or as bytes that need not be UTF-8: a `str`, a `[u8]`, or anything that
/// dereferences to one. Write a byte string literal as `b"/name".as_slice()`.
///
/// `AsRef<[u8]>` would not do for the calls that take this, because programs pass them a
/// `&Cow<str>` or a `&Rc<str>` as they would to any `&str`.
#[diagnostic::on_unimplemented(
    note = "a path is a `str` or a `[u8]`; an array needs `.as_slice()`"
)]
pub trait PathLike {
    /// Its bytes.
    fn path_bytes(&self) -> &[u8];
}

impl PathLike for str {
    fn path_bytes(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl PathLike for [u8] {
    fn path_bytes(&self) -> &[u8] {
        self
    }
}

impl<T: Deref<Target: PathLike>> PathLike for T {
    fn path_bytes(&self) -> &[u8] {
        T::Target::path_bytes(self)
    }
}
