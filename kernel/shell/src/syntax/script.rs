//! Decodes a script however an editor saved it.

use alloc::string::String;

use super::{
    error::{MAX_SCRIPT_BYTES, Result, SyntaxError},
    words::Statements,
};

/// The script's text, with `\n` ending its lines.
///
/// A legacy code page cannot be told from another, and a wrong guess would misspell file names, so
/// such bytes are refused before anything runs, except in comments.
pub fn decode_script(bytes: &[u8]) -> Result<String> {
    if bytes.len() > MAX_SCRIPT_BYTES {
        return Err(SyntaxError::ScriptTooLong(bytes.len()));
    }
    let mut text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => lines(utf32(bytes, u32::from_le_bytes)),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=255, ..] => lines(utf32(bytes, u32::from_be_bytes)),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => lines(utf16(bytes, u16::from_le_bytes)),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => lines(utf16(bytes, u16::from_be_bytes)),
        _ => lines(utf8(bytes)),
    };
    // Padding, and the end-of-file mark of DOS.
    text.truncate(text.trim_end_matches(['\0', '\u{1a}']).len());

    for (index, line) in text.lines().enumerate() {
        let mut words = Statements::new(line).flatten().flatten();
        if line.contains('\0') || words.any(|word| word.text.contains(char::REPLACEMENT_CHARACTER))
        {
            return Err(SyntaxError::ScriptEncoding(index + 1));
        }
    }
    Ok(text)
}

fn utf8(bytes: &[u8]) -> impl Iterator<Item = Option<char>> {
    bytes.utf8_chunks().flat_map(|chunk| {
        let invalid = chunk.invalid().first().map(|_| None);
        chunk.valid().chars().map(Some).chain(invalid)
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> impl Iterator<Item = Option<char>> {
    let (units, cut) = bytes.as_chunks();
    let characters = char::decode_utf16(units.iter().copied().map(unit));
    characters
        .map(|unit| unit.ok())
        .chain(cut.first().map(|_| None))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> impl Iterator<Item = Option<char>> {
    let (units, cut) = bytes.as_chunks();
    let characters = units.iter().copied().map(unit).map(char::from_u32);
    characters.chain(cut.first().map(|_| None))
}

/// Collects characters, turning CRLF and CR into LF and marking what could not be decoded.
fn lines(characters: impl Iterator<Item = Option<char>>) -> String {
    let mut text = String::new();
    let mut previous = None;
    for character in characters {
        match character {
            Some('\n') if previous == Some('\r') => {}
            Some('\r') => text.push('\n'),
            other => text.push(other.unwrap_or(char::REPLACEMENT_CHARACTER)),
        }
        previous = character;
    }
    text
}

#[cfg(test)]
mod tests {
    use alloc::{format, vec, vec::Vec};

    use super::*;
    use crate::syntax::words::split;

    const SCRIPT: &str = "# a note\n\nwrite /d/é 🦀\necho done";

    fn commands(bytes: &[u8]) -> Vec<Vec<String>> {
        let text = decode_script(bytes).unwrap();
        text.lines().flat_map(|line| split(line).unwrap()).collect()
    }

    #[test]
    fn every_encoding_and_line_ending_gives_the_same_commands() {
        let expected = [vec!["write", "/d/é", "🦀"], vec!["echo", "done"]];
        for mark in ["", "\u{feff}"] {
            for (newline, end) in [("\n", ""), ("\r\n", "\r\n\u{1a}"), ("\r", "\0\0")] {
                let text = format!("{mark}{}{end}", SCRIPT.replace('\n', newline));
                let wide = || text.chars().map(u32::from);
                let encodings: [Vec<u8>; 5] = [
                    text.bytes().collect(),
                    text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                    text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                    wide().flat_map(u32::to_le_bytes).collect(),
                    wide().flat_map(u32::to_be_bytes).collect(),
                ];
                for bytes in encodings {
                    assert_eq!(commands(&bytes), expected, "{bytes:x?}");
                }
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_by_line_except_in_comments() {
        assert_eq!(commands(b"# caf\xe9\necho a # \xe9"), [["echo", "a"]]);
        let refused = decode_script(b"echo\r\nmkdir /d/caf\xe9");
        assert!(matches!(refused, Err(SyntaxError::ScriptEncoding(2))));
    }

    #[test]
    fn binary_cut_and_oversized_scripts_are_refused() {
        for bytes in [&b"\x7fELF\x02\x01\0\0x"[..], b"\xff\xfel\0s"] {
            let refused = decode_script(bytes);
            assert!(matches!(refused, Err(SyntaxError::ScriptEncoding(1))));
        }
        let refused = decode_script(&vec![b'\n'; MAX_SCRIPT_BYTES + 1]);
        assert!(matches!(refused, Err(SyntaxError::ScriptTooLong(_))));
    }
}
