//! How a guest ended, and checks on what it printed.

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};

use super::last_lines;

/// Why a guest stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It powered off.
    PowerOff,
    /// It asked for a reboot, or took a triple fault.
    Reboot,
    /// It reported a crash.
    Crash,
    /// It was destroyed, or the host does not tell why it stopped.
    Unknown,
}

/// A guest that has stopped.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// All that it printed, without carriage returns.
    pub console: String,
    /// The number on its last line, if that is `quod: exit N` and it did not crash.
    pub status: Option<u8>,
    /// Why it stopped.
    pub ending: Ending,
    /// The file that keeps its console.
    pub log: PathBuf,
}

impl Outcome {
    pub(super) fn new(console: String, ending: Ending, log: PathBuf) -> Self {
        // Anywhere but at the very end, the words may be from a file that the guest printed.
        let marker = console.rsplit_once("quod: exit ");
        let status = marker.and_then(|(_, rest)| rest.strip_suffix('\n')?.parse().ok());
        Self {
            status: status.filter(|_| ending != Ending::Crash),
            console,
            ending,
            log,
        }
    }

    /// Requires the status 0.
    pub fn success(self) -> Result<Self> {
        ensure!(self.status == Some(0), self.instead_of("status 0"));
        Ok(self)
    }

    /// Requires the status 1, and `text` in the `error:` line or after it.
    pub fn failure(self, text: &str) -> Result<Self> {
        let lines = self.console.lines();
        let mut error = lines.skip_while(|line| !line.starts_with("error:"));
        ensure!(
            self.status == Some(1) && error.any(|line| line.contains(text)),
            self.instead_of(&format!("status 1 and an error with {text:?}"))
        );
        Ok(self)
    }

    /// Requires `text` somewhere on the console.
    pub fn shows(&self, text: &str) -> Result<&Self> {
        let shown = self.console.contains(text);
        ensure!(shown, self.instead_of(&format!("the text {text:?}")));
        Ok(self)
    }

    /// The value of every `key: value` line with this key, in order.
    pub fn values(&self, key: &str) -> Vec<&str> {
        let pairs = self.console.lines().filter_map(|l| l.split_once(':'));
        let matching = pairs.filter(|(name, _)| name.trim() == key);
        matching.map(|(_, value)| value.trim()).collect()
    }

    /// The value of the last `key: value` line with this key.
    pub fn value<T: FromStr>(&self, key: &str) -> Result<T> {
        let value = self.values(key).pop().and_then(|text| text.parse().ok());
        value.with_context(|| self.instead_of(&format!("a usable line \"{key}: ...\"")))
    }

    /// Every line that is a JSON object, such as `bench` prints.
    pub fn json(&self) -> Vec<serde_json::Value> {
        let objects = self.console.lines().filter(|line| line.starts_with('{'));
        objects.filter_map(|line| line.parse().ok()).collect()
    }

    fn instead_of(&self, expected: &str) -> String {
        format!(
            "expected {expected} from the guest (ending: {:?}); {} ends:\n{}",
            self.ending,
            self.log.display(),
            last_lines(&self.console)
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_words_of_an_orderly_guest_give_a_status() {
        let status = |text: &str, ending| Outcome::new(text.into(), ending, PathBuf::new()).status;
        let twice = "quod: exit 0\nquod: exit 1\n";
        assert_eq!(status(twice, Ending::PowerOff), Some(1));
        assert_eq!(status("quod: exit 0\npanic\n", Ending::Unknown), None);
        assert_eq!(status("quod: exit 0\n", Ending::Crash), None);
    }
}
