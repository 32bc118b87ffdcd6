//! A storage domain that gives each guest a blank disk in memory, for as long as the guest has it.
//!
//! ```python
//! disk = ["backend=scratch, vdev=xvdb, target=16"]    # the target is the size in MiB
//! ```

#![no_std]
#![no_main]

use quod::blkback::{Export, Opened, Options, Target};
use quod::block::RamDisk;

quod::entry!(main);

async fn main(system: quod::System) -> quod::Result {
    let runtime = system.runtime().clone();
    let open = async move |target: &Target| -> Opened {
        let mib: u16 = target.name.parse()?;
        quod::println!("{mib} MiB for domain {}", target.domain);
        // Any `Disk` will do, such as `Disk::new` over a driver of your own.
        let disk = RamDisk::create(&runtime, 512, u64::from(mib) << 11)?;
        Ok(Export::new(disk))
    };
    system.serve_with(Options::default(), open).await
}
