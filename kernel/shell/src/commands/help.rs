//! `help`.

use alloc::{format, vec::Vec};

use crate::{
    Shell,
    error::{Error, Result},
    shell::Command,
    syntax::Arguments,
};

/// With the summaries beside it, this fills 80 columns.
const USAGE_WIDTH: usize = 35;

const NAMES: &str = "
Disks are xvda or sda, and the image on one is xvda.qed, xvda.qcow2 or xvda.vhd.
Partitions are xvda.p1 or xvda.qed.p1, and logical volumes are like rl-root.
Paths may have * and ? in them. Sizes are like 4k, 1.5G, 1GB or 0x200.
Quotes group words, `;` separates commands, Tab completes and Ctrl-C interrupts.
`help COMMAND` says more.
";

pub async fn help(shell: &Shell, arguments: Arguments) -> Result {
    if arguments.is_empty() {
        shell
            .commands
            .iter()
            .for_each(|command| summarize(shell, command));
        shell.terminal.write(NAMES);
        return Ok(());
    }
    let topic = arguments.rest().join(" ");
    let is_about = |command: &&Command| {
        command.name == topic || command.name.split(' ').next() == Some(&topic)
    };
    let commands = Vec::from_iter(shell.commands.iter().filter(is_about));
    if commands.is_empty() {
        return Err(Error::UnknownCommand(topic));
    }
    commands
        .iter()
        .for_each(|command| shell.print_help(command));
    Ok(())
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
