//! The `qed` commands. Each names the device that holds the image.

use alloc::string::{String, ToString};

use quod_qed::CreateOptions;

use crate::shell::{
    Shell,
    error::{Error, Result},
    syntax::Arguments,
};
use crate::storage::{BackingChoice, ImageOptions};

pub async fn open(shell: &Shell, mut arguments: Arguments) -> Result {
    let backing = arguments.option("--backing")?;
    let options = ImageOptions::default()
        .read_only(arguments.flag("--ro"))
        .backing(backing.map_or(BackingChoice::Stored, BackingChoice::Device));
    let host = holder(arguments.last("DEV")?);
    shell
        .attend(shell.storage.open_image(&host, &options))
        .await?;
    Ok(())
}

pub async fn create(shell: &Shell, mut arguments: Arguments) -> Result {
    let (cluster, backing) = (
        arguments.option("--cluster")?,
        arguments.option("--backing")?,
    );
    let host = arguments.word("DEV")?;
    let mut options = CreateOptions::new(arguments.size("SIZE")?);
    arguments.finish()?;
    if let Some(cluster) = cluster {
        options = options.cluster_size(Arguments::to_size("--cluster", cluster)?);
    }
    // Only the wait for the disk may be interrupted: half a header is no use to anybody.
    shell.device(&host, crate::storage::Access::Read).await?;
    Ok(shell
        .storage
        .create_image(&host, options, backing.as_deref())
        .await?)
}

pub async fn check(shell: &Shell, mut arguments: Arguments) -> Result {
    let repair = arguments.flag("--repair");
    let host = holder(arguments.last("DEV")?);
    let report = if repair {
        shell.storage.repair_image(&host).await?
    } else {
        shell.attend(shell.storage.check_image(&host)).await?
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
    let (host, size) = (holder(arguments.word("DEV")?), arguments.size("SIZE")?);
    arguments.finish()?;
    Ok(shell.storage.resize_image(&host, size).await?)
}

pub async fn close(shell: &Shell, arguments: Arguments) -> Result {
    let host = holder(arguments.last("DEV")?);
    Ok(shell.storage.close_image(&host).await?)
}

/// People name the image as often as its disk, so `xvda.qed` means the image on `xvda`.
fn holder(name: String) -> String {
    name.strip_suffix(".qed").map(String::from).unwrap_or(name)
}
