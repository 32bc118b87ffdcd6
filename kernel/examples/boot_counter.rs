//! Counts its boots in a file on the first disk.
#![cfg_attr(not(test), no_std, no_main)]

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

/// `cargo test` runs these on this machine, with no Xen.
#[cfg(test)]
mod tests {
    use quod::fs::{MkfsOptions, NewFileSystem};
    use quod::testing::Machine;
    use quod::{Access, System};

    #[test]
    fn each_boot_is_counted() -> quod::Result {
        let machine = Machine::new().ram_disk("xvda", 8 << 20);
        machine.boot(async |system: System| {
            let storage = system.storage();
            storage
                .mkfs("xvda", &MkfsOptions::new(NewFileSystem::Fat))
                .await?;
            Ok(())
        })?;
        machine.boot(super::main)?;
        machine.boot(super::main)?;
        machine.boot(async |system: System| {
            let storage = system.storage();
            storage.mount("xvda", "/", Access::Read).await?;
            assert_eq!(storage.read("/boots.txt").await?, b"2\n");
            Ok(())
        })
    }
}
