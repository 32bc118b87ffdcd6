//! What a copy of a tree is asked to do.

use alloc::boxed::Box;
use core::fmt;
use core::ops::ControlFlow;

use super::member::Member;
use super::report::Progress;

type Filter<'a> = Box<dyn FnMut(&Member) -> bool + 'a>;
type Observer<'a> = Box<dyn FnMut(&Progress<'_>) -> ControlFlow<()> + 'a>;

/// How to copy or restore a tree. The default copies all of it and keeps everything, as `cp -a` does.
pub struct TreeOptions<'a> {
    pub(super) preserve: bool,
    pub(super) only_changed: bool,
    pub(super) delete: bool,
    pub(super) replace_kinds: bool,
    pub(super) filter: Option<Filter<'a>>,
    pub(super) progress: Option<Observer<'a>>,
}

impl Default for TreeOptions<'_> {
    fn default() -> Self {
        Self::new()
    }
}

impl<'a> TreeOptions<'a> {
    /// The default options.
    pub fn new() -> Self {
        Self {
            preserve: true,
            only_changed: false,
            delete: false,
            replace_kinds: true,
            filter: None,
            progress: None,
        }
    }

    /// Whether to keep owners, times, extended attributes, hard links and whole modes. Without
    /// them it is `cp -r`, which keeps symbolic links, special files, holes, and modes less 07022.
    #[must_use]
    pub fn preserve(mut self, preserve: bool) -> Self {
        self.preserve = preserve;
        self
    }

    /// Whether to take a file in the target for up to date if it has its original's length and
    /// modification time, as `rsync` does. Its owner, mode and attributes are still corrected.
    #[must_use]
    pub fn only_changed(mut self, only_changed: bool) -> Self {
        self.only_changed = only_changed;
        self
    }

    /// Whether a copy removes from each directory, once it has filled it, what the source lacks. It
    /// spares what the filter refuses, and `lost+found` at the top. When the members come from an
    /// archive or from the caller, this only lets a file replace a directory that is not empty.
    #[must_use]
    pub fn delete(mut self, delete: bool) -> Self {
        self.delete = delete;
        self
    }

    /// Whether a directory may replace something else, and something else an empty directory,
    /// which is the default. Otherwise either is an error.
    #[must_use]
    pub fn replace_kinds(mut self, replace: bool) -> Self {
        self.replace_kinds = replace;
        self
    }

    /// Takes only the members that `wanted` accepts. A directory that it refuses is left out with
    /// all that it holds. It is not asked about the top.
    #[must_use]
    pub fn filter(mut self, wanted: impl FnMut(&Member) -> bool + 'a) -> Self {
        self.filter = Some(Box::new(wanted));
        self
    }

    /// Calls `observer` for each entry and every few MiB. If it breaks, the work ends with
    /// [`Error::Cancelled`](crate::Error::Cancelled).
    #[must_use]
    pub fn progress(mut self, observer: impl FnMut(&Progress<'_>) -> ControlFlow<()> + 'a) -> Self {
        self.progress = Some(Box::new(observer));
        self
    }
}

impl fmt::Debug for TreeOptions<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TreeOptions").finish_non_exhaustive()
    }
}

pub use self::released::*;

#[expect(deprecated)]
mod released {
    use super::TreeOptions;

    /// How to copy a tree. The default keeps everything, as `cp -a` does.
    #[deprecated(note = "use `TreeOptions`")]
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct CopyOptions {
        preserve: bool,
    }

    impl Default for CopyOptions {
        fn default() -> Self {
            Self::new()
        }
    }

    impl CopyOptions {
        /// The default options.
        pub fn new() -> Self {
            Self { preserve: true }
        }

        /// See [`TreeOptions::preserve`].
        #[must_use]
        pub fn preserve(mut self, preserve: bool) -> Self {
            self.preserve = preserve;
            self
        }
    }

    impl From<CopyOptions> for TreeOptions<'_> {
        fn from(options: CopyOptions) -> Self {
            Self::new().preserve(options.preserve)
        }
    }
}
