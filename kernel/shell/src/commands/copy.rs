//! `cp` and `mv`.

use alloc::vec::Vec;

use quod_fs::{Capability, File, Report, SetMetadata, TreeOptions};
use quod_storage::{
    About, Access, Mount,
    path::{display, join, normalize, split_last},
};

use super::{
    losses::{Losses, observer},
    stream::Endpoint,
    transfer::transfer,
};
use crate::{
    error::{Error, Result, Usage},
    names::Name,
    progress::Progress,
    shell::Shell,
    syntax::Arguments,
};

/// The bits that a plain copy of a file takes from its source: all but set-id, sticky, and
/// writing by others than the owner.
const PLAIN_MODE: u16 = 0o755;

pub async fn cp(shell: &Shell, mut arguments: Arguments) -> Result {
    let letters = arguments.letters("arR");
    let (from, to) = arguments.sources_and_target()?;
    let (sources, to) = (shell.names(&from).await?, shell.name(&to).await);
    let to = match to {
        Name::Path(path) => path,
        Name::Device(device) => {
            let only = <[_; 1]>::try_from(sources);
            let [from] = only.map_err(|_| Usage::Conflict("a device takes only one FROM"))?;
            return to_device(shell, &Endpoint::source(shell, from).await?, &device).await;
        }
    };
    let is_inside = goes_inside(shell, &to, sources.len()).await?;
    let (mut losses, is_alone) = (Losses::default(), sources.len() == 1);
    for from in sources {
        shell.checkpoint().await?;
        match from {
            Name::Path(from) if !letters.is_empty() => {
                // `cp -r DIR NEW/` creates NEW as the copy. When a file is copied, the trailing
                // slash instead means that NEW must be an existing directory.
                let is_new = !shell.is_directory(&to).await && shell.is_directory(&from).await;
                let copy = destination(&from, &to, is_inside && !(is_new && is_alone));
                let report = copy_tree(shell, &from, &copy, letters.contains('a')).await?;
                losses.add(report, copy.strip_suffix(b"/.").unwrap_or(&copy));
            }
            from => {
                let name = match &from {
                    Name::Device(device) => destination(device.as_bytes(), &to, is_inside),
                    Name::Path(path) if shell.is_directory(path).await => {
                        return Err(Error::NeedsRecursion(display(path)));
                    }
                    Name::Path(path) => destination(path, &to, is_inside),
                };
                to_file(shell, &Endpoint::source(shell, from).await?, &name).await?;
            }
        }
    }
    losses.report(shell, &to)
}

pub async fn mv(shell: &Shell, arguments: Arguments) -> Result {
    let (from, to) = arguments.sources_and_target()?;
    let (sources, to) = (shell.paths(&from).await?, shell.path(&to));
    let is_inside = goes_inside(shell, &to, sources.len()).await?;
    for from in &sources {
        shell.checkpoint().await?;
        let to = destination(from, &to, is_inside);
        match shell.storage.rename(&from, &to).await {
            Err(crossing @ quod_storage::Error::CrossesMounts(..)) => {
                // Only files move between filesystems, as a directory could end up half in each.
                let is_file = shell.storage.metadata(&from).await?.is_file();
                is_file.then_some(()).ok_or(crossing)?;
                move_across(shell, from, &to).await?;
            }
            outcome => outcome?,
        }
    }
    Ok(())
}

async fn move_across(shell: &Shell, from: &[u8], to: &[u8]) -> Result {
    let mut losses = Losses::default();
    // A symbolic link to a file arrives as that file.
    let file = shell.storage.canonicalize(from).await?;
    losses.add(copy_tree(shell, &file, to, true).await?, to);
    // Nearly every move to FAT rounds a timestamp, so that loss is not reported.
    losses.ignore(Capability::ExactTimes);
    losses.report(shell, to)?;
    // The original goes only once the copy would survive a power cut.
    let (mount, _) = shell.storage.locate_bytes(to)?;
    mount.file_system().sync().await.about(&display(to))?;
    Ok(shell.storage.remove_file(from).await?)
}

/// Whether `count` things go inside the directory `to`, as opposed to one taking that name.
pub async fn goes_inside(shell: &Shell, to: &[u8], count: usize) -> Result<bool> {
    let is_inside = to.ends_with(b"/") || shell.is_directory(to).await;
    if count > 1 && !is_inside {
        return Err(Error::NotADirectory(display(to)));
    }
    Ok(is_inside)
}

pub fn destination(from: &[u8], to: &[u8], is_inside: bool) -> Vec<u8> {
    match split_last(from).1 {
        _ if !is_inside => to.into(),
        // These have no name of their own, so their content goes into `to` itself.
        b"" | b"." | b".." => join(to, b"."),
        name => join(to, name),
    }
}

async fn copy_tree(shell: &Shell, from: &[u8], to: &[u8], preserve: bool) -> Result<Report> {
    warn_of_mounts(shell, from)?;
    let (progress, top) = (Progress::of_tree(shell), normalize(from)?);
    let options = TreeOptions::new().preserve(preserve);
    let options = options.progress(observer(shell, &progress, &top, true));
    let copy = shell.storage.copy_with(from, to, options);
    shell.interruptible(copy).await
}

/// Says which filesystems a command on the tree `path` will not enter, and returns them.
pub fn warn_of_mounts(shell: &Shell, path: &[u8]) -> Result<Vec<Mount>> {
    shell.storage.locate_bytes(path)?;
    let mounts = shell.storage.mounts_below(path)?;
    for mount in &mounts {
        let directory = mount.directory();
        shell.print(format_args!(
            "warning: {directory} is another filesystem, and is left out"
        ));
    }
    Ok(mounts)
}

async fn to_file(shell: &Shell, source: &Endpoint, path: &[u8]) -> Result {
    let (mount, _) = shell.storage.locate_bytes(path)?;
    let existing = Endpoint::existing_file(shell, path).await?;
    let onto_itself = match source {
        Endpoint::File(file, _) => existing.as_ref().is_some_and(|old| old.is_same_file(file)),
        Endpoint::Device(device) => {
            let holder = shell.device(mount.device(), Access::Read).await?;
            holder.reaches(device)
        }
    };
    let name = display(path);
    if onto_itself {
        return Err(Error::CopyOntoItself(source.name().into(), name));
    }
    let is_new = existing.is_none();
    drop(existing);

    let supports = |what| mount.file_system().supports(what);
    let write = async |file: File| {
        if let Endpoint::File(original, original_name) = source
            && is_new
            && supports(Capability::Modes)
        {
            let mode = original.metadata().await.about(original_name)?.mode & PLAIN_MODE;
            let changed = file.set_metadata(SetMetadata::new().mode(mode)).await;
            changed.about(&name)?;
        }
        let target = Endpoint::File(file, name);
        transfer(shell, source, &target, supports(Capability::Holes)).await
    };
    Endpoint::overwrite(shell, path, write).await
}

async fn to_device(shell: &Shell, source: &Endpoint, name: &str) -> Result {
    let room = source.target(shell, name).await?.disk().info().size();
    let size = source.size().await?;
    if size > room {
        let (from, to) = (source.name().into(), name.into());
        return Err(Error::DoesNotFit(from, size, to, room));
    }
    let target = Endpoint::Device(shell.device(name, Access::Write).await?);
    transfer(shell, source, &target, false).await
}
