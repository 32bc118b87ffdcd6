//! Commands on files and directories.

use alloc::{format, string::String, vec, vec::Vec};

use quod_fs::{FileType, Metadata};
use quod_runtime::yield_now;
use quod_storage::{self as storage, About};
use sha2::{Digest, Sha256};

use super::stream::Endpoint;
use crate::{
    Shell,
    error::{Result, Usage},
    progress::Progress,
    syntax::Arguments,
    text::{ContentEscaper, Size},
};

pub async fn ls(shell: &Shell, arguments: Arguments) -> Result {
    let paths = if arguments.is_empty() {
        vec!["/".into()]
    } else {
        arguments.list("PATH")?
    };
    for path in &paths {
        if paths.len() > 1 {
            shell.print(format_args!("{path}:"));
        }
        list(shell, path).await?;
    }
    Ok(())
}

async fn list(shell: &Shell, path: &str) -> Result {
    let mount_points = shell.storage.mount_points_in(path)?;
    for name in &mount_points {
        shell.print(format_args!("{:>9}  {:19}  {name}/", "-", "-"));
    }
    let entries = match shell
        .terminal
        .interruptible(shell.storage.list(path))
        .await?
    {
        Ok(entries) => entries,
        Err(storage::Error::File(_, quod_fs::Error::NotADirectory)) => {
            let metadata = shell.storage.metadata(path).await?;
            return show(shell, path, path, &metadata).await;
        }
        // The way to a mount point need not exist on any filesystem.
        Err(error) if error.is_not_found() && !mount_points.is_empty() => Vec::new(),
        Err(storage::Error::NotMounted { path, .. }) if path == "/" || !mount_points.is_empty() => {
            Vec::new()
        }
        Err(error) => return Err(error.into()),
    };
    for entry in entries
        .iter()
        .filter(|entry| !mount_points.contains(&entry.name))
    {
        let path = format!("{path}/{}", entry.name);
        show(shell, &path, &entry.name, &entry.metadata).await?;
        yield_now().await;
        shell.terminal.check()?;
    }
    Ok(())
}

async fn show(shell: &Shell, path: &str, name: &str, metadata: &Metadata) -> Result {
    let (size, suffix) = match metadata.file_type {
        FileType::File => (format!("{}", Size(metadata.len)), String::new()),
        FileType::Directory => ("-".into(), "/".into()),
        FileType::Symlink => {
            let (mount, inner) = shell.storage.locate(path)?;
            let target = mount.file_system().read_link(&inner).await.about(path)?;
            ("-".into(), format!(" -> {target}"))
        }
        _ => ("-".into(), String::new()),
    };
    shell.print(format_args!(
        "{size:>9}  {}  {name}{suffix}",
        metadata.modified
    ));
    Ok(())
}

pub async fn cat(shell: &Shell, arguments: Arguments) -> Result {
    for path in arguments.list("PATH")? {
        let file = Endpoint::File(shell.attend(shell.storage.open(&path)).await?, path);
        let mut escaper = ContentEscaper::default();
        // Small pieces, since a console is slow and Ctrl-C is seen only between them.
        let print = async |_, piece: &[u8]| {
            shell.terminal.write(&escaper.push(piece));
            Ok(())
        };
        file.pump(shell, 0..file.size().await?, 4096, print).await?;
        shell.terminal.write(&escaper.finish());
        shell.terminal.start_line();
    }
    Ok(())
}

pub async fn write(shell: &Shell, mut arguments: Arguments) -> Result {
    let path = arguments.word("PATH")?;
    if arguments.is_empty() {
        return Err(Usage::Missing("TEXT").into());
    }
    // Not interruptible: that could leave the file emptied and not yet written.
    Ok(shell
        .storage
        .write(&path, arguments.rest().join(" "))
        .await?)
}

pub async fn mkdir(shell: &Shell, mut arguments: Arguments) -> Result {
    let parents = arguments.flag("-p");
    for path in arguments.list("PATH")? {
        if !parents {
            shell.storage.create_dir(&path).await?;
            continue;
        }
        let (mount, inner) = shell.storage.locate(&path)?;
        let mut path = String::from(mount.directory().trim_end_matches('/'));
        for name in inner.split('/').filter(|name| !name.is_empty()) {
            path.extend(["/", name]);
            if !is_directory(shell, &path).await {
                shell.storage.create_dir(&path).await?;
            }
        }
    }
    Ok(())
}

/// Whether `path` is a directory, or a link to one.
pub async fn is_directory(shell: &Shell, path: &str) -> bool {
    let metadata = shell.storage.metadata(path).await;
    metadata.is_ok_and(|metadata| metadata.file_type == FileType::Directory)
}

pub async fn rm(shell: &Shell, arguments: Arguments) -> Result {
    for path in arguments.list("PATH")? {
        shell.attend(shell.storage.remove(&path)).await?;
    }
    Ok(())
}

pub async fn sha256(shell: &Shell, mut arguments: Arguments) -> Result {
    let name = arguments.word("PATH-or-DEV")?;
    let mut range = None;
    if !arguments.is_empty() {
        range = Some((arguments.size("OFFSET")?, arguments.size("LENGTH")?));
    }
    arguments.finish()?;
    let source = Endpoint::source(shell, name).await?;
    let range = match range {
        Some((offset, length)) => source.range(offset, length).await?,
        None => 0..source.size().await?,
    };

    let mut hasher = Sha256::new();
    let progress = Progress::new(shell, range.end - range.start);
    let hash = async |_, piece: &[u8]| {
        hasher.update(piece);
        progress.advance(piece.len() as u64)
    };
    source.pump(shell, range, 64 * 1024, hash).await?;
    drop(progress);
    let digest = String::from_iter(hasher.finalize().iter().map(|byte| format!("{byte:02x}")));
    shell.print(format_args!("{digest}  {}", source.name()));
    Ok(())
}
