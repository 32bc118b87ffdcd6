//! Converts the QED image on `xvda` to raw data on `xvdb`.
//!
//! The image may come from anybody. It is parsed in a guest that has these two disks and nothing
//! else, it is never written, and it cannot pull in another disk by naming it as its backing file.
#![no_std]
#![no_main]

use alloc::format;

use quod::Access;
use quod::block::{ByteOffset, Disk, Result};
use quod::storage::{BackingChoice, ImageOptions};

const CHUNK: usize = 256 << 10;
const TASKS: usize = 4;

quod::entry!(main);

async fn main(system: quod::System) -> quod::Result {
    let storage = system.storage();
    let options = ImageOptions::default()
        .read_only(true)
        .backing(BackingChoice::Refuse);
    let image = storage.open_image("xvda", &options).await?;
    let report = storage.check_image("xvda").await?;
    if !report.is_sound() {
        return Err(format!("the image is damaged:\n{report}").into());
    }
    let raw = storage.open_device("xvdb", Access::Write).await?;
    let (size, room) = (image.disk().info().size(), raw.disk().info().size());
    if size > room {
        return Err(format!("the image has {size} bytes, and xvdb only {room}").into());
    }

    let tasks: [_; TASKS] = core::array::from_fn(|index| {
        system.spawn(copy_share(image.disk().clone(), raw.disk().clone(), index))
    });
    for task in tasks {
        task.await?;
    }
    raw.disk().flush().await?;
    quod::println!("converted {size} bytes");
    Ok(())
}

/// Copies every `TASKS`th chunk, from chunk `first` on.
async fn copy_share(from: Disk, to: Disk, first: usize) -> Result {
    let (buffer, size) = (to.buffer(CHUNK).await?, from.info().size());
    for offset in (0..size).step_by(CHUNK).skip(first).step_by(TASKS) {
        let length = (size - offset).min(CHUNK as u64) as usize;
        from.read_into(ByteOffset(offset), &buffer, 0, length)
            .await?;
        to.write_from(ByteOffset(offset), &buffer, 0, length)
            .await?;
    }
    Ok(())
}
