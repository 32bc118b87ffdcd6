//! Passes on what a guest prints, as text that cannot steer a terminal.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use super::system::readable;

/// How much of the console's end is kept, for a backtrace or an error.
const KEPT_BYTES: usize = 8 << 10;
/// More than xenconsoled holds for a guest that has stopped.
const MOST_BACKLOG: usize = 4 << 20;

/// What becomes of a guest's console.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Console {
    /// Only its end is kept, in the [`Outcome`](super::Outcome).
    Hidden,
    /// It goes to standard output, with control characters escaped.
    Stdout,
    /// The same, to standard error.
    Stderr,
    /// It goes to standard output as it is, for somebody who types at the guest's prompt.
    Terminal,
}

/// The byte that tells [`follow`] that the guest has a status, and is printing its last line.
pub const HAS_STATUS: u8 = 1;
/// The byte for a guest that has stopped without one.
pub const HAS_STOPPED: u8 = 0;

/// Shows the console until a byte on `ending` says that the guest is ending, and then shows the
/// rest. Returns the console's end, escaped.
pub fn follow(tty: File, mode: Console, mut ending: UnixStream) -> io::Result<String> {
    let mut follower = Follower {
        tty,
        mode,
        escaper: Escaper::default(),
        kept: Vec::new(),
    };
    while let [true, false] = readable([follower.tty.as_fd(), ending.as_fd()], None)? {
        if follower.pass_on() == 0 {
            break;
        }
    }
    let mut how = [HAS_STOPPED];
    _ = ending.read(&mut how)?;
    // Nothing marks the end of what xenconsoled holds, apart from an orderly guest's last line.
    let mut patience = Duration::from_secs(if how == [HAS_STATUS] { 10 } else { 1 });
    let mut backlog = 0;
    while backlog < MOST_BACKLOG {
        let is_complete = how == [HAS_STATUS] && follower.ends_with_status();
        let began = Instant::now();
        let deadline = if is_complete { began } else { began + patience };
        if readable([follower.tty.as_fd()], Some(deadline))? == [false] {
            break;
        }
        patience = patience.saturating_sub(began.elapsed());
        match follower.pass_on() {
            0 => break,
            count => backlog += count,
        }
    }
    Ok(Escaper::default().escape(&follower.kept))
}

struct Follower {
    tty: File,
    mode: Console,
    escaper: Escaper,
    kept: Vec<u8>,
}

impl Follower {
    /// Shows what there is to read, and says how much that was. 0 means that the domain has gone.
    fn pass_on(&mut self) -> usize {
        let mut buffer = [0; 4096];
        let count = self.tty.read(&mut buffer).unwrap_or(0);
        let bytes = &buffer[..count];
        self.kept.extend(bytes);
        self.kept
            .drain(..self.kept.len().max(KEPT_BYTES) - KEPT_BYTES);
        let show = |to: &mut dyn Write, bytes: &[u8]| to.write_all(bytes).and_then(|()| to.flush());
        // A reader that has had enough, such as `head`, is no reason to lose the guest's work.
        _ = match self.mode {
            Console::Hidden => Ok(()),
            Console::Stdout => show(&mut io::stdout(), self.escaper.escape(bytes).as_bytes()),
            Console::Stderr => show(&mut io::stderr(), self.escaper.escape(bytes).as_bytes()),
            Console::Terminal => show(&mut io::stdout(), bytes),
        };
        count
    }

    fn ends_with_status(&self) -> bool {
        self.kept.ends_with(b"quod: exit 0\r\n") || self.kept.ends_with(b"quod: exit 1\r\n")
    }
}

/// Escapes text that comes in pieces.
#[derive(Default)]
struct Escaper {
    /// The start of a character whose end is in the next piece.
    partial: Vec<u8>,
}

impl Escaper {
    /// Drops carriage returns, and spells out other control characters and what is not UTF-8.
    fn escape(&mut self, piece: &[u8]) -> String {
        let bytes = [&std::mem::take(&mut self.partial), piece].concat();
        let (mut text, mut chunks) = (String::new(), bytes.utf8_chunks().peekable());
        while let Some(chunk) = chunks.next() {
            for character in chunk.valid().chars() {
                match character {
                    '\r' => {}
                    '\n' | '\t' => text.push(character),
                    _ if character.is_control() => text.extend(character.escape_debug()),
                    // Line separators, and the marks that reverse the text after them.
                    '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                        text.extend(character.escape_unicode());
                    }
                    _ => text.push(character),
                }
            }
            match chunks.peek() {
                Some(_) => text += &chunk.invalid().escape_ascii().to_string(),
                None => self.partial = chunk.invalid().to_vec(),
            }
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_text_passes_however_it_is_cut() {
        let printed = b"caf\xc3\xa9\t\x1b[2J\xc2\x9b\xe2\x80\xae\xff\r\n";
        for size in 1..printed.len() {
            let mut escaper = Escaper::default();
            let shown = String::from_iter(printed.chunks(size).map(|piece| escaper.escape(piece)));
            assert_eq!(shown, "caf\u{e9}\t\\u{1b}[2J\\u{9b}\\u{202e}\\xff\n");
        }
    }
}
