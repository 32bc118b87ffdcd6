//! A line editor with history. It does no I/O: bytes go in, and text for the terminal comes out.

mod keys;
mod screen;

use alloc::{collections::VecDeque, string::String, vec::Vec};
use core::{mem, ops::Range};

use keys::{Decoder, Key};
use screen::Screen;

/// The longest line, in characters.
pub const MAX_LINE: usize = 16 * 1024;
const HISTORY_LINES: usize = 100;
const HISTORY_BYTES: usize = 64 * 1024;

/// What a key asks of the shell.
#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    Line(String),
    /// Enter on a line that lost characters. Running what is left could do the wrong thing.
    TooLong,
    /// Tab, with the text before the cursor.
    Complete(String),
    /// Ctrl-D on an empty line.
    EndOfInput,
}

#[derive(Default)]
pub struct Editor {
    decoder: Decoder,
    screen: Screen,
    output: String,
    line: Vec<char>,
    cursor: usize,
    overflowed: bool,
    /// Newest first.
    history: VecDeque<String>,
    /// How many lines back the user has gone.
    recalled: usize,
    /// The line that was being typed before going back.
    draft: String,
}

impl Editor {
    pub fn push(&mut self, byte: u8) -> Option<Event> {
        let (cursor, end) = (self.cursor, self.line.len());
        match self.decoder.push(byte)? {
            Key::Text(character) => self.insert(character),
            Key::Enter => return Some(self.accept()),
            Key::Tab => return Some(Event::Complete(self.line[..cursor].iter().collect())),
            Key::Cancel => drop(self.take_line("^C\n")),
            Key::Backspace => self.erase(cursor.saturating_sub(1)..cursor),
            Key::DeleteOrEnd if end == 0 => return Some(Event::EndOfInput),
            Key::Delete | Key::DeleteOrEnd => self.erase(cursor..end.min(cursor + 1)),
            Key::EraseWord => self.erase(self.word_start()..cursor),
            Key::EraseToStart => self.erase(0..cursor),
            Key::EraseToEnd => self.erase(cursor..end),
            Key::Left => self.cursor = cursor.saturating_sub(1),
            Key::Right => self.cursor = end.min(cursor + 1),
            Key::WordLeft => self.cursor = self.word_start(),
            Key::WordRight => self.cursor = self.word_end(),
            Key::Home => self.cursor = 0,
            Key::End => self.cursor = end,
            Key::Up if self.recalled < self.history.len() => self.recall(self.recalled + 1),
            Key::Down if self.recalled > 0 => self.recall(self.recalled - 1),
            Key::Up | Key::Down => {}
            Key::ClearScreen => {
                self.output += "\x1b[H\x1b[2J";
                self.screen.forget();
            }
        }
        None
    }

    /// Replaces the `count` characters before the cursor.
    pub fn replace(&mut self, count: usize, text: &str) {
        self.erase(self.cursor - count..self.cursor);
        text.chars().for_each(|character| self.insert(character));
    }

    /// Prints a line under the one being edited, which then carries on below it.
    pub fn interject(&mut self, text: &str) {
        self.output += &self.screen.finish(&self.line);
        self.output.extend(["\n", text, "\n"]);
    }

    /// Draws the prompt and the line as they are now.
    pub fn draw(&mut self) {
        self.output += &self.screen.window(&self.line, self.cursor);
    }

    /// What to send to the terminal.
    pub fn take_output(&mut self) -> String {
        mem::take(&mut self.output)
    }

    fn insert(&mut self, character: char) {
        if self.line.len() == MAX_LINE {
            self.overflowed = true;
        } else {
            self.line.insert(self.cursor, character);
            self.cursor += 1;
        }
    }

    fn erase(&mut self, range: Range<usize>) {
        self.cursor = range.start;
        self.line.drain(range);
        self.overflowed &= !self.line.is_empty();
    }

    fn word_start(&self) -> usize {
        let before = self.line[..self.cursor].iter().rev();
        before
            .skip_while(|&&c| c == ' ')
            .skip_while(|&&c| c != ' ')
            .count()
    }

    fn word_end(&self) -> usize {
        let after = self.line[self.cursor..].iter();
        self.line.len()
            - after
                .skip_while(|&&c| c == ' ')
                .skip_while(|&&c| c != ' ')
                .count()
    }

