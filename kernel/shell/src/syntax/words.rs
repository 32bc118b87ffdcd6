//! Splits text into commands, and commands into words.

use alloc::{borrow::Cow, format, string::String, vec::Vec};
use core::{iter::Peekable, str::Chars};

use super::error::{MAX_WORDS, Result, SyntaxError};

/// One word of a command.
#[derive(Clone, Debug, Default)]
pub struct Word {
    /// The word without its quotes.
    pub text: String,
    /// Where `text` has a `*`, `?` or `>` that was not in quotes, in rising order.
    pub unquoted: Vec<usize>,
}

impl Word {
    /// Whether a Unix shell would have taken it for `>` or `>>`.
    pub fn looks_like_redirection(&self) -> bool {
        let mut marks = self.unquoted.iter();
        marks.any(|&index| self.text.as_bytes()[index] == b'>')
    }
}

/// The commands of one line, each as its words without their quotes.
pub fn split(line: &str) -> Result<Vec<Vec<String>>> {
    let texts = |words: Vec<Word>| words.into_iter().map(|word| word.text).collect();
    Statements::new(line)
        .map(|words| words.map(texts))
        .collect()
}

/// The commands of one line. It is lazy, so a mistake stops only the commands from there on.
pub struct Statements<'a> {
    rest: Peekable<Chars<'a>>,
}

impl<'a> Statements<'a> {
    pub fn new(line: &'a str) -> Self {
        let rest = line.chars().peekable();
        Self { rest }
    }

    /// The words up to the next `;`, comment or end of line.
    fn statement(&mut self) -> Result<Vec<Word>> {
        let mut words = Vec::new();
        loop {
            while self.rest.next_if(|&c| is_blank(c)).is_some() {}
            match self.rest.peek() {
                None => return Ok(words),
                Some(';') => {
                    self.rest.next();
                    return Ok(words);
                }
                Some('#') => self.skip_line(),
                Some(_) if words.len() == MAX_WORDS => return Err(SyntaxError::TooManyWords),
                Some(_) => words.push(self.word()?),
            }
        }
    }

    fn word(&mut self) -> Result<Word> {
        let mut word = Word::default();
        while let Some(c) = self.rest.next_if(|&c| c != ';' && !is_blank(c)) {
            match c {
                '"' | '\'' => self.quoted(c, &mut word.text)?,
                '*' | '?' | '>' => {
                    word.unquoted.push(word.text.len());
                    word.text.push(c);
                }
                _ => word.text.push(c),
            }
        }
        Ok(word)
    }

    fn quoted(&mut self, quote: char, word: &mut String) -> Result {
        loop {
            match self.rest.next().ok_or(SyntaxError::OpenQuote(quote))? {
                c if c == quote => return Ok(()),
                '\\' if quote == '"' => word.push(self.escape()),
                c => word.push(c),
            }
        }
    }

    /// A backslash before any other character stands for itself.
    fn escape(&mut self) -> char {
        let known = |c: &char| matches!(c, 'n' | 'r' | 't' | '"' | '\\');
        match self.rest.next_if(known) {
            Some('n') => '\n',
            Some('r') => '\r',
            Some('t') => '\t',
            Some(literal) => literal,
            None => '\\',
        }
    }

    fn skip_line(&mut self) {
        self.rest = "".chars().peekable();
    }
}

impl Iterator for Statements<'_> {
    /// One command: never an empty list.
    type Item = Result<Vec<Word>>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.rest.peek().is_some() {
            match self.statement() {
                Ok(words) if words.is_empty() => {}
                Ok(words) => return Some(Ok(words)),
                Err(error) => {
                    self.skip_line();
                    return Some(Err(error));
                }
            }
        }
        None
    }
}

/// Files joined with `cat` have byte-order marks in the middle.
fn is_blank(c: char) -> bool {
    c.is_whitespace() || c == '\u{feff}'
}

/// Spells `word` so that it is read back as that one word.
pub fn quote(word: &str) -> Cow<'_, str> {
    let special = |c| is_blank(c) || matches!(c, ';' | '"' | '\'' | '*' | '?' | '>');
    if word.is_empty() || word.starts_with('#') || word.contains(special) {
        format!("\"{}\"", word.replace('\\', "\\\\").replace('"', "\\\"")).into()
    } else {
        word.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(line: &str) -> Vec<Vec<String>> {
        super::split(line).unwrap()
    }

    #[test]
    fn semicolons_separate_commands() {
        assert_eq!(split(" a  b;c\td ;; "), [["a", "b"], ["c", "d"]]);
        assert!(split(" ; ").is_empty());
    }

    #[test]
    fn quotes_group_words() {
        assert_eq!(
            split(r#"w "a; b" 'c "d"' /e" "f '' "it's""#),
            [["w", "a; b", "c \"d\"", "/e f", "", "it's"]]
        );
    }

    #[test]
    fn only_double_quotes_have_escapes() {
        assert_eq!(
            split(r#""a\n\"\\\d" 'a\n' a\n"#),
            [["a\n\"\\\\d", "a\\n", "a\\n"]]
        );
    }

    #[test]
    fn a_comment_starts_a_word_and_ends_the_line() {
        assert_eq!(split("a b#c '#d' # it's; e"), [["a", "b#c", "#d"]]);
    }

    #[test]
    fn an_open_quote_fails_its_own_command_only() {
        let mut statements = Statements::new("a; b \"c; d");
        assert_eq!(statements.next().unwrap().unwrap()[0].text, "a");
        assert!(matches!(
            statements.next(),
            Some(Err(SyntaxError::OpenQuote('"')))
        ));
        assert!(statements.next().is_none());
    }

    #[test]
    fn quoted_words_read_back() {
        for word in ["plain", "", "a b", "#x", "a;b", "it's \"so\" \\n", "a\\n"] {
            assert_eq!(split(&quote(word)), [[word]]);
        }
    }
}
