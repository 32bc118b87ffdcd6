//! The choice of where an image is parsed.

use anyhow::Result;

use super::guest;
use super::lock::Access;
use super::opened::{Image, Opened};

/// Where the worker runs.
#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Host {
    /// A child process that can open no file
    #[default]
    Sandbox,
    /// A guest of this machine's Xen. It implies --untrusted
    Xl,
}

impl Host {
    /// Starts a worker there, which can read `image`.
    pub fn read(self, image: &Image) -> Result<Opened> {
        match self {
            Self::Sandbox => image.read(),
            Self::Xl => guest::open(image, Access::Read),
        }
    }
}
