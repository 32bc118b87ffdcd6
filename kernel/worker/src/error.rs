//! Why a request failed.

use alloc::{boxed::Box, string::String};

use crate::protocol::FrameError;

pub type Result<T = ()> = core::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The stream has ended, so nobody hears of this.
    #[error("the tool has gone")]
    Gone,
    #[error("the tool broke the protocol: {0}")]
    Frame(#[from] FrameError),
    #[error("the tool broke the protocol: a message came out of turn")]
    OutOfTurn,
    #[error("interrupted")]
    Stopped,
    #[error("the image on {host} needs its backing file {name:?}")]
    NeedsBase { host: String, name: String },
    /// Boxed, since every `?` would otherwise copy more than twice as much.
    #[error(transparent)]
    Storage(Box<quod_storage::Error>),
    #[error(transparent)]
    Disk(#[from] quod_block::Error),
    #[error(transparent)]
    Qed(#[from] quod_qed::Error),
    #[cfg(feature = "create")]
    #[error(transparent)]
    Image(#[from] quod_images::Error),
    /// A failure that is known only by its text.
    #[error("{0}")]
    Other(String),
}

impl From<quod_storage::Error> for Error {
    fn from(error: quod_storage::Error) -> Self {
        Self::Storage(Box::new(error))
    }
}

/// Says which path a filesystem's error is about.
pub trait At<T> {
    fn at(self, path: &[u8]) -> Result<T>;
}

impl<T> At<T> for quod_fs::Result<T> {
    fn at(self, path: &[u8]) -> Result<T> {
        let name = || quod_storage::path::display(path);
        self.map_err(|error| quod_storage::Error::File(name(), error).into())
    }
}
