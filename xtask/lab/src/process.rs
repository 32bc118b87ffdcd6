//! Child processes that never outlive us, and quoting for the shell.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{LazyLock, mpsc};
use std::{io, thread};

use anyhow::{Context, Result, ensure};
use rustix::process::{Signal, set_parent_process_death_signal};

/// Runs `command` and returns its standard output. Any status but 0 is an error that quotes it.
pub fn capture(command: &mut Command) -> Result<Vec<u8>> {
    let output = die_with_thread(command)
        .stderr(Stdio::piped())
        .output()
        .with_context(|| format!("cannot run {}", describe(command)))?;
    ensure!(
        output.status.success(),
        "`{}` failed ({}):\n{}{}",
        describe(command),
        output.status,
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr).trim_end(),
    );
    Ok(output.stdout)
}

/// Starts `command` so that it is terminated when this process ends, even by `SIGKILL`.
pub fn spawn(command: Command) -> Result<Child> {
    type Order = (Command, mpsc::Sender<io::Result<Child>>);
    // Linux sends the death signal when the parent *thread* ends, so use one that never does.
    static PARENT: LazyLock<mpsc::Sender<Order>> = LazyLock::new(|| {
        let (sender, orders) = mpsc::channel::<Order>();
        thread::spawn(move || {
            for (mut command, reply) in orders {
                let _ = reply.send(die_with_thread(&mut command).spawn());
            }
        });
        sender
    });
    let name = describe(&command);
    let (reply, child) = mpsc::channel();
    let _ = PARENT.send((command, reply));
    child.recv()?.with_context(|| format!("cannot run {name}"))
}

/// Has `command` terminated when the thread that starts it ends.
pub fn die_with_thread(command: &mut Command) -> &mut Command {
    // SAFETY: the closure makes one system call; it neither allocates nor takes a lock.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?)) }
}

/// A name by which our children can open `file`, even if it has no name of its own.
pub fn open_path(file: &File) -> PathBuf {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()).into()
}

/// Quotes `word` so that a POSIX shell takes it as one word of plain text.
pub fn quote(word: &str) -> String {
    let plain = |c: char| c.is_ascii_alphanumeric() || "/._-+:,=@".contains(c);
    if !word.is_empty() && word.chars().all(plain) {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}

/// The command as one would type it, without the dynamic loader that starts the tree's programs.
pub(crate) fn describe(command: &Command) -> String {
    let mut words: Vec<_> = std::iter::once(command.get_program())
        .chain(command.get_args())
        .map(|word| quote(&word.to_string_lossy()))
        .collect();
    if let Some(flag) = words.iter().position(|word| word == "--argv0") {
        words.remove(flag + 2);
        words.drain(..=flag);
    }
    words.join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quoted_words_reach_the_program_unchanged() {
        for word in ["", "a b", "it's", "$(false)", "\"x\",y", "a\nb", "*", "é"] {
            let script = format!("printf %s {}", quote(word));
            let printed = capture(Command::new("sh").args(["-c", &script])).unwrap();
            assert_eq!(printed, word.as_bytes());
        }
    }
}
