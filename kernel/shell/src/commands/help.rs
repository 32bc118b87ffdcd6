//! `help`.

use alloc::{format, vec::Vec};

use super::table::{COMMANDS, Command};
use crate::{
    Shell,
    error::{Error, Result},
    syntax::Arguments,
};

/// With the summaries beside it, this fills 80 columns.
const USAGE_WIDTH: usize = 35;

const NAMES: &str = "
Disks are xvda or sda, the QED image on one is xvda.qed, and partitions are
xvda.p1 or xvda.qed.p1. Paths start with /. Sizes take k, M, G, T and 0x.
Quotes group words, `;` separates commands, Tab completes and Ctrl-C interrupts.
`help COMMAND` says more.
";

pub async fn help(shell: &Shell, arguments: Arguments) -> Result {
    if arguments.is_empty() {
        COMMANDS
            .iter()
            .for_each(|command| summarize(shell, command));
        shell.terminal.write(NAMES);
        return Ok(());
    }
    let topic = arguments.rest().join(" ");
    let is_about = |command: &&Command| {
        command.name == topic || command.name.split(' ').next() == Some(&topic)
    };
    let commands = Vec::from_iter(COMMANDS.iter().filter(is_about));
    if commands.is_empty() {
        return Err(Error::UnknownCommand(topic));
    }
    commands.iter().for_each(|command| describe(shell, command));
    Ok(())
}

pub fn describe(shell: &Shell, command: &Command) {
    let usage = format!("{} {}", command.name, command.usage);
    shell.print(format_args!("usage: {}", usage.trim_end()));
    for line in command.help.lines() {
        shell.print(format_args!("  {line}"));
    }
}

fn summarize(shell: &Shell, command: &Command) {
    let mut usage = format!("{} {}", command.name, command.usage);
    while usage.len() > USAGE_WIDTH {
        let words = usage.trim_end_matches(" ...");
        let end = words.rfind(" [").or(words.rfind(['|', ' '])).unwrap_or(0);
        usage.replace_range(end.., " ...");
    }
    let summary = command.help.lines().next().unwrap_or_default();
    let summary = summary.trim_end_matches('.');
    shell.print(format_args!("{usage:USAGE_WIDTH$}  {summary}"));
}
