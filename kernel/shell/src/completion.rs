//! What Tab does: it completes commands, devices and paths.

use alloc::{format, string::String, vec::Vec};

use crate::{
    editor::Editor,
    error::Result,
    listing::Listing,
    shell::Shell,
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

    let mut choices = Vec::new();
    if is_first {
        choices.extend(shell.command_names().map(String::from));
    } else {
        if !word.contains('/') {
            choices.extend(shell.storage.disks().into_iter().map(|(name, _)| name));
        }
        if word.contains('/') || shell.directory.borrow().is_some() {
            // What cannot be listed offers no choices.
            _ = add_paths(shell, &word, &mut choices).await;
        }
    }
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

/// Adds the paths that start with `word`. A directory's ends in a slash.
async fn add_paths(shell: &Shell, word: &str, paths: &mut Vec<String>) -> Result {
    let (directory, start) = word.split_at(word.rfind('/').map_or(0, |slash| slash + 1));
    let path = shell.path(if directory.is_empty() { "." } else { directory });
    let mut listing = Listing::open(shell, &path).await?;
    while let Some(entry) = listing.next().await? {
        if let Some(name) = str::from_utf8(&entry.name)
            .ok()
            .filter(|it| it.starts_with(start))
        {
            let slash = if entry.is_directory() { "/" } else { "" };
            shell.ensure_memory((paths.len() * (word.len() + name.len() + 64)) as u64)?;
            paths.push(format!("{directory}{name}{slash}"));
        }
    }
    Ok(())
}
