//! Takes a command's words apart.

use alloc::{collections::VecDeque, string::String, vec::Vec};
use core::time::Duration;

use super::{
    number::{SIZE_FORMS, parse_seconds, parse_size},
    words::Word,
};

/// A command's words do not match its usage line.
#[derive(Debug, thiserror::Error)]
pub enum Usage {
    #[error("{0} is missing")]
    Missing(&'static str),
    #[error("{0} needs a value")]
    NoValue(&'static str),
    #[error("did not expect \"{0}\"")]
    Unexpected(String),
    #[error("{what} is \"{word}\" but must be {expected}")]
    Invalid {
        what: &'static str,
        word: String,
        expected: &'static str,
    },
    #[error("{0}")]
    Conflict(&'static str),
}

type Result<T = ()> = core::result::Result<T, Usage>;

/// The words after a command's name.
///
/// A command takes its options first, then its positional arguments, and calls
/// [`finish`](Self::finish) before it acts, so that a mistyped command does nothing.
pub struct Arguments(VecDeque<Word>);

impl Arguments {
    pub fn new(words: &[Word]) -> Self {
        Self(words.iter().cloned().collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes `--name` from any position.
    pub fn flag(&mut self, name: &str) -> bool {
        let before = self.0.len();
        self.0.retain(|word| word.text != name);
        self.0.len() < before
    }

    /// Takes `--name VALUE` or `--name=VALUE` from any position.
    pub fn option(&mut self, name: &'static str) -> Result<Option<String>> {
        let Some(index) = self.0.iter().position(|word| word.text == name) else {
            return Ok(self.setting(name));
        };
        self.0.remove(index);
        let value = self.0.remove(index).map(|word| word.text);
        let value = value.filter(|word| !word.starts_with("--"));
        Ok(Some(value.ok_or(Usage::NoValue(name))?))
    }

    /// Takes `name=VALUE` from any position.
    pub fn setting(&mut self, name: &str) -> Option<String> {
        let (index, value) = self.0.iter().enumerate().find_map(|(index, word)| {
            Some((
                index,
                word.text.strip_prefix(name)?.strip_prefix('=')?.into(),
            ))
        })?;
        self.0.remove(index);
        Some(value)
    }

    /// Takes the one-letter flags in `known` from any position, alone or joined as in `-rf`, and
    /// returns their letters.
    pub fn letters(&mut self, known: &str) -> String {
        let mut taken = String::new();
        self.0.retain(|word| {
            let letters = word.text.strip_prefix('-').unwrap_or_default();
            let is_flag = !letters.is_empty() && letters.chars().all(|c| known.contains(c));
            taken += if is_flag { letters } else { "" };
            !is_flag
        });
        taken
    }

    /// Takes the next positional argument, if there is one, with what it knows of its wildcards.
    pub fn optional_word(&mut self) -> Result<Option<Word>> {
        match self.0.pop_front() {
            Some(word) if word.text.starts_with('-') => Err(Usage::Unexpected(word.text)),
            word => Ok(word),
        }
    }

    /// Takes the next positional argument, if there is one.
    pub fn optional(&mut self) -> Result<Option<String>> {
        Ok(self.optional_word()?.map(|word| word.text))
    }

    /// Takes the next word, even if it starts with a dash.
    pub fn any_word(&mut self, what: &'static str) -> Result<String> {
        Ok(self.0.pop_front().ok_or(Usage::Missing(what))?.text)
    }

    /// Takes the next positional argument, which the usage line calls `what`.
    pub fn word(&mut self, what: &'static str) -> Result<String> {
        self.optional()?.ok_or(Usage::Missing(what))
    }

    /// Takes the last positional argument.
    pub fn last(mut self, what: &'static str) -> Result<String> {
        let word = self.word(what)?;
        self.finish()?;
        Ok(word)
    }

    /// Takes one or more positional arguments, and leaves none.
    pub fn words(mut self, what: &'static str) -> Result<Vec<Word>> {
        let mut words = Vec::from([self.optional_word()?.ok_or(Usage::Missing(what))?]);
        while let Some(word) = self.optional_word()? {
            words.push(word);
        }
        Ok(words)
    }

    /// [`words`](Self::words) as text.
    pub fn list(self, what: &'static str) -> Result<Vec<String>> {
        Ok(self
            .words(what)?
            .into_iter()
            .map(|word| word.text)
            .collect())
    }

    /// Takes `FROM... TO`, and leaves nothing.
    pub fn sources_and_target(self) -> Result<(Vec<Word>, String)> {
        let mut words = self.words("FROM")?;
        let target = words.pop().filter(|_| !words.is_empty());
        Ok((words, target.ok_or(Usage::Missing("TO"))?.text))
    }

    pub fn size(&mut self, what: &'static str) -> Result<u64> {
        Self::to_size(what, self.word(what)?)
    }

    pub fn seconds(&mut self, what: &'static str) -> Result<Duration> {
        Self::to_seconds(what, self.word(what)?)
    }

    pub fn to_size(what: &'static str, word: String) -> Result<u64> {
        parse_size(&word).ok_or(Usage::Invalid {
            what,
            word,
            expected: SIZE_FORMS,
        })
    }

    pub fn to_seconds(what: &'static str, word: String) -> Result<Duration> {
        parse_seconds(&word).ok_or(Usage::Invalid {
            what,
            word,
            expected: "a number of seconds such as 10 or 0.5",
        })
    }

    /// Takes everything that is left, as text.
    pub fn rest(self) -> Vec<String> {
        self.0.into_iter().map(|word| word.text).collect()
    }

    /// Takes everything that is left, as another command.
    pub fn command(self) -> Vec<Word> {
        self.0.into()
    }

    /// Refuses whatever was not taken.
    pub fn finish(mut self) -> Result {
        match self.0.pop_front() {
            Some(word) => Err(Usage::Unexpected(word.text)),
            None => Ok(()),
        }
    }
}
