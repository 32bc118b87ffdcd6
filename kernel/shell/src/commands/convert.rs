//! `convert`: writing a device's content as a qcow2 or VHD image.

use alloc::vec::Vec;

use quod_block::ByteOffset;
use quod_images::{NewFormat, Writer};
use quod_storage::Access;
use sha2::{Digest, Sha256};

use super::stream::{Endpoint, chunk_size};
use crate::{
    error::{Error, Result, Usage},
    progress::Progress,
    shell::Shell,
    syntax::Arguments,
};

pub async fn convert(shell: &Shell, mut arguments: Arguments) -> Result {
    let compress = arguments.flag("--compress");
    let word = arguments.word("the format")?;
    let (from, to) = (arguments.word("FROM")?, arguments.last("DEV")?);
    let format = match word.as_str() {
        "qcow2" => NewFormat::Qcow2 { compress },
        _ if compress => return Err(Usage::invalid("the format", word, "qcow2, to compress")),
        "vhd" => new_vhd(shell),
        _ => return Err(Usage::invalid("the format", word, "qcow2 or vhd")),
    };
    let source = Endpoint::source(shell, shell.name(&from).await).await?;
    source.target(shell, &to).await?;
    let target = shell.device(&to, Access::Write).await?;
    let about = |error: quod_images::Error| Error::Convert(to.clone(), error);

    let size = source.size().await?;
    let mut image = Writer::new(target.disk(), format, size)
        .await
        .map_err(about)?;
    let (progress, mut bytes, mut offset) = (Progress::new(shell, size), Vec::new(), 0);
    while offset < size {
        shell.checkpoint().await?;
        let (mut end, is_hole) = source.run_at(offset, size).await?;
        if !is_hole {
            let length = (end - offset).min(chunk_size(shell) as u64);
            bytes.clear();
            source
                .read_onto(offset, length as usize, &mut bytes)
                .await?;
            image
                .write(ByteOffset(offset), &bytes)
                .await
                .map_err(about)?;
            end = offset + length;
        }
        progress.advance(end - offset)?;
        offset = end;
    }
    let length = image.finish().await.map_err(about)?;
    drop(progress);
    shell.print(format_args!("{to}: wrote {length} bytes"));
    Ok(())
}

/// A VHD needs a unique id. A guest has no source of randomness, so the id is a hash of the wall
/// clock and the uptime.
fn new_vhd(shell: &Shell) -> NewFormat {
    let created = shell.storage.now();
    let clocks = [
        created.as_nanos(),
        shell.storage.runtime().now().as_nanos().into(),
    ];
    let hash = Sha256::digest(clocks.map(u128::to_le_bytes).as_flattened());
    let id = core::array::from_fn(|index| hash[index]);
    NewFormat::Vhd { id, created }
}
