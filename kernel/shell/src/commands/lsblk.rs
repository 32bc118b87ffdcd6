//! `lsblk`.

use alloc::{
    format,
    string::{String, ToString},
    vec,
    vec::Vec,
};
use core::time::Duration;

use quod_block::{DeviceFlags, Format};
use quod_fs::Contents;
use quod_storage::{About, Access, Device, DiskState, Storage, format_of_suffix, image_suffix};

use crate::{Shell, error::Result, syntax::Arguments, text::Size};

/// How long disks get to connect before they are listed as connecting.
const PATIENCE: Duration = Duration::from_secs(10);

type Row = [String; 6];

pub async fn lsblk(shell: &Shell, arguments: Arguments) -> Result {
    arguments.finish()?;
    let rows = shell.terminal.interruptible(survey(&shell.storage)).await?;
    shell.print_table(&rows, &[1, 2]);
    #[cfg(feature = "serve")]
    super::serve::print_users(shell);
    Ok(())
}

async fn survey(storage: &Storage) -> Vec<Row> {
    _ = storage.runtime().timeout(PATIENCE, storage.settle()).await;
    let mut rows = vec![["NAME", "SIZE", "BLOCK", "FLAGS", "MOUNT", "CONTENTS"].map(String::from)];
    for (name, state) in storage.disks() {
        match state {
            DiskState::Failed(reason) => rows.push(unusable(name, format!("failed: {reason}"))),
            DiskState::Ready => {
                let mut pending = vec![name];
                while let Some(name) = pending.pop() {
                    // A volume on several disks is listed under the first.
                    if rows.iter().all(|row| row[0] != name) {
                        let (row, inside) = describe(storage, name).await;
                        rows.push(row);
                        pending.extend(inside.into_iter().rev());
                    }
                }
            }
            _ => rows.push(unusable(name, "connecting".into())),
        }
    }
    shorten_volume_names(&mut rows);
    rows
}

/// Shortens `xvda.p3:rl-root` to `rl-root`, unless another volume has that name too.
fn shorten_volume_names(rows: &mut [Row]) {
    let short = |row: &Row| Some(String::from(row[0].split_once(':')?.1));
    let names = Vec::from_iter(rows.iter().map(short));
    for (row, name) in rows.iter_mut().zip(&names) {
        if let Some(short) = name
            && names.iter().filter(|other| *other == name).count() == 1
        {
            row[0].clone_from(short);
        }
    }
}

/// A device's row, and the names of the devices inside it.
async fn describe(storage: &Storage, name: String) -> (Row, Vec<String>) {
    let device = match storage.open_device(&name, Access::Read).await {
        Ok(device) => device,
        Err(error) => return (unusable(name, reason(error)), Vec::new()),
    };
    let found = contents(storage, &device).await;
    let (mut contents, inside) = found.unwrap_or_else(|error| (reason(error), Vec::new()));
    if let Some(backing) = device.backing() {
        contents += &format!(", backed by {backing}");
    }
    let info = device.disk().info();
    let mount = storage
        .mounts()
        .into_iter()
        .find(|mount| mount.device() == name);
    let flags = [
        ("ro", device.is_read_only()),
        ("removable", info.flags.contains(DeviceFlags::REMOVABLE)),
        ("boot", info.flags.contains(DeviceFlags::BOOT_PARTITION)),
    ];
    let flags = Vec::from_iter(flags.iter().filter(|flag| flag.1).map(|flag| flag.0));
    let row = [
        name,
        Size(info.size()).to_string(),
        info.block_size.to_string(),
        if flags.is_empty() {
            "-".into()
        } else {
            flags.join(",")
        },
        mount.as_ref().map_or("-", |mount| mount.directory()).into(),
        contents,
    ];
    (row, inside)
}

/// Describes what `device` holds, and names the devices inside it. Partition tables inside
/// partitions and images inside images are not entered, since a disk could nest them without end.
async fn contents(
    storage: &Storage,
    device: &Device,
) -> quod_storage::Result<(String, Vec<String>)> {
    let name = device.name();
    let contents = quod_fs::probe(device.disk()).await.about(name)?;
    let mut described = contents.to_string();
    let is_in_image = name
        .split(['.', ':'])
        .skip(1)
        .any(|part| format_of_suffix(part).is_some());
    let format = Format::of(device.disk(), Format::SHORT_REACH).await;
    if let Some(suffix) = image_suffix(format.about(name)?) {
        let inside = (!is_in_image).then(|| format!("{name}.{suffix}"));
        return Ok((described, Vec::from_iter(inside)));
    }
    if matches!(storage.image_info(name).await, Ok(Some(_))) {
        described += &format!(", in a fixed VHD ({name}.vhd)");
    }
    let inside = match contents {
        _ if name.contains(':') => Vec::new(),
        Contents::Foreign(what) if what == Format::LVM.name() => {
            let parts = storage.survey(name).await?.parts.into_iter();
            parts.map(|part| part.name).collect()
        }
        _ if name.contains(".p") => Vec::new(),
        // As in `mount`, a partition table takes precedence over a leftover filesystem signature.
        Contents::FileSystem(_) => storage.partitions(name).await.unwrap_or_default(),
        _ => storage.partitions(name).await?,
    };
    Ok((described, inside))
}

/// `error` without the volume's name, which its row has already.
fn reason(error: quod_storage::Error) -> String {
    match error {
        quod_storage::Error::Volume(_, flaw) => flaw.to_string(),
        other => other.to_string(),
    }
}

fn unusable(name: String, why: String) -> Row {
    [name, "-".into(), "-".into(), "-".into(), "-".into(), why]
}
