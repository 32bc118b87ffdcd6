//! Draws the line being edited.

use alloc::{format, string::String};

pub const PROMPT: &str = "quod> ";

/// A Xen console does not tell its width, and the cursor cannot be moved across a wrapped line
/// without it. So a long line scrolls sideways within what fits on any terminal.
const COLUMNS: usize = 79 - PROMPT.len();

/// What the terminal shows, so that plain typing is echoed with no escape sequence.
#[derive(Default)]
pub struct Screen {
    /// The text before and after the cursor; `None` until the prompt is drawn.
    shown: Option<(String, String)>,
}

impl Screen {
    /// The output that shows the part of `line` around `cursor`.
    pub fn window(&mut self, line: &[char], cursor: usize) -> String {
        let (before, after) = line.split_at(cursor);
        let mut room = COLUMNS;
        let start = before.len() - fitting(before.iter().rev(), &mut room);
        let end = fitting(after.iter(), &mut room);
        self.show(&before[start..], &after[..end])
    }

    /// The output that leaves the whole of `line` in the scrollback.
    pub fn finish(&mut self, line: &[char]) -> String {
        let output = self.show(line, &[]);
        self.forget();
        output
    }

    /// Something else was printed, and the cursor is at the start of an empty line.
    pub fn forget(&mut self) {
        self.shown = None;
    }

    fn show(&mut self, before: &[char], after: &[char]) -> String {
        let (before, after) = (String::from_iter(before), String::from_iter(after));
        let output = match &self.shown {
            None if after.is_empty() => format!("{PROMPT}{before}"),
            Some((old, tail)) if tail.is_empty() && after.is_empty() && before.starts_with(old) => {
                before[old.len()..].into()
            }
            _ if after.is_empty() => format!("\r{PROMPT}{before}\x1b[K"),
            // Writing the start again places the cursor whatever the characters' widths.
            _ => format!("\r{PROMPT}{before}{after}\x1b[K\r{PROMPT}{before}"),
        };
        self.shown = Some((before, after));
        output
    }
}

/// How many of `characters` fit in `room`, taking any that may be wide as wide.
fn fitting<'a>(characters: impl Iterator<Item = &'a char>, room: &mut usize) -> usize {
    let width = |&c| if c < '\u{1100}' { 1 } else { 2 };
    let fits = |width: &usize| room.checked_sub(*width).map(|left| *room = left).is_some();
    characters.map(width).take_while(fits).count()
}
