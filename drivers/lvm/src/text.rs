//! The syntax of the metadata: `name = value` and `name { ... }`, nested.
//!
//! No tree is built. A section is a slice of the text, which each lookup scans again. So parsing
//! allocates nothing and never recurses, whatever the text is.

use core::iter::from_fn;

use crate::error::{Error, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Token<'a> {
    /// A name or a number, or what stands between quotes. Escapes are left as they are.
    Word(&'a [u8]),
    /// One of `{`, `}`, `[`, `]`, `=` and `,`, or a quote that is never closed.
    Mark(u8),
}

/// The text that is still to be read.
#[derive(Clone, Copy)]
struct Tokens<'a>(&'a [u8]);

impl<'a> Tokens<'a> {
    fn take_until(&mut self, ends: impl FnMut(&u8) -> bool) -> &'a [u8] {
        let length = self.0.iter().position(ends).unwrap_or(self.0.len());
        self.0.split_off(..length).unwrap_or_default()
    }

    /// Passes over the value after a `=`, and says whether there was one.
    fn skip_value(&mut self) -> bool {
        match self.next() {
            Some(Token::Word(_)) => true,
            Some(Token::Mark(b'[')) => {
                let end = self.find(|token| !matches!(token, Token::Word(_) | Token::Mark(b',')));
                end == Some(Token::Mark(b']'))
            }
            _ => false,
        }
    }

    /// Passes over the rest of a section. It returns whether that ended with a brace and not with
    /// the text, or `None` if its syntax is wrong.
    fn skip_section(&mut self) -> Option<bool> {
        let mut depth = 0_usize;
        loop {
            match self.next() {
                None => return (depth == 0).then_some(false),
                Some(Token::Mark(b'}')) => match depth.checked_sub(1) {
                    Some(outer) => depth = outer,
                    None => return Some(true),
                },
                Some(Token::Word(_)) => match self.next()? {
                    Token::Mark(b'{') => depth = depth.checked_add(1)?,
                    Token::Mark(b'=') if self.skip_value() => {}
                    _ => return None,
                },
                Some(Token::Mark(_)) => return None,
            }
        }
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        let is_mark = |byte: &u8| b"{}[]=,\"#".contains(byte);
        loop {
            self.0 = self.0.trim_ascii_start();
            if !is_mark(self.0.first()?) {
                let word = self.take_until(|byte| is_mark(byte) || byte.is_ascii_whitespace());
                return Some(Token::Word(word));
            }
            match *self.0.split_off_first()? {
                b'#' => _ = self.take_until(|&byte| byte == b'\n'),
                b'"' => {
                    let mut is_escaped = false;
                    let text = self.take_until(|&byte| {
                        let ends = byte == b'"' && !is_escaped;
                        is_escaped = byte == b'\\' && !is_escaped;
                        ends
                    });
                    let closed = self.0.split_off_first();
                    return Some(closed.map_or(Token::Mark(b'"'), |_| Token::Word(text)));
                }
                mark => return Some(Token::Mark(mark)),
            }
        }
    }
}

/// The inside of a section whose syntax is right.
#[derive(Clone, Copy)]
pub(crate) struct Section<'a>(Tokens<'a>);

impl<'a> Section<'a> {
    /// The whole of `text`, which ends at its first zero byte.
    pub fn parse(text: &'a [u8]) -> Result<Self> {
        let tokens = Tokens(Tokens(text).take_until(|&byte| byte == 0));
        match { tokens }.skip_section() {
            Some(false) => Ok(Self(tokens)),
            _ => Err(Error::Damaged("its text has a syntax error")),
        }
    }

    /// Each name in it, with the `{` or `=` after that, and the text from there on.
    fn items(self) -> impl Iterator<Item = (&'a [u8], u8, Tokens<'a>)> {
        let (mut rest, mut previous) = (self.0, None);
        from_fn(move || {
            match previous {
                Some(b'{') => _ = rest.skip_section(),
                Some(_) => _ = rest.skip_value(),
                None => {}
            }
            let (Token::Word(name), Token::Mark(mark)) = (rest.next()?, rest.next()?) else {
                return None;
            };
            previous = Some(mark);
            Some((name, mark, rest))
        })
    }

    /// The sections directly in it, with their names.
    pub fn sections(self) -> impl Iterator<Item = (&'a [u8], Self)> {
        let sections = self.items().filter(|&(_, mark, _)| mark == b'{');
        sections.map(|(name, _, inside)| (name, Self(inside)))
    }

    /// The sections in its section `name`, if it has that.
    pub fn sections_in(self, name: &str) -> impl Iterator<Item = (&'a [u8], Self)> {
        let found = self.sections().find(|(own, _)| *own == name.as_bytes());
        found.into_iter().flat_map(|(_, found)| found.sections())
    }

    /// The words of the list `key`. A single value counts as a list of one.
    pub fn list(self, key: &str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let is_key = |&(name, mark, _): &(&[u8], u8, _)| name == key.as_bytes() && mark == b'=';
        let (.., mut value) = (self.items().find(is_key)).unwrap_or((&[], 0, Tokens(&[])));
        let most = match { value }.next() {
            Some(Token::Mark(b'[')) => usize::MAX,
            _ => 1,
        };
        let tokens = from_fn(move || value.next()).take(most);
        let tokens = tokens.take_while(|token| *token != Token::Mark(b']'));
        tokens.filter_map(|token| match token {
            Token::Word(word) => Some(word),
            Token::Mark(_) => None,
        })
    }

    /// Whether the list `key` has `word` in it.
    pub fn has(self, key: &str, word: &str) -> bool {
        self.list(key).any(|own| own == word.as_bytes())
    }

    pub fn word(self, key: &'static str) -> Result<&'a [u8]> {
        self.list(key).next().ok_or(Error::Field(key))
    }

    pub fn number(self, key: &'static str) -> Result<u64> {
        number(self.word(key)?).ok_or(Error::Field(key))
    }

    /// The number `key`, which counts units of this many bytes, in bytes.
    pub fn bytes(self, key: &'static str, unit: u64) -> Result<u64> {
        self.number(key)?.checked_mul(unit).ok_or(Error::Field(key))
    }
}

pub(crate) fn number(word: &[u8]) -> Option<u64> {
    str::from_utf8(word).ok()?.parse().ok()
}

#[cfg(test)]
#[expect(clippy::unwrap_used, reason = "a test may panic")]
mod tests {
    use super::Section;

    #[test]
    fn quotes_and_comments_hide_what_is_in_them() {
        let text = br#"a = "} \" x = 1 \\" # y = 2 {
            inner { x = 3 deeper { x = 4 } }
            x = 5 list = ["p", 6,
            "q"] empty = []"#;
        let top = Section::parse(text).unwrap();
        assert_eq!(top.number("x").unwrap(), 5);
        assert!(top.word("y").is_err() && top.word("empty").is_err());
        assert!(top.list("list").eq([b"p", b"6", b"q"]));
        let (name, deeper) = top.sections_in("inner").next().unwrap();
        assert_eq!((name, deeper.number("x").unwrap()), (&b"deeper"[..], 4));
        assert!(deeper.word("list").is_err());
    }

    #[test]
    fn text_that_is_cut_or_unbalanced_is_refused() {
        for text in ["a {", "a = ", "a = \"b", "a = [1", "}", "a b", "a = [{]"] {
            assert!(Section::parse(text.as_bytes()).is_err(), "{text}");
        }
    }
}
