//! Running the drivers' futures from blocking code.

use std::fmt::Display;

use anyhow::{Result, anyhow};
use quod_block::runtime::Runtime;

/// Runs `work`, and then ends the runtime's tasks, which would keep the files open and locked.
pub(crate) fn wait<T, E: Display>(
    runtime: &Runtime,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T> {
    let result = runtime.run(work);
    runtime.cancel_all();
    result.map_err(text)
}

/// The drivers' errors cannot leave their thread, so only their text is kept.
pub(super) fn text(error: impl Display) -> anyhow::Error {
    anyhow!("{error:#}")
}
