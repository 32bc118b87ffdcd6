//! `ls` and `stat`.

use alloc::{format, string::String, vec, vec::Vec};

use quod_fs::{FileType, Metadata, Special, Timestamp};
use quod_storage::path::{display, join};

use crate::{
    error::Result,
    listing::Listing,
    shell::Shell,
    syntax::Arguments,
    text::{LongListing, Permissions, Size, type_of},
};

pub async fn ls(shell: &Shell, mut arguments: Arguments) -> Result {
    // `-a` changes nothing, since names that start with a dot are always listed.
    let letters = arguments.letters("adl");
    let is_long = letters.contains('l');
    let (paths, has_headings) = if arguments.is_empty() {
        (vec![shell.current_directory()], false)
    } else {
        let words = arguments.words("PATH")?;
        (shell.paths(&words).await?, words.len() > 1)
    };
    let mut directories = Vec::new();
    for path in &paths {
        shell.checkpoint().await?;
        // As on Unix, `-l` and `-d` show a symbolic link itself, unless a slash follows it.
        let follows = !letters.contains(['l', 'd']) || path.ends_with(b"/");
        let mut found = shell.storage.metadata(&path).await;
        if !follows || found.is_err() {
            found = shell.storage.symlink_metadata(&path[..]).await;
        }
        let single = found
            .ok()
            .filter(|found| !found.is_dir() || letters.contains('d'));
        // Directories are held back until the files have been listed, so that no file seems to
        // belong to the directory above it. There is no need if every path gets a heading.
        if has_headings && !is_long {
            shell.print(format_args!("{}:", display(path)));
        } else if single.is_none() {
            directories.push(path);
            continue;
        }
        match single {
            Some(_) => show(shell, path, path, single, is_long).await?,
            None => show_directory(shell, path, is_long).await?,
        }
    }
    for path in directories {
        if paths.len() > 1 {
            shell.print(format_args!("{}:", display(path)));
        }
        show_directory(shell, path, is_long).await?;
    }
    Ok(())
}

async fn show_directory(shell: &Shell, path: &[u8], is_long: bool) -> Result {
    let mut listing = Listing::open(shell, path).await?;
    while let Some(entry) = listing.next().await? {
        let path = join(path, &entry.name);
        show(shell, &path, &entry.name, entry.metadata, is_long).await?;
    }
    Ok(())
}

/// `metadata` is `None` for a mount point or a name on the way to one.
async fn show(
    shell: &Shell,
    path: &[u8],
    name: &[u8],
    mut metadata: Option<Metadata>,
    is_long: bool,
) -> Result {
    if is_long && metadata.is_none() {
        metadata = shell.storage.symlink_metadata(path).await.ok();
    }
    let columns = match (&metadata, is_long) {
        (None, true) => format!(
            "d????????? {:>3} {:>5} {:>5} {:>11} {:19} ",
            "-", "-", "-", "-", "-"
        ),
        (None, false) => format!("{:>9}  {:19}  ", "-", "-"),
        (Some(metadata), true) => format!("{} ", LongListing(metadata)),
        (Some(metadata), false) => {
            let size = metadata
                .is_file()
                .then(|| format!("{}", Size(metadata.len)));
            format!(
                "{:>9}  {}  ",
                size.as_deref().unwrap_or("-"),
                metadata.modified
            )
        }
    };
    let suffix = match metadata.map_or(FileType::Directory, |metadata| metadata.file_type) {
        FileType::Directory if !is_long => "/".into(),
        FileType::Symlink => format!(" -> {}", display(&shell.storage.link_target(path).await?)),
        _ => String::new(),
    };
    shell.print(format_args!("{columns}{}{suffix}", display(name)));
    Ok(())
}

pub async fn stat(shell: &Shell, arguments: Arguments) -> Result {
    for path in shell.paths(&arguments.words("PATH")?).await? {
        shell.checkpoint().await?;
        let path = path.as_slice();
        let metadata = shell
            .interruptible(shell.storage.symlink_metadata(path))
            .await?;
        shell.print(format_args!("path: {}", display(path)));
        if metadata.is_symlink() {
            let target = shell.storage.link_target(path).await?;
            shell.print(format_args!("target: {}", display(&target)));
        }
        print_metadata(shell, &metadata);
        for (name, value) in shell.storage.attributes(path).await? {
            let (name, value) = (display(&name), value.escape_ascii());
            shell.print(format_args!("attribute: {name}=\"{value}\""));
        }
    }
    Ok(())
}

fn print_metadata(shell: &Shell, metadata: &Metadata) {
    shell.print(format_args!("type: {}", type_of(metadata).1));
    if let Some(Special::CharDevice { major, minor } | Special::BlockDevice { major, minor }) =
        metadata.special
    {
        shell.print(format_args!("device: {major}, {minor}"));
    }
    let (mode, permissions) = (metadata.mode, Permissions(metadata));
    shell.print(format_args!("mode: {mode:04o} ({permissions})"));
    for (key, value) in [
        ("uid", metadata.uid.into()),
        ("gid", metadata.gid.into()),
        ("size", metadata.len),
        ("allocated", metadata.allocated),
        ("inode", metadata.inode),
        ("links", metadata.links.into()),
    ] {
        shell.print(format_args!("{key}: {value}"));
    }
    let print_time = |key: &str, time: Timestamp| {
        shell.print(format_args!("{key}: {time}.{:09}", time.nanoseconds()));
    };
    print_time("accessed", metadata.accessed);
    print_time("modified", metadata.modified);
    print_time("changed", metadata.changed);
    if let Some(created) = metadata.created {
        print_time("created", created);
    }
}
