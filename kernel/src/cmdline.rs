//! The kernel's command line: `[key=value ...] [-- command; command; ...]`.
//!
//! Toolstacks take every guest for Linux, and put words of their own before the user's. Those are
//! skipped. They are known by name, so that a misspelt option is still an error.

/// The parameters of Linux that toolstacks, their templates and boot loaders are known to add.
const LINUX_PARAMETERS: &str = "apparmor audit boot clocksource console crashkernel earlycon \
    earlyprintk elevator graphical init initrd iommu ip loglevel mitigations modules noresume \
    nomodeset nopat panic quiet resume rhgb ro root rootdelay rootflags rootfstype rootwait rw \
    security selinux splash swiotlb utf8 vga video xencons BOOT_IMAGE";
/// Those of its initramfs and of its Xen support.
const LINUX_PREFIXES: [&str; 2] = ["rd_", "xen_"];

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
            if (word.starts_with('=') || !word.contains('=')) && !is_for_linux(word) {
                return Err(NotAnOption(word.into()));
            }
            rest = after;
        }
        Ok(Self {
            options: text,
            commands: "",
        })
    }

    /// Each option's key and value, in order, without those that are meant for Linux.
    pub fn options(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        let words = self.options.split_whitespace();
        words
            .filter(|word| !is_for_linux(word))
            .filter_map(|word| word.split_once('='))
    }

    /// What follows `--`, unless that is nothing.
    pub fn commands(&self) -> Option<&'a str> {
        Some(self.commands).filter(|commands| !commands.is_empty())
    }
}

/// Whether `word` is one of Linux's parameters. A dotted key is one of a module or of systemd.
fn is_for_linux(word: &str) -> bool {
    let key = word.split_once('=').map_or(word, |(key, _)| key);
    key.contains('.')
        || LINUX_PREFIXES.iter().any(|prefix| key.starts_with(prefix))
        || LINUX_PARAMETERS.split(' ').any(|known| known == key)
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
    fn words_for_linux_are_skipped_but_only_before_the_commands() {
        let text = "root=/dev/mapper/dmroot ro nomodeset console=hvc0 rd_NO_PLYMOUTH \
            rd.plymouth.enable=0 log=info xen_privcmd.unrestricted xen_scrub_pages=0 \
            swiotlb=2048 pol=0.5 -- echo ro";
        let line = CommandLine::parse(text).unwrap();
        assert_eq!(
            Vec::from_iter(line.options()),
            [("log", "info"), ("pol", "0.5")]
        );
        assert_eq!(line.commands(), Some("echo ro"));
        assert!(CommandLine::parse("ro cat a.txt").is_err());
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
