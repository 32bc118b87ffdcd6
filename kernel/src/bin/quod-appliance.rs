//! The stock appliance: the shell, with every driver and filesystem.

#![no_std]
#![no_main]

quod::entry!(main);

async fn main(system: quod::System) -> quod::Result {
    system.stock().await
}
