//! Commands that show what a file or a device holds.

use alloc::{format, string::String, vec::Vec};
use core::ops::Range;

use sha2::{Digest, Sha256};

use super::stream::Endpoint;
use crate::{
    error::{Result, Usage},
    names::Name,
    progress::Progress,
    shell::Shell,
    syntax::Arguments,
    text::ContentEscaper,
};

/// What is printed at once. A console is slow, and Ctrl-C is seen only between pieces.
const PIECE: usize = 4096;
const ROW: usize = 16;

pub async fn cat(shell: &Shell, arguments: Arguments) -> Result {
    for path in shell.paths(&arguments.words("PATH")?).await? {
        let file = Endpoint::source(shell, Name::Path(path)).await?;
        let mut escaper = ContentEscaper::default();
        let mut print = |piece: &[u8]| {
            shell.terminal.write(&escaper.push(piece));
            Ok(())
        };
        file.read_all(shell, 0..file.size().await?, PIECE, &mut print)
            .await?;
        shell.terminal.write(&escaper.finish());
        shell.terminal.start_line();
    }
    Ok(())
}

pub async fn sha256(shell: &Shell, arguments: Arguments) -> Result {
    let (names, part) = names_and_part(shell, arguments).await?;
    for name in names {
        let (source, range) = open(shell, name, part).await?;
        let mut hasher = Sha256::new();
        let progress = Progress::new(shell, range.end - range.start);
        let mut hash = |piece: &[u8]| {
            hasher.update(piece);
            progress.advance(piece.len() as u64)
        };
        source.read_all(shell, range, 64 * 1024, &mut hash).await?;
        drop(progress);
        let digest = String::from_iter(hasher.finalize().iter().map(|byte| format!("{byte:02x}")));
        shell.print(format_args!("{digest}  {}", source.name()));
    }
    Ok(())
}

pub async fn hexdump(shell: &Shell, mut arguments: Arguments) -> Result {
    // People who know the Unix command ask for this layout by name.
    arguments.flag("-C");
    let (names, part) = names_and_part(shell, arguments).await?;
    for name in names {
        let (source, range) = open(shell, name, part).await?;
        let (mut offset, mut previous, mut is_repeating) = (range.start, Vec::new(), false);
        let mut print = |piece: &[u8]| {
            for row in piece.chunks(ROW) {
                if row != previous {
                    shell.print(format_args!("{offset:08x}  {}", hex_row(row)));
                    (previous, is_repeating) = (row.into(), false);
                } else if !core::mem::replace(&mut is_repeating, true) {
                    shell.print(format_args!("*"));
                }
                offset += row.len() as u64;
            }
            Ok(())
        };
        source.read_all(shell, range, PIECE, &mut print).await?;
        shell.print(format_args!("{offset:08x}"));
    }
    Ok(())
}

fn hex_row(row: &[u8]) -> String {
    let (mut hex, mut text) = (String::new(), String::new());
    for (column, &byte) in row.iter().enumerate() {
        hex += &format!("{byte:02x} {}", if column == 7 { " " } else { "" });
        text.push(if (b' '..=b'~').contains(&byte) {
            byte.into()
        } else {
            '.'
        });
    }
    format!("{hex:50}|{text}|")
}

/// Reads `PATH-or-DEV [OFFSET LENGTH]`.
async fn names_and_part(
    shell: &Shell,
    mut arguments: Arguments,
) -> Result<(Vec<Name>, Option<(u64, u64)>)> {
    let word = arguments
        .optional_word()?
        .ok_or(Usage::Missing("PATH-or-DEV"))?;
    let mut part = None;
    if !arguments.is_empty() {
        part = Some((arguments.size("OFFSET")?, arguments.size("LENGTH")?));
    }
    arguments.finish()?;
    Ok((shell.names(&[word]).await?, part))
}

async fn open(
    shell: &Shell,
    name: Name,
    part: Option<(u64, u64)>,
) -> Result<(Endpoint, Range<u64>)> {
    let source = Endpoint::source(shell, name).await?;
    let range = match part {
        Some((offset, length)) => source.range(offset, length).await?,
        None => 0..source.size().await?,
    };
    Ok((source, range))
}
