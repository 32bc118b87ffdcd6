//! An appliance written against release 68a03dd. It must build and run, unchanged, on every later
//! one. Never edit it: if it breaks, so do other people's programs.
//!
//! | argument | it does |
//! |---|---|
//! | `api` | uses the public API broadly, on RAM disks and on a blank `xvda` of 1 MiB |
//! | `store` | fills `xvda` to `xvdf`, then waits to be destroyed with two of them still mounted |
//! | `load` | checks what `store` left, and adds to it |
//! | anything else | hands it to the stock shell |
#![no_std]
#![no_main]
#![allow(deprecated)]

mod blocks;
mod files;
mod images;
mod stored;
mod tasks;

quod::entry!(main);

async fn main(system: quod::System) -> quod::Result {
    match system.arguments().map(str::trim) {
        Some("api") => {
            tasks::run(&system).await?;
            blocks::run(&system).await?;
            images::run(&system).await?;
            files::run(&system).await?;
            quod::log::info!("logging works");
            quod::print!("the released API ");
            quod::println!("works");
            system.power_off().await
        }
        Some("store") => stored::store(&system).await,
        Some("load") => stored::load(&system).await,
        Some("reboot") => system.reboot().await,
        _ => system.shell().await,
    }
}
