//! Where commands come from: a list, a script or the prompt.

use alloc::{boxed::Box, rc::Rc, string::String};

use quod_runtime::Boxed;
use quod_storage::Storage;

use crate::{
    commands::COMMANDS,
    completion,
    editor::{Editor, Event},
    error::{Error, Result},
    machine::Machine,
    shell::{Exit, Shell},
    syntax::{Statements, Word, decode_script},
    terminal::Terminal,
};

const REDIRECTION_HINT: &str =
    "hint: > is plain text here; `write PATH TEXT` makes a file, and `cp` copies one";

/// Ends a [`Shell`] from another task.
#[derive(Clone)]
pub struct Stopper(Rc<Terminal>);

impl Stopper {
    /// Interrupts the running command as Ctrl-C does, and makes [`Shell::run`] return.
    pub fn stop(&self) {
        self.0.stop();
    }
}

impl Shell {
    /// A shell over `storage`, on the console of `machine`.
    pub fn new(storage: Storage, machine: Rc<dyn Machine>) -> Self {
        Self::with_commands(storage, machine, COMMANDS)
    }

    /// A handle that ends it.
    pub fn stopper(&self) -> Stopper {
        Stopper(self.terminal.clone())
    }

    /// Runs `commands`, or else `script`, up to the first failure. With neither, it prompts.
    ///
    /// Dropping the future abandons a command half-way; a [`Stopper`] ends it in good order.
    pub async fn run(&self, commands: Option<&str>, script: Option<&[u8]>) -> Exit {
        self.session(commands, script).await
    }

    #[inline(never)]
    fn session<'a>(
        &'a self,
        commands: Option<&'a str>,
        script: Option<&'a [u8]>,
    ) -> Boxed<'a, Exit> {
        Box::pin(async move {
            let _listening = self.terminal.listen(self.storage.runtime());
            let outcome = match (commands, script) {
                (Some(commands), _) => self.run_commands(commands).await,
                (None, Some(script)) => self.run_script(script).await,
                (None, None) => {
                    self.prompt().await;
                    Ok(())
                }
            };
            let exit = self.exit.take().unwrap_or(Exit::Success);
            if self.report(outcome) {
                exit
            } else {
                Exit::Failure
            }
        })
    }

    async fn run_commands(&self, commands: &str) -> Result {
        for line in commands.lines() {
            self.run_line(line).await?;
        }
        Ok(())
    }

    async fn run_script(&self, script: &[u8]) -> Result {
        for (index, line) in decode_script(script)?.lines().enumerate() {
            let outcome = self.run_line(line).await;
            outcome.map_err(|error| Error::OnLine(index + 1, error.into()))?;
        }
        Ok(())
    }

    async fn run_line(&self, line: &str) -> Result {
        for words in Statements::new(line) {
            if self.exit.get().is_some() {
                break;
            }
            let words = words?;
            let outcome = self.execute(&words).await;
            if self.terminal.is_interactive() && words.iter().any(Word::looks_like_redirection) {
                self.print(format_args!("{REDIRECTION_HINT}"));
            }
            outcome?;
        }
        Ok(())
    }

    async fn prompt(&self) {
        self.terminal.set_interactive();
        let version = env!("CARGO_PKG_VERSION");
        self.print(format_args!(
            "Quod {version}. Type `help` for the commands, `poweroff` to leave."
        ));
        let mut editor = Editor::default();
        while self.exit.get().is_none()
            && let Some(line) = self.read_line(&mut editor).await
        {
            let outcome = match line {
                Ok(line) => self.run_line(&line).await,
                Err(error) => Err(error),
            };
            self.report(outcome);
            self.terminal.forget_interrupt();
        }
        self.terminal.start_line();
    }

    /// `None` once there will be no more input.
    async fn read_line(&self, editor: &mut Editor) -> Option<Result<String>> {
        loop {
            // Pasted text is drawn once, not at each key.
            if !self.terminal.has_input() {
                editor.draw();
                self.terminal.write(&editor.take_output());
            }
            let line = match editor.push(self.terminal.read().await?) {
                Some(Event::Line(line)) => Ok(line),
                Some(Event::TooLong) => Err(Error::LineTooLong),
                Some(Event::Complete(before)) => {
                    completion::complete(self, editor, &before).await;
                    continue;
                }
                Some(Event::EndOfInput) => return None,
                None => continue,
            };
            self.terminal.write(&editor.take_output());
            return Some(line);
        }
    }

    /// Prints the error, if there is one, and says whether all was well.
    fn report(&self, outcome: Result) -> bool {
        let printed = outcome.map_err(|error| self.print(format_args!("error: {error}")));
        printed.is_ok()
    }
}
