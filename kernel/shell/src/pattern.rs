//! Matching one name against `*` and `?`.

use alloc::vec::Vec;

/// A name in which `*` stands for any run of characters, and `?` for any one.
#[derive(Default)]
pub struct Pattern(Vec<Token>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Token {
    Byte(u8),
    One,
    Any,
}

impl Pattern {
    /// `is_active` says whether the `*` or `?` at an offset in `text` is a wildcard.
    pub fn new(text: &str, is_active: &dyn Fn(usize) -> bool) -> Self {
        let token = |(offset, byte)| match byte {
            b'*' if is_active(offset) => Token::Any,
            b'?' if is_active(offset) => Token::One,
            byte => Token::Byte(byte),
        };
        Self(text.bytes().enumerate().map(token).collect())
    }

    pub fn has_wildcards(&self) -> bool {
        self.0.iter().any(|token| !matches!(token, Token::Byte(_)))
    }

    /// A byte of `name` that is not UTF-8 counts as one character.
    pub fn matches(&self, mut name: &[u8]) -> bool {
        let mut tokens = self.0.as_slice();
        // After a mismatch only the latest `*` needs to take one more character, because it can
        // also take whatever an earlier one might have. That keeps the time quadratic at worst.
        let mut latest_any = None;
        loop {
            (tokens, name) = match (tokens, name) {
                ([], []) => return true,
                ([Token::Any, rest @ ..], _) => *latest_any.insert((rest, name)),
                ([Token::One, rest @ ..], [_, ..]) => (rest, after_character(name)),
                ([Token::Byte(wanted), rest @ ..], [byte, tail @ ..]) if wanted == byte => {
                    (rest, tail)
                }
                _ => match latest_any {
                    Some((rest, name @ [_, ..])) => {
                        *latest_any.insert((rest, after_character(name)))
                    }
                    _ => return false,
                },
            };
        }
    }
}

fn after_character(name: &[u8]) -> &[u8] {
    let front = name[..name.len().min(4)].utf8_chunks().next();
    let first = front.and_then(|chunk| chunk.valid().chars().next());
    &name[first.map_or(1, char::len_utf8)..]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: &str, name: impl AsRef<[u8]>) -> bool {
        Pattern::new(pattern, &|_| true).matches(name.as_ref())
    }

    #[test]
    fn wildcards_take_whole_characters() {
        assert!(matches("*", "") && matches("a*b*c", "abxbc") && matches("*.gz", "a.gz.gz"));
        assert!(matches("caf?", "café") && matches("caf?", b"caf\xe9"));
        assert!(!matches("caf??", "café") && !matches("?", "") && !matches("a*b", "abc"));
    }

    #[test]
    fn a_quoted_wildcard_is_itself() {
        let pattern = Pattern::new("*?", &|offset| offset == 1);
        assert!(pattern.matches(b"*a") && !pattern.matches(b"ba"));
    }

    #[test]
    fn many_stars_take_little_time() {
        assert!(!matches(&("*a".repeat(100) + "b"), "a".repeat(255)));
    }
}
