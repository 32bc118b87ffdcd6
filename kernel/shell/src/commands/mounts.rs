//! Commands about whole filesystems.

use alloc::{
    format,
    string::{String, ToString},
    vec,
};

use quod_fs::{Contents, MkfsOptions, NewFileSystem, ReadOnly};
use quod_storage::{About, Access, Mount, MountOptions, path::display, volume_of};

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
    let system = arguments.flag("--system");
    let options = MountOptions::new(access)
        .system(system)
        .no_recovery(arguments.flag("--norecovery"));
    let (device, directory) = (arguments.word("DEV")?, arguments.last("DIR")?);
    let (device, directory) = (shell.device_name(&device), display(&shell.path(&directory)));
    let mount = shell
        .interruptible(shell.storage.mount_with(&device, &directory, &options))
        .await?;
    for note in mount.notes() {
        shell.print(format_args!("note: {note}"));
    }
    let surprise = |reason: &ReadOnly| !matches!(reason, ReadOnly::Requested);
    if system
        || shell.terminal.is_interactive()
        || mount.file_system().read_only().is_some_and(surprise)
    {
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
    let path = display(&shell.path(&name));
    // A device's name will do, if only one mount is on it.
    let device = name.strip_prefix("/dev/").unwrap_or(&name);
    let volume = volume_of(&name).map(|volume| format!(":{volume}"));
    let mounts = shell.storage.mounts();
    let mut on_device = mounts.iter().filter(|mount| {
        let rest = mount.device().strip_prefix(device);
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', ':']))
            || volume
                .as_ref()
                .is_some_and(|end| mount.device().ends_with(end))
    });
    let directory = match (on_device.next(), on_device.next()) {
        (Some(only), None) if mounts.iter().all(|it| it.directory() != path) => only.directory(),
        _ => &path,
    };
    Ok(shell.storage.unmount(directory).await?)
}

pub async fn sync(shell: &Shell, arguments: Arguments) -> Result {
    arguments.finish()?;
    shell.interruptible(shell.storage.sync()).await
}

pub async fn df(shell: &Shell, arguments: Arguments) -> Result {
    const ROOM: usize = 5;
    arguments.finish()?;
    let mut rows =
        vec![["DEVICE", "TYPE", "SIZE", "USED", "FREE", "ROOM", "MOUNT"].map(String::from)];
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
            space.room.map_or("-".into(), |room| Size(room).to_string()),
            mount.directory().into(),
        ]);
    }
    if rows[1..].iter().all(|row| row[ROOM] == "-") {
        // No mount is on a thin-provisioned image, so ROOM is dropped and MOUNT takes its place.
        for row in &mut rows {
            row[ROOM] = core::mem::take(&mut row[ROOM + 1]);
        }
        shell.print_table(&rows, &[2, 3, 4]);
    } else {
        shell.print_table(&rows, &[2, 3, 4, ROOM]);
    }
    Ok(())
}

pub async fn mkfs(shell: &Shell, mut arguments: Arguments) -> Result {
    let label = arguments.option("--label")?.or(arguments.option("-L")?);
    let word = arguments.word("the type")?;
    let kind = match word.as_str() {
        "fat" => NewFileSystem::Fat,
        "ext4" => NewFileSystem::Ext4,
        _ => return Err(Usage::invalid("the type", word, "fat or ext4")),
    };
    let device = shell.device_name(&arguments.last("DEV")?);
    let mut options = MkfsOptions::new(kind);
    if let Some(label) = &label {
        options = options.label(label);
    }
    let made = shell
        .interruptible(shell.storage.mkfs(&device, &options))
        .await?;
    if !matches!(made.replaced, Contents::Blank) {
        shell.print(format_args!("{device}: overwrote {}", made.replaced));
    }
    shell.print(format_args!("{device}: made {}", made.kind));
    Ok(())
}
