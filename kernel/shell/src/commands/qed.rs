//! The `qed` commands. Each names the device that holds the image.

use alloc::string::{String, ToString};

use quod_block::Format;
use quod_qed::CreateOptions;
use quod_storage::{
    Access, BackingChoice, ImageOptions, format_of_suffix, image_suffix, is_file_name,
};

use crate::{
    Shell,
    error::{Error, Result},
    syntax::Arguments,
};

pub async fn open(shell: &Shell, mut arguments: Arguments) -> Result {
    let backing = (arguments.option("--backing")?).map(|word| shell.device_name(&word));
    let options = ImageOptions::default()
        .read_only(arguments.flag("--ro"))
        .backing(backing.map_or(BackingChoice::Stored, BackingChoice::Device));
    let host = holder(shell, arguments.last("DEV")?).await?;
    shell
        .interruptible(shell.storage.open_image(&host, &options))
        .await?;
    Ok(())
}

pub async fn create(shell: &Shell, mut arguments: Arguments) -> Result {
    let (cluster, backing) = (
        arguments.option("--cluster")?,
        (arguments.option("--backing")?).map(|word| shell.device_name(&word)),
    );
    let host = shell.device_name(&arguments.word("DEV")?);
    let fitted = backing.as_ref().filter(|_| arguments.is_empty());
    let mut options = CreateOptions::new(match fitted {
        Some(_) => 0,
        None => arguments.size("SIZE")?,
    });
    arguments.finish()?;
    if let Some(cluster) = cluster {
        options = options.cluster_size(Arguments::to_size("--cluster", cluster)?);
    }
    // Only the wait for the disk may be interrupted: half a header is no use to anybody.
    if !is_file_name(&host) {
        shell.device(&host, Access::Read).await?;
    }
    let storage = &shell.storage;
    Ok(match fitted {
        Some(backing) => storage.create_overlay(&host, &options, backing).await,
        None => {
            storage
                .create_image(&host, &options, backing.as_deref())
                .await
        }
    }?)
}

pub async fn check(shell: &Shell, mut arguments: Arguments) -> Result {
    let repair = arguments.flag("--repair");
    let host = holder(shell, arguments.last("DEV")?).await?;
    let report = if repair {
        shell.storage.repair_image(&host).await?
    } else {
        shell
            .interruptible(shell.storage.check_image(&host))
            .await?
    };
    for line in report.to_string().lines() {
        shell.print(format_args!("{line}"));
    }
    if report.is_sound() {
        Ok(())
    } else {
        Err(Error::Unsound(host))
    }
}

pub async fn resize(shell: &Shell, mut arguments: Arguments) -> Result {
    let (host, size) = (arguments.word("DEV")?, arguments.size("SIZE")?);
    arguments.finish()?;
    let host = holder(shell, host).await?;
    Ok(shell.storage.resize_image(&host, size).await?)
}

pub async fn close(shell: &Shell, arguments: Arguments) -> Result {
    let host = holder(shell, arguments.last("DEV")?).await?;
    Ok(shell.storage.close_image(&host).await?)
}

/// The name of the device that holds the image. Users name the image as often as its disk, so
/// `xvda.qed` is taken to mean `xvda`, unless `xvda.qed` itself contains another image.
async fn holder(shell: &Shell, word: String) -> Result<String> {
    let name = shell.device_name(&word);
    let parts = name.rsplit_once('.').filter(|_| !is_file_name(&name));
    let Some((disk, _)) = parts.filter(|(_, suffix)| format_of_suffix(suffix).is_some()) else {
        return Ok(name);
    };
    let is_nested = async {
        let Ok(image) = shell.storage.open_device(&name, Access::Read).await else {
            return false;
        };
        let format = Format::of(image.disk(), Format::SHORT_REACH).await;
        format.ok().and_then(image_suffix).is_some()
    };
    let is_nested = shell.terminal.interruptible(is_nested).await?;
    Ok(if is_nested { name } else { disk.into() })
}
