//! `quod keep`: keeps the Intel host booted, since booting takes a minute or more.

use std::process::ExitCode;

use anyhow::Result;

/// Serves the host until this process is ended.
pub fn main() -> Result<ExitCode> {
    crate::lab::keep().map(|()| ExitCode::SUCCESS)
}
