//! A guest that takes commands at a prompt.

use anyhow::{Result, ensure};

use super::Guest;

/// A running guest, between two commands or in the middle of one.
pub struct Shell {
    /// The guest itself.
    pub guest: Guest,
    prompt: &'static str,
}

impl Shell {
    /// Waits for the first prompt of the stock appliance.
    pub fn of_quod(guest: Guest) -> Result<Self> {
        Self::new(guest, "quod> ")
    }

    /// Waits for the first `prompt`.
    pub fn new(mut guest: Guest, prompt: &'static str) -> Result<Self> {
        guest.wait_for(prompt)?;
        Ok(Self { guest, prompt })
    }

    /// Types a line, and returns when the guest has taken it.
    pub fn begin(&mut self, line: &str) -> Result<()> {
        self.guest.type_keys(format!("{line}\r"));
        self.guest.wait_for("\n").map(drop)
    }

    /// Waits for the next prompt, and returns what came before it.
    pub fn finish(&mut self) -> Result<String> {
        let output = self.guest.wait_for(self.prompt)?;
        // A progress line is erased by this sequence, and what follows starts afresh.
        let shown = |line: &str| format!("{}\n", line.rsplit("\x1b[K").next().unwrap_or(line));
        let lines = output.trim_end_matches(self.prompt).lines();
        Ok(lines.map(shown).collect())
    }

    /// Runs a line, which must print no `error:`, and returns its output.
    pub fn ask(&mut self, line: &str) -> Result<String> {
        self.begin(line)?;
        let output = self.finish()?;
        let failed = output.lines().any(|line| line.starts_with("error:"));
        ensure!(!failed, "`{line}` failed:\n{output}");
        Ok(output)
    }
}
