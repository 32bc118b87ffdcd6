//! `quod backtrace`: turns the addresses that a crashed guest printed into functions and lines.
//!
//! The kernel prints one line, `backtrace of kernel CHECKSUM: ADDRESS...`, innermost call first.

mod symbols;

use std::io::{Read, stdin};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{fs, iter};

use anyhow::{Context, Result, bail, ensure};

pub use self::symbols::{Backtrace, Symbols};
use crate::build;
use crate::project::Project;

const MARK: &str = "backtrace of kernel ";

/// The arguments of `quod backtrace`.
#[derive(clap::Args)]
pub struct Args {
    /// The guest's console, as xl or xenconsoled recorded it [default: standard input]
    log: Option<PathBuf>,
    /// The kernel that crashed, or its .debug file [default: whichever one in target/quod fits]
    #[arg(long, value_name = "FILE")]
    kernel: Option<PathBuf>,
}

/// Explains every backtrace in the log.
pub fn main(args: Args) -> Result<ExitCode> {
    let mut log = Vec::new();
    match args.log.as_deref().filter(|path| *path != Path::new("-")) {
        Some(path) => log = fs::read(path).with_context(|| path.display().to_string())?,
        None => _ = stdin().read_to_end(&mut log)?,
    }
    let backtraces = find(&String::from_utf8_lossy(&log));
    ensure!(!backtraces.is_empty(), "no line has the words {MARK:?}");
    let mut status = ExitCode::SUCCESS;
    // A log that spans several boots may hold crashes of kernels that are long gone.
    for backtrace in &backtraces {
        let symbols = match &args.kernel {
            Some(kernel) => Symbols::read(&build::symbols_of(kernel)),
            None => search(backtrace),
        };
        match symbols.and_then(|symbols| symbols.explain(backtrace)) {
            Ok(frames) => print!("{MARK}{:08x}:\n{frames}", backtrace.checksum),
            Err(error) => {
                eprintln!("error: {error:#}");
                status = ExitCode::FAILURE;
            }
        }
    }
    Ok(status)
}

/// The backtraces on a console. Lines may start with a time, as xenconsoled can add.
pub fn find(console: &str) -> Vec<Backtrace> {
    let parse = |line: &str| {
        let (checksum, addresses) = line.split_once(MARK)?.1.split_once(':')?;
        let address = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
        Some(Backtrace {
            checksum: u32::from_str_radix(checksum, 16).ok()?,
            addresses: addresses.split_whitespace().map_while(address).collect(),
        })
    };
    console.lines().filter_map(parse).collect()
}

/// The symbols that fit, from this folder, as in a bundle, or else from the project's kernels.
fn search(backtrace: &Backtrace) -> Result<Symbols> {
    let project = Project::around().ok().flatten();
    let output = project.map_or_else(Project::stock, Ok)?.output();
    let folders = iter::once(Path::new(".")).chain([&*output]);
    let entries = folders.filter_map(|folder| fs::read_dir(folder).ok());
    let files = entries.flatten().flatten().map(|entry| entry.path());
    for file in files.filter(|file| file.is_file() && *file == build::symbols_of(file)) {
        match Symbols::read(&file) {
            Ok(symbols) if symbols.checksum() == backtrace.checksum => return Ok(symbols),
            _ => {}
        }
    }
    bail!(
        "neither this folder nor {} has the symbols of kernel {:08x}; --kernel names them",
        output.display(),
        backtrace.checksum
    )
}

/// Prints the functions and lines of the last backtrace in `console`, if it has one.
pub fn explain_last(console: &str, symbols: &Path) {
    if let Some(backtrace) = find(console).pop() {
        match Symbols::read(symbols).and_then(|symbols| symbols.explain(&backtrace)) {
            Ok(frames) => eprint!("{frames}"),
            Err(error) => eprintln!("The backtrace stays as it is: {error:#}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backtraces_are_found_among_times_and_other_text() {
        let log = "backtrace of kernel panics: no\n\
                   [2026-01-02 03:04:05] backtrace of kernel 00c0ffee: 0x10 0x2f ...\r\n";
        let [found] = &find(log)[..] else {
            panic!("expected one backtrace")
        };
        assert_eq!(found.checksum, 0x00c0_ffee);
        assert_eq!(found.addresses, [0x10, 0x2f]);
    }
}
