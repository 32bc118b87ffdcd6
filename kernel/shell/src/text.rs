//! Text that is safe and pleasant to print.

use alloc::{format, string::String, vec::Vec};
use core::{fmt, time::Duration};

use quod_fs::{FileType, Metadata, Special};
pub use quod_storage::Size;

/// Escapes every character of `text` that could control a terminal or fake a line of output.
pub fn escape(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    text.chars().for_each(|c| push_escaped(&mut safe, c));
    safe
}

fn push_escaped(safe: &mut String, character: char) {
    match character {
        '\n' | '\r' | '\t' => safe.extend(character.escape_default()),
        '\0'..='\x1f' | '\x7f' => *safe += &format!("\\x{:02x}", u32::from(character)),
        // The C1 controls, line separators, and the marks that reverse the text after them.
        '\u{80}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
            safe.extend(character.escape_unicode());
        }
        _ => safe.push(character),
    }
}

/// Escapes a file piece by piece. Line ends and tabs pass; bytes that are not UTF-8 do not.
#[derive(Default)]
pub(crate) struct ContentEscaper {
    /// What may be the start of a character or a line end that the next piece completes.
    held: Vec<u8>,
}

impl ContentEscaper {
    pub fn push(&mut self, piece: &[u8]) -> String {
        let bytes = [&core::mem::take(&mut self.held), piece].concat();
        let mut safe = String::new();
        for chunk in bytes.utf8_chunks() {
            safe += &self.finish();
            let mut characters = chunk.valid().chars().peekable();
            while let Some(character) = characters.next() {
                match character {
                    '\n' | '\t' => safe.push(character),
                    // A carriage return passes only before a newline. Alone, it would let a file
                    // overwrite the line that it has just printed.
                    '\r' if characters.peek() == Some(&'\n') => safe.push(character),
                    '\r' if characters.peek().is_none() => self.held.push(b'\r'),
                    _ => push_escaped(&mut safe, character),
                }
            }
            self.held.extend(chunk.invalid());
        }
        safe
    }

    pub fn finish(&mut self) -> String {
        let spelled = self.held.drain(..).flat_map(u8::escape_ascii);
        spelled.map(char::from).collect()
    }
}

/// The letter by which `ls -l` shows an entry's type, and the type's name.
pub(crate) fn type_of(metadata: &Metadata) -> (char, &'static str) {
    match (metadata.file_type, metadata.special) {
        (FileType::File, _) => ('-', "file"),
        (FileType::Directory, _) => ('d', "directory"),
        (FileType::Symlink, _) => ('l', "symbolic link"),
        (_, Some(Special::CharDevice { .. })) => ('c', "character device"),
        (_, Some(Special::BlockDevice { .. })) => ('b', "block device"),
        (_, Some(Special::Fifo)) => ('p', "pipe"),
        (_, Some(Special::Socket)) => ('s', "socket"),
        _ => ('?', "unknown"),
    }
}

/// An entry's type and mode, as in `drwxr-xr-x`.
#[derive(Clone, Copy, Debug)]
pub struct Permissions<'a>(pub &'a Metadata);

impl fmt::Display for Permissions<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", type_of(self.0).0)?;
        let mode = usize::from(self.0.mode);
        // Set-user-id, set-group-id and sticky each share the place of one class's execute bit.
        for (class, last) in [(2, b"-xSs"), (1, b"-xSs"), (0, b"-xTt")] {
            let (bits, extra) = (mode >> (3 * class), mode >> (9 + class) & 1);
            let read_write = ["--", "-w", "r-", "rw"][bits >> 1 & 3];
            write!(
                out,
                "{read_write}{}",
                char::from(last[extra << 1 | bits & 1])
            )?;
        }
        Ok(())
    }
}

/// What `ls -l` prints before a name: permissions, links, owner, group, size and date.
#[derive(Clone, Copy, Debug)]
pub struct LongListing<'a>(pub &'a Metadata);

impl fmt::Display for LongListing<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Metadata {
            links,
            uid,
            gid,
            modified,
            ..
        } = self.0;
        let size = match self.0.special {
            Some(Special::CharDevice { major, minor } | Special::BlockDevice { major, minor }) => {
                format!("{major}, {minor}")
            }
            _ => format!("{}", self.0.len),
        };
        let permissions = Permissions(self.0);
        write!(
            out,
            "{permissions} {links:3} {uid:5} {gid:5} {size:>11} {modified}"
        )
    }
}

/// A quotient with three decimals, and zero if there is nothing to divide by. Printing floats
/// instead would add tens of kilobytes to the kernel.
pub(crate) struct Ratio(pub u128, pub u128);

impl Ratio {
    pub fn per_second(amount: u64, span: Duration) -> Self {
        Self(u128::from(amount) * 1_000_000_000, span.as_nanos())
    }

    pub fn seconds(span: Duration) -> Self {
        Self(span.as_nanos(), 1_000_000_000)
    }
}

impl fmt::Display for Ratio {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let thousandths = (self.0 * 1000 + self.1 / 2)
            .checked_div(self.1)
            .unwrap_or(0);
        write!(out, "{}.{:03}", thousandths / 1000, thousandths % 1000)
    }
}

/// Lines up rows in columns. Those whose index is in `numeric` are flush right.
pub(crate) fn table<const N: usize>(rows: &[[String; N]], numeric: &[usize]) -> Vec<String> {
    let width = |column: usize| {
        let widths = rows.iter().map(|row| row[column].chars().count());
        // Padding to more than this only wastes the screen.
        widths.max().unwrap_or(0).min(40)
    };
    let widths: [usize; N] = core::array::from_fn(width);
    let line = |row: &[String; N]| {
        let mut line = String::new();
        for (column, (cell, width)) in row.iter().zip(widths).enumerate() {
            line += &match numeric.contains(&column) {
                true => format!("{cell:>width$}  "),
                false => format!("{cell:width$}  "),
            };
        }
        line.trim_end().into()
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use alloc::string::ToString;

    use super::*;

    #[test]
    fn control_characters_are_spelled_out() {
        let name = "é\x1b[2J\n\u{9b}\u{202e}\x7f";
        assert_eq!(escape(name), r"é\x1b[2J\n\u{9b}\u{202e}\x7f");
    }

    #[test]
    fn contents_are_the_same_wherever_they_are_cut() {
        let bytes = b"a\rb\r\n\xf0\x9f\xa6\x80\n\r\xff\x1b\xe8\xaa";
        for cut in 0..bytes.len() {
            let mut escaper = ContentEscaper::default();
            let text = escaper.push(&bytes[..cut]) + &escaper.push(&bytes[cut..]);
            assert_eq!(
                text + &escaper.finish(),
                "a\\rb\r\n🦀\n\\r\\xff\\x1b\\xe8\\xaa"
            );
        }
    }

    #[test]
    fn sizes_are_readable() {
        let sizes = [0, 1023, 1536, 64 << 20, (200 << 30) + (600 << 20), u64::MAX];
        let shown = ["0 B", "1023 B", "1.5 KiB", "64 MiB", "200 GiB", "15.9 EiB"];
        assert_eq!(sizes.map(|size| Size(size).to_string()), shown);
    }

    #[test]
    fn ratios_round_and_survive_zero() {
        assert_eq!(Ratio(2, 3).to_string(), "0.667");
        assert_eq!(Ratio(2, 0).to_string(), "0.000");
    }
}
