//! `quod disk sh`: the guest's shell, with this terminal as its console.

use std::io::{IsTerminal, Read, stdin};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use quod_worker::protocol::{Commands, MAX_MESSAGE, Reply, Request};
use rustix::io::Errno;

use super::link::Until;
use super::opened::Opened;
use super::output;
use super::volume::Volume;
use super::worker::{Worker, out_of_turn};
use crate::terminal::{ESCAPE, RawTerminal};

const MAX_SCRIPT: usize = MAX_MESSAGE / 2;

pub(super) fn run(volume: &Volume, read_only: bool, words: &[String]) -> Result<ExitCode> {
    let commands = if !words.is_empty() {
        Commands::Given(words.join(" "))
    } else if stdin().is_terminal() {
        Commands::Typed
    } else {
        let mut script = Vec::new();
        stdin()
            .take(MAX_SCRIPT as u64 + 1)
            .read_to_end(&mut script)?;
        ensure!(
            script.len() <= MAX_SCRIPT,
            "a script can have at most {MAX_SCRIPT} bytes"
        );
        Commands::Script(script)
    };
    let work = |image: &mut Opened| attend(&mut image.worker, commands);
    let success = match read_only || volume.norecovery || volume.image.read_only_format()?.is_some()
    {
        true => volume.read(work)?,
        false => volume.write(work)?,
    };
    Ok(if success {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

/// Shows the shell's output until it ends, and says whether every command succeeded.
pub(super) fn attend(worker: &mut Worker, commands: Commands) -> Result<bool> {
    let (is_typed, keyboard) = (commands == Commands::Typed, rustix::stdio::stdin());
    let _terminal = is_typed.then(RawTerminal::enter).flatten();
    let until = if is_typed {
        Until::Input(keyboard)
    } else {
        Until::Reply
    };
    worker.post(&Request::Shell(commands))?;
    loop {
        match worker.next(until)? {
            Some(Reply::Output) => {
                let text = String::from_utf8_lossy(worker.link.inbox.payload());
                // A reader that has had enough, such as `head`, is no reason to stop the commands.
                output::write(output::tame(&text, is_typed).as_bytes())?;
            }
            Some(Reply::Exited { success }) => return Ok(success),
            Some(_) => return Err(out_of_turn()),
            None => {
                let mut keys = [0; 1024];
                let keys = match rustix::io::read(keyboard, &mut keys) {
                    Err(Errno::INTR) => continue,
                    count => &keys[..count?],
                };
                ensure!(!keys.is_empty() && !keys.contains(&ESCAPE), "interrupted");
                worker.link.outbox.push(&Request::Keys, keys)?;
            }
        }
    }
}
