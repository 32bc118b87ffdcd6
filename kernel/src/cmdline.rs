//! The kernel's command line: `[key=value ...] [-- command; command; ...]`.

/// A word before `--` that is not an option.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("\"{0}\" on the command line is not key=value; commands go after ` -- `")]
pub struct NotAnOption(alloc::string::String);

/// A command line, split at its first `--`.
#[derive(Clone, Copy, Debug, Default)]
pub struct CommandLine<'a> {
    options: &'a str,
    commands: &'a str,
}

impl<'a> CommandLine<'a> {
    /// Splits `text`. Which keys mean something is for the caller to say.
    pub fn parse(text: &'a str) -> Result<Self, NotAnOption> {
        let mut rest = text;
        while let Some((word, after)) = first_word(rest) {
            if word == "--" {
                let options = &text[..text.len() - rest.len()];
                let commands = after.trim();
                return Ok(Self { options, commands });
            }
            if word.starts_with('=') || !word.contains('=') {
                return Err(NotAnOption(word.into()));
            }
            rest = after;
        }
        Ok(Self {
            options: text,
            commands: "",
        })
    }

    /// Each option's key and value, in order.
    pub fn options(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        let words = self.options.split_whitespace();
        words.filter_map(|word| word.split_once('='))
    }

    /// What follows `--`, unless that is nothing.
    pub fn commands(&self) -> Option<&'a str> {
        Some(self.commands).filter(|commands| !commands.is_empty())
    }
}

fn first_word(text: &str) -> Option<(&str, &str)> {
    let text = Some(text.trim_start()).filter(|text| !text.is_empty())?;
    Some(text.split_once(char::is_whitespace).unwrap_or((text, "")))
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::*;

    #[test]
    fn options_end_at_the_first_double_dash() {
        let line = CommandLine::parse(" a=1\tb=--  -- echo c=2 -- d ").unwrap();
        assert_eq!(Vec::from_iter(line.options()), [("a", "1"), ("b", "--")]);
        assert_eq!(line.commands(), Some("echo c=2 -- d"));
    }

    #[test]
    fn either_half_may_be_missing() {
        assert_eq!(CommandLine::parse("-- ls").unwrap().commands(), Some("ls"));
        for text in ["", "a=1", "--", "a= -- "] {
            assert_eq!(CommandLine::parse(text).unwrap().commands(), None);
        }
    }

    #[test]
    fn a_command_without_the_double_dash_is_named() {
        let refused = CommandLine::parse("a=1 mount xvda /d").unwrap_err();
        assert_eq!(refused, NotAnOption("mount".into()));
    }
}
