//! Commands about whole filesystems.

use alloc::{
    format,
    string::{String, ToString},
    vec,
};

use quod_fs::{NewFileSystem, ReadOnly};
use quod_storage::{About, Access, Mount};

use crate::{
    Shell,
    error::{Result, Usage},
    syntax::Arguments,
    text::Size,
};

pub async fn mount(shell: &Shell, mut arguments: Arguments) -> Result {
    if arguments.is_empty() {
        shell
            .storage
            .mounts()
            .iter()
            .for_each(|mount| describe(shell, mount));
        return Ok(());
    }
    let access = if arguments.flag("--ro") {
        Access::Read
    } else {
        Access::Write
    };
    let (device, directory) = (arguments.word("DEV")?, arguments.last("DIR")?);
    let mount = shell
        .attend(shell.storage.mount(&device, &directory, access))
        .await?;
    let surprise = |reason: &ReadOnly| !matches!(reason, ReadOnly::Requested);
    if shell.terminal.is_interactive() || mount.file_system().read_only().is_some_and(surprise) {
        describe(shell, &mount);
    }
    Ok(())
}

fn describe(shell: &Shell, mount: &Mount) {
    let (device, directory, kind) = (
        mount.device(),
        mount.directory(),
        mount.file_system().kind(),
    );
    let access = match mount.file_system().read_only() {
        None => "read-write".into(),
        Some(ReadOnly::Requested) => "read-only".into(),
        Some(reason) => format!("read-only: {reason}"),
    };
    shell.print(format_args!("{device} on {directory} ({kind}, {access})"));
}

pub async fn umount(shell: &Shell, arguments: Arguments) -> Result {
    let name = arguments.last("DIR")?;
    // A device's name will do, if only one mount is on it.
    let mounts = shell.storage.mounts();
    let mut on_device = mounts.iter().filter(|mount| {
        let rest = mount.device().strip_prefix(&name);
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    });
    let directory = match (on_device.next(), on_device.next()) {
        (Some(only), None) => only.directory(),
        _ => &name,
    };
    Ok(shell.storage.unmount(directory).await?)
}

pub async fn sync(shell: &Shell, arguments: Arguments) -> Result {
    arguments.finish()?;
    shell.attend(shell.storage.sync()).await
}

pub async fn df(shell: &Shell, arguments: Arguments) -> Result {
    arguments.finish()?;
    let mut rows = vec![["DEVICE", "TYPE", "SIZE", "USED", "FREE", "MOUNT"].map(String::from)];
    for mount in shell.storage.mounts() {
        let file_system = mount.file_system();
        let space = shell.terminal.interruptible(file_system.space()).await?;
        let space = space.about(mount.directory())?;
        rows.push([
            mount.device().into(),
            file_system.kind().to_string(),
            Size(space.total).to_string(),
            Size(space.total.saturating_sub(space.free)).to_string(),
            Size(space.free).to_string(),
            mount.directory().into(),
        ]);
    }
    shell.print_table(&rows, &[2, 3, 4]);
    Ok(())
}

pub async fn mkfs(shell: &Shell, mut arguments: Arguments) -> Result {
    let word = arguments.word("the type")?;
    let kind = match word.as_str() {
        "fat" => NewFileSystem::Fat,
        "ext4" => NewFileSystem::Ext4,
        _ => return Err(Usage::invalid("the type", word, "fat or ext4")),
    };
    let device = arguments.last("DEV")?;
    let made = shell
        .attend(shell.storage.make_file_system(&device, kind))
        .await?;
    shell.print(format_args!("{device}: made {made}"));
    Ok(())
}
