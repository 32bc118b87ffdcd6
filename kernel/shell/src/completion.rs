//! What Tab does: it completes commands, devices and paths.

use alloc::{format, string::String, vec::Vec};

use quod_fs::FileType;

use super::{
    Shell,
    editor::Editor,
    syntax::{Statements, quote},
    text::escape,
};

/// More choices than this are only counted.
const MAX_LISTED: usize = 100;

pub async fn complete(shell: &Shell, editor: &mut Editor, before: &str) {
    let (start, is_first) = last_word(before);
    let typed = &before[start..];
    // The word may have a quote open.
    let closed = ["", "\"", "'"].map(|end| Statements::new(&format!("{typed}{end}")).next());
    let word = closed.into_iter().flatten().flatten().flatten().next();
    let word = word.map(|word| word.text).unwrap_or_default();

    let mut choices = if is_first {
        shell.command_names().map(String::from).collect()
    } else if let Some((directory, _)) = word.rsplit_once('/') {
        let listed = shell.terminal.interruptible(paths(shell, directory)).await;
        listed.unwrap_or_default()
    } else {
        Vec::from_iter(shell.storage.disks().into_iter().map(|(name, _)| name))
    };
    // A name that needs escaping must not reach the terminal by way of the line.
    choices.retain(|choice| choice.starts_with(&word) && escape(choice) == *choice);
    choices.sort_unstable();
    choices.dedup();

    let (Some(first), Some(last)) = (choices.first(), choices.last()) else {
        return;
    };
    let shared = first.chars().zip(last.chars()).take_while(|(a, b)| a == b);
    let shared: String = shared.map(|(character, _)| character).collect();
    if choices.len() == 1 || shared.len() > word.len() {
        let whole = choices.len() == 1 && !shared.ends_with('/');
        let text = format!("{}{}", quote(&shared), if whole { " " } else { "" });
        editor.replace(typed.chars().count(), &text);
    } else if choices.len() > MAX_LISTED {
        editor.interject(&format!("{} choices", choices.len()));
    } else {
        let directory = word.rfind('/').map_or(0, |slash| slash + 1);
        let names = Vec::from_iter(choices.iter().map(|choice| &choice[directory..]));
        editor.interject(&names.join("  "));
    }
}

/// Where the last word of `line` starts, and whether it is its command's first.
fn last_word(line: &str) -> (usize, bool) {
    let (mut start, mut is_first, mut open) = (0, true, None);
    for (index, character) in line.char_indices() {
        match (open, character) {
            (None, ';') => (start, is_first) = (index + 1, true),
            (None, ' ') => (start, is_first) = (index + 1, is_first && start == index),
            (None, '"' | '\'') => open = Some(character),
            (Some(quote), _) if quote == character => open = None,
            _ => {}
        }
    }
    (start, is_first)
}

/// Everything in `directory`, as whole paths. A directory's ends in a slash.
async fn paths(shell: &Shell, directory: &str) -> Vec<String> {
    let directory = format!("{directory}/");
    let mounts = shell
        .storage
        .mount_points_in(&directory)
        .unwrap_or_default();
    let mut paths = Vec::from_iter(mounts.iter().map(|name| format!("{directory}{name}/")));
    for entry in shell.storage.list(&directory).await.unwrap_or_default() {
        let is_directory = entry.metadata.file_type == FileType::Directory;
        let slash = if is_directory { "/" } else { "" };
        paths.push(format!("{directory}{}{slash}", entry.name));
    }
    paths
}
