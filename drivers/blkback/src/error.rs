//! Why a device cannot be served.

use alloc::boxed::Box;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Xen(#[from] quod_xen::Error),
    /// The server's owner could not open the target.
    #[error("{0}")]
    Target(Box<dyn core::error::Error>),
}
