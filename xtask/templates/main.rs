//! Counts its boots in a file on the first disk. `quod run` boots it.

#![no_std]
#![no_main]

use alloc::{format, string::String};

use quod::{Access, System, println};

quod::entry!(main);

async fn main(system: System) -> quod::Result {
    let storage = system.storage();
    storage.mount("xvda", "/data", Access::Write).await?;
    storage.open_or_create("/data/boots.txt").await?;
    let text = String::from_utf8(storage.read("/data/boots.txt").await?)?;
    let boots = text.trim().parse().unwrap_or(0u64) + 1;
    storage
        .write("/data/boots.txt", format!("{boots}\n"))
        .await?;
    println!("This is boot {boots}.");
    Ok(())
}
