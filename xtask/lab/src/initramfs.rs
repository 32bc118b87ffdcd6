//! The initial file system of the lab's Linux. It carries our scripts, so the cache holds none.

use std::fs;

use anyhow::Result;

use super::system::System;

/// The programs that end up on the `PATH`.
const SCRIPTS: &[(&str, &str)] = &[
    ("quod-agent", include_str!("dom0/quod-agent")),
    ("quod-cpu-time", include_str!("dom0/quod-cpu-time")),
    ("quod-hotplug", include_str!("dom0/quod-hotplug")),
    ("quod-init", include_str!("dom0/quod-init")),
    ("quod-scsi", include_str!("dom0/quod-scsi")),
];

/// Builds the archive. `drivers` are more modules to load, in order, and `job` is the script that
/// a Linux guest runs.
pub fn build(system: &System, drivers: &[Vec<u8>], job: &str) -> Result<Vec<u8>> {
    let mut archive = Cpio::default();
    for folder in ["bin", "modules", "quod"] {
        archive.add(folder, FOLDER, &[]);
    }
    archive.add("init", PROGRAM, include_bytes!("dom0/find-root"));
    archive.add("bin/busybox", PROGRAM, &fs::read(system.file("busybox"))?);
    let blkfront = "xen-blkfront.ko";
    archive.add(blkfront, PROGRAM, &fs::read(system.file(blkfront))?);
    for module in fs::read_dir(system.file("modules"))? {
        let module = module?;
        let name = format!("modules/{}", module.file_name().display());
        archive.add(&name, PROGRAM, &fs::read(module.path())?);
    }
    for (order, driver) in drivers.iter().enumerate() {
        archive.add(&format!("modules/driver-{order:02}.ko"), PROGRAM, driver);
    }
    for (name, text) in SCRIPTS.iter().chain(&[("job", job)]) {
        archive.add(&format!("quod/{name}"), PROGRAM, text.as_bytes());
    }
    archive.add("TRAILER!!!", 0, &[]);
    Ok(archive.0)
}

const FOLDER: usize = 0o040_755;
const PROGRAM: usize = 0o100_755;

/// An archive in cpio's "newc" format.
#[derive(Default)]
struct Cpio(Vec<u8>);

impl Cpio {
    fn add(&mut self, name: &str, mode: usize, content: &[u8]) {
        let (inode, links, size, name_size) = (self.0.len(), 1, content.len(), name.len() + 1);
        // The zeroes are the owner, the time, device numbers and a checksum.
        let fields = [inode, mode, 0, 0, links, 0, size, 0, 0, 0, 0, name_size, 0];
        let fields = fields.map(|field| format!("{field:08x}")).concat();
        for part in [format!("070701{fields}{name}\0").as_bytes(), content] {
            self.0.extend_from_slice(part);
            self.0.resize(self.0.len().next_multiple_of(4), 0);
        }
    }
}