    fn recall(&mut self, back: usize) {
        // What is left of a line that was too long must not come back as if it were whole.
        if core::mem::take(&mut self.overflowed) {
            self.line.clear();
        }
        if self.recalled == 0 {
            self.draft = self.line.iter().collect();
        }
        let text = back
            .checked_sub(1)
            .map_or(&self.draft, |index| &self.history[index]);
        self.line = text.chars().collect();
        self.cursor = self.line.len();
        self.recalled = back;
    }

    fn take_line(&mut self, ending: &str) -> String {
        self.output += &self.screen.finish(&self.line);
        self.output += ending;
        (self.cursor, self.recalled, self.overflowed) = (0, 0, false);
        self.line.drain(..).collect()
    }

    fn accept(&mut self) -> Event {
        let overflowed = self.overflowed;
        let line = self.take_line("\n");
        if overflowed {
            return Event::TooLong;
        }
        if !line.trim().is_empty() && self.history.front() != Some(&line) {
            self.history.push_front(line.clone());
            self.history.truncate(HISTORY_LINES);
            while self.history.iter().map(String::len).sum::<usize>() > HISTORY_BYTES {
                self.history.pop_back();
            }
        }
        Event::Line(line)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(input: &[u8]) -> Vec<String> {
        let mut editor = Editor::default();
        let events = input.iter().filter_map(|&byte| editor.push(byte));
        let text = |event| match event {
            Event::Line(line) => line,
            other => alloc::format!("{other:?}"),
        };
        events.map(text).collect()
    }

    /// What each piece of input draws.
    fn drawn(pieces: &[&str]) -> Vec<String> {
        let mut editor = Editor::default();
        let draw = |piece: &&str| {
            piece.bytes().for_each(|byte| drop(editor.push(byte)));
            editor.draw();
            editor.take_output()
        };
        pieces.iter().map(draw).collect()
    }

    #[test]
    fn each_kind_of_newline_is_one_enter() {
        assert_eq!(lines(b"a\rb\nc\r\n\r"), ["a", "b", "c", ""]);
    }

    #[test]
    fn keys_edit_the_line() {
        assert_eq!(lines(b"eco\x1b[Dh\x05 x\x7fy\r"), ["echo y"]);
        assert_eq!(lines(b"xls /\x1b[H\x1b[3~\x1bOFd\r"), ["ls /d"]);
        assert_eq!(lines(b"a bb cc \x17d\r"), ["a bb d"]);
        assert_eq!(lines(b"a bb cc\x1bb\x1b[1;5D\x15\x1bf\x0b\r"), ["bb"]);
        assert_eq!(lines(b"\x7f\x1b[D\x1b[C\x17a\r"), ["a"]);
        assert_eq!(lines("né語\x7f🦀\r".as_bytes()), ["né🦀"]);
    }

    #[test]
    fn unknown_sequences_and_broken_characters_are_dropped() {
        assert_eq!(lines(b"a\x1b[15;2~b\xe8\xaac\xff\xc2\x9b\x1b\r"), ["abc"]);
    }

    #[test]
    fn ctrl_c_abandons_the_line() {
        assert_eq!(lines(b"rm /d/a\x03ls\r\x1b[A\x1b[A\r"), ["ls", "ls"]);
    }

    #[test]
    fn history_skips_repeats_and_keeps_the_draft() {
        let input = b"a\rb\rb\r\x1b[A\x1b[A\rc\x10\x10\x0e\x0e\x0e\r";
        assert_eq!(lines(input), ["a", "b", "b", "a", "c"]);
    }

    #[test]
    fn an_overlong_line_does_not_run() {
        let mut input = alloc::vec![b'a'; MAX_LINE + 1];
        input.extend(b"\rb\r");
        assert_eq!(lines(&input), ["TooLong", "b"]);
        input.extend([b'a'; MAX_LINE + 1].iter().chain(b"\x1b[A\r"));
        assert_eq!(lines(&input), ["TooLong", "b", "b"]);
    }

    #[test]
    fn plain_typing_needs_no_escape_sequence() {
        let output = drawn(&["", "l", "s", "\r"]);
        assert_eq!(output, ["quod> ", "l", "s", "\nquod> "]);
    }

    #[test]
    fn a_long_line_scrolls_and_is_shown_whole_at_enter() {
        let line = "0123456789".repeat(10);
        let output = drawn(&[&line, "\r"]);
        assert_eq!(output[0], alloc::format!("quod> {}", &line[27..]));
        assert_eq!(output[1], alloc::format!("\rquod> {line}\x1b[K\nquod> "));
    }
}
