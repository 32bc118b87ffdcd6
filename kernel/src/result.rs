//! The result of an appliance, and of the parts of the kernel whose errors are only printed.

use alloc::boxed::Box;

/// What an appliance's `main` returns. `?` turns any error into this one.
pub type Result<T = ()> = core::result::Result<T, Box<dyn core::error::Error>>;
