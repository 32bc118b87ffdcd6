//! `chmod` and `chown`.

use alloc::vec::Vec;

use quod_fs::{Metadata, SetMetadata};

use super::copy::warn_of_mounts;
use crate::{
    error::{Result, Usage},
    shell::Shell,
    syntax::Arguments,
};

pub async fn chmod(shell: &Shell, mut arguments: Arguments) -> Result {
    let is_recursive = arguments.flag("-R");
    let text = arguments.any_word("MODE")?;
    if new_mode(&text, 0, false).is_none() {
        return Err(Usage::invalid("MODE", text, "like 644, u+x or go-w,a+rX"));
    }
    // A symbolic link's own mode means nothing.
    let change = |old: &Metadata| {
        let mode = new_mode(&text, old.mode, old.is_dir()).filter(|_| !old.is_symlink())?;
        Some(SetMetadata::new().mode(mode))
    };
    apply(shell, arguments, is_recursive, &change).await
}

pub async fn chown(shell: &Shell, mut arguments: Arguments) -> Result {
    let is_recursive = arguments.flag("-R");
    let text = arguments.word("UID")?;
    let Some(owner) = parse_owner(&text) else {
        let expected = "numbers as in 1000, 1000:100 or :100, since Quod knows no user names";
        return Err(Usage::invalid("the owner", text, expected));
    };
    apply(shell, arguments, is_recursive, &|_| Some(owner)).await
}

/// A symbolic link is followed if it is named, and not if it is met inside a tree.
async fn apply(
    shell: &Shell,
    arguments: Arguments,
    is_recursive: bool,
    change: &dyn Fn(&Metadata) -> Option<SetMetadata>,
) -> Result {
    let storage = &shell.storage;
    for path in shell.paths(&arguments.words("PATH")?).await? {
        let path = storage.canonicalize(&path[..]).await?;
        let mut mounts = Vec::new();
        if is_recursive {
            mounts = warn_of_mounts(shell, &path)?;
        }
        let mut walk = storage.walk(&path[..]).await?;
        while let Some(entry) = shell.interruptible(walk.next()).await? {
            if mounts
                .iter()
                .any(|mount| mount.directory().as_bytes() == entry.path)
            {
                walk.skip_directory();
            } else if let Some(changes) = change(&entry.metadata) {
                let changed = walk.inner().set_metadata(changes).await;
                changed.map_err(|error| walk.mount().name_error(error))?;
            }
            shell.checkpoint().await?;
            if !is_recursive {
                break;
            }
        }
    }
    Ok(())
}

fn parse_owner(text: &str) -> Option<SetMetadata> {
    let (user, group) = text.split_once(':').unwrap_or((text, ""));
    // The largest number means "no change" to Linux, so no file can have it.
    let id = |text: &str| match text {
        "" => Some(None),
        "root" => Some(Some(0)),
        _ => text.parse().ok().filter(|&id| id != u32::MAX).map(Some),
    };
    let mut changes = SetMetadata::new();
    (changes.uid, changes.gid) = (id(user)?, id(group)?);
    changes.uid.or(changes.gid).map(|_| changes)
}

/// What `text` makes of `mode`, as POSIX's chmod would with a umask of 022.
fn new_mode(text: &str, mut mode: u16, is_directory: bool) -> Option<u16> {
    if text.starts_with(|c: char| c.is_ascii_digit()) {
        return u16::from_str_radix(text, 8)
            .ok()
            .filter(|&mode| mode <= 0o7777);
    }
    let operators = ['+', '-', '='];
    for clause in text.split(',') {
        let (classes, mut actions) = clause.split_at(clause.find(operators)?);
        let affected = classes.chars().try_fold(0, |bits, class| match class {
            'u' => Some(bits | 0o4700),
            'g' => Some(bits | 0o2070),
            'o' => Some(bits | 0o1007),
            'a' => Some(0o7777),
            _ => None,
        })?;
        let (affected, settable) = match affected {
            0 => (0o7777, 0o7755),
            named => (named, named),
        };
        while let Some((operator, rest)) = actions.split_at_checked(1) {
            let letters;
            (letters, actions) = rest.split_at(rest.find(operators).unwrap_or(rest.len()));
            let bits = permission_bits(letters, mode, is_directory)? & settable;
            mode = match operator {
                "+" => mode | bits,
                "-" => mode & !bits,
                _ => mode & !affected | bits,
            };
        }
    }
    Some(mode)
}

/// The bits that `letters` stand for, in every class.
fn permission_bits(letters: &str, mode: u16, is_directory: bool) -> Option<u16> {
    letters.chars().try_fold(0, |bits, letter| {
        let more = match letter {
            'r' => 0o444,
            'w' => 0o222,
            'x' => 0o111,
            'X' if is_directory || mode & 0o111 != 0 => 0o111,
            'X' => 0,
            's' => 0o6000,
            't' => 0o1000,
            'u' => (mode >> 6 & 7) * 0o111,
            'g' => (mode >> 3 & 7) * 0o111,
            'o' => (mode & 7) * 0o111,
            _ => return None,
        };
        Some(bits | more)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn modes_are_octal_or_symbolic() {
        for (text, before, after) in [
            ("600", 0o4755, 0o600),
            ("+x", 0o644, 0o755),
            ("+w", 0o444, 0o644),
            ("-x", 0o755, 0o644),
            ("go=", 0o2664, 0o600),
            ("u+s,o+t", 0o755, 0o5755),
            ("a+rX", 0o600, 0o644),
            ("a+rX", 0o700, 0o755),
            ("g=u-w", 0o700, 0o750),
        ] {
            assert_eq!(new_mode(text, before, false), Some(after), "{text}");
        }
        for text in ["", "8", "17777", "u", "z+x", "u+q", "u+x,", "u+é"] {
            assert_eq!(new_mode(text, 0, false), None, "{text}");
        }
    }

    #[test]
    fn either_half_of_an_owner_may_be_missing() {
        let ids = |text| parse_owner(text).map(|owner| (owner.uid, owner.gid));
        assert_eq!(ids("70000:root"), Some((Some(70_000), Some(0))));
        assert_eq!(ids(":5"), Some((None, Some(5))));
        assert_eq!([ids(":"), ids("alice"), ids("4294967295")], [None; 3]);
    }
}
