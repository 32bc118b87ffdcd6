//! Counts its boots in a file on the first disk.
#![no_std]
#![no_main]

quod::entry!(main);

async fn main(system: quod::System) -> quod::Result {
    // While this lives, `xl shutdown` lets `main` finish.
    let _patience = system.shutdown_requested();
    let storage = system.storage();
    storage.mount("xvda", "/", quod::Access::Write).await?;
    let boots = match storage.read("/boots.txt").await {
        Err(error) if error.is_not_found() => 1,
        text => str::from_utf8(&text?)?.trim().parse::<u64>()? + 1,
    };
    storage
        .write("/boots.txt", alloc::format!("{boots}\n"))
        .await?;
    quod::println!("boot number {boots}");
    Ok(())
}
