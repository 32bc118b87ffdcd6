//! Decodes what a terminal sends into keys.

use alloc::vec::Vec;
use core::mem;

const ESCAPE: u8 = 0x1b;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    Text(char),
    Enter,
    Tab,
    Backspace,
    Delete,
    /// Ctrl-D: on an empty line it ends the input.
    DeleteOrEnd,
    Left,
    Right,
    WordLeft,
    WordRight,
    Home,
    End,
    Up,
    Down,
    EraseWord,
    EraseToStart,
    EraseToEnd,
    ClearScreen,
    Cancel,
}

#[derive(Default)]
enum State {
    #[default]
    Plain,
    /// A carriage return, whose line feed is not a second Enter.
    Return,
    Escape,
    /// The parameter bytes of a control sequence so far.
    Sequence(Vec<u8>),
    /// The first bytes of a UTF-8 character.
    Character(Vec<u8>),
}

/// Unknown sequences and malformed UTF-8 are dropped.
#[derive(Default)]
pub struct Decoder(State);

impl Decoder {
    pub fn push(&mut self, byte: u8) -> Option<Key> {
        match (mem::take(&mut self.0), byte) {
            (State::Return, b'\n') => None,
            (State::Escape, b'[' | b'O') => self.enter(State::Sequence(Vec::new())),
            (State::Escape, b'b') => Some(Key::WordLeft),
            (State::Escape, b'f') => Some(Key::WordRight),
            (State::Sequence(mut parameters), 0x20..=0x3f) => {
                // Longer than any that we know, so the rest need not be kept.
                parameters.truncate(8);
                parameters.push(byte);
                self.enter(State::Sequence(parameters))
            }
            (State::Sequence(parameters), 0x40..=0x7e) => sequence(&parameters, byte),
            (State::Character(bytes), 0x80..=0xbf) => self.character(bytes, byte),
            (_, 0x80..) => self.character(Vec::new(), byte),
            (_, ESCAPE) => self.enter(State::Escape),
            (_, b'\r') => {
                self.0 = State::Return;
                Some(Key::Enter)
            }
            (_, 0x7f) => Some(Key::Backspace),
            (_, ..0x20) => control(byte + b'@'),
            (_, _) => Some(Key::Text(byte.into())),
        }
    }

    fn enter(&mut self, state: State) -> Option<Key> {
        self.0 = state;
        None
    }

    fn character(&mut self, mut bytes: Vec<u8>, byte: u8) -> Option<Key> {
        bytes.push(byte);
        match str::from_utf8(&bytes) {
            Ok(text) => text.chars().find(|c| !c.is_control()).map(Key::Text),
            Err(error) if error.error_len().is_none() => self.enter(State::Character(bytes)),
            Err(_) => None,
        }
    }
}

/// The key for Ctrl and `letter`.
fn control(letter: u8) -> Option<Key> {
    Some(match letter {
        b'A' => Key::Home,
        b'B' => Key::Left,
        b'C' => Key::Cancel,
        b'D' => Key::DeleteOrEnd,
        b'E' => Key::End,
        b'F' => Key::Right,
        b'H' => Key::Backspace,
        b'I' => Key::Tab,
        b'J' => Key::Enter,
        b'K' => Key::EraseToEnd,
        b'L' => Key::ClearScreen,
        b'N' => Key::Down,
        b'P' => Key::Up,
        b'U' => Key::EraseToStart,
        b'W' => Key::EraseWord,
        _ => return None,
    })
}

fn sequence(parameters: &[u8], last: u8) -> Option<Key> {
    Some(match (parameters, last) {
        (b"", b'A') => Key::Up,
        (b"", b'B') => Key::Down,
        (b"", b'C') => Key::Right,
        (b"", b'D') => Key::Left,
        (b"1;3" | b"1;5", b'C') => Key::WordRight,
        (b"1;3" | b"1;5", b'D') => Key::WordLeft,
        (b"", b'H') | (b"1" | b"7", b'~') => Key::Home,
        (b"", b'F') | (b"4" | b"8", b'~') => Key::End,
        (b"3", b'~') => Key::Delete,
        _ => return None,
    })
}
