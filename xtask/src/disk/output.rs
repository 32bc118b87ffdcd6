//! Standard output.

use std::iter::{once, repeat};

use anyhow::{Context, Result, ensure};
use quod_shell::text::escape;
use rustix::io::Errno;
use serde_json::Value;

use super::interrupt;

/// How many bytes of lines are gathered for one write.
const BATCH: usize = 64 << 10;
/// What the line editor needs besides text: going back to the start of the line, erasing the rest
/// of it, and clearing the screen.
const EDITING: [&str; 3] = ["\r", "\x1b[K", "\x1b[H\x1b[2J"];

/// Writes `bytes`, and says whether anybody still reads them.
pub(super) fn write(mut bytes: &[u8]) -> Result<bool> {
    while !bytes.is_empty() {
        ensure!(!interrupt::is_pending(), "interrupted");
        match rustix::io::write(rustix::stdio::stdout(), bytes) {
            Err(Errno::PIPE) => return Ok(false),
            Err(Errno::INTR) => {}
            written => bytes = &bytes[written.context("cannot write to standard output")?..],
        }
    }
    Ok(true)
}

/// Writes `pieces` in batches. Escaping can make a listing many times longer, so it is never held
/// whole.
fn write_each(pieces: impl Iterator<Item = String>) -> Result<()> {
    let mut batch = String::new();
    for piece in pieces {
        batch += &piece;
        if batch.len() >= BATCH && !write(std::mem::take(&mut batch).as_bytes())? {
            return Ok(());
        }
    }
    write(batch.as_bytes()).map(drop)
}

/// Writes each of `lines`, with whatever could steer a terminal or forge a line spelled out.
pub(super) fn lines(lines: impl IntoIterator<Item = impl AsRef<str>>) -> Result<()> {
    write_each(lines.into_iter().map(|line| escape(line.as_ref()) + "\n"))
}

/// Writes `value` as one line.
pub(super) fn json(value: &Value) -> Result<()> {
    write((ascii_json(value) + "\n").as_bytes()).map(drop)
}

/// Writes an array of `values` as one line.
pub(super) fn json_array(values: impl Iterator<Item = Value>) -> Result<()> {
    let separators = once("").chain(repeat(","));
    let items = separators
        .zip(values)
        .map(|(comma, value)| [comma, &ascii_json(&value)].concat());
    write_each(once("[".into()).chain(items).chain(once("]\n".into())))
}

/// JSON lets some characters stand that steer a terminal, so all but ASCII is escaped.
fn ascii_json(value: &Value) -> String {
    let mut text = String::new();
    for character in value.to_string().chars() {
        match character {
            ' '..='~' => text.push(character),
            _ => {
                for unit in character.encode_utf16(&mut [0; 2]) {
                    text += &format!("\\u{unit:04x}");
                }
            }
        }
    }
    text
}

/// `text` with all that could steer a terminal spelled out. Line ends and tabs are kept, and so is
/// what the line editor needs if the user `is_typing`.
pub(super) fn tame(mut text: &str, is_typing: bool) -> String {
    let editing = if is_typing { &EDITING[..] } else { &[] };
    let mut tamed = String::new();
    while let Some(control) = text.find(['\n', '\t', '\r', '\x1b']) {
        let (before, rest) = text.split_at(control);
        let mut allowed = ["\n", "\t", "\r\n"].iter().chain(editing);
        let allowed = allowed.find(|&allowed| rest.starts_with(allowed));
        tamed += &escape(before);
        match allowed {
            // The terminal is raw, and would not return to the start of the line by itself.
            Some(&"\n") if is_typing => tamed += "\r\n",
            Some(allowed) => tamed += allowed,
            None => tamed += &escape(&rest[..1]),
        }
        text = &rest[allowed.map_or(1, |allowed| allowed.len())..];
    }
    tamed + &escape(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_line_editor_may_steer_the_terminal() {
        let text = "a\tb\r\n\rquod> é\x1b[K\x1b]0;x\x07\u{9b}\n\x1b";
        let rest = "\\x1b]0;x\\x07\\u{9b}";
        assert_eq!(
            tame(text, false),
            format!("a\tb\r\n\\rquod> é\\x1b[K{rest}\n\\x1b")
        );
        assert_eq!(
            tame(text, true),
            format!("a\tb\r\n\rquod> é\x1b[K{rest}\r\n\\x1b")
        );
    }
}
