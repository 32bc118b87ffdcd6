//! What the disks hold, and the checks that a load did to them what it claims.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use quod_lab::process::capture;
use quod_lab::{Disk, Host, Shell, cache};
use quod_xtask::project::Project;
use serde_json::Value;

/// Where `xtask/chores/examples/linux-work.rs` is, in dom0 and in the Linux guests.
pub const PROGRAM: &str = "/tmp/linux-work";
/// The unit in which a disk is compared.
pub const BLOCK_BYTES: u64 = 4096;

/// Fills and compares files in dom0. Every block of a filled file differs, and none is zero.
#[derive(Clone)]
pub struct Data {
    host: Host,
}

impl Data {
    /// Compiles the program, statically, so that it runs on the lab's Debian whatever ours is.
    pub fn build(project: &Project) -> Result<PathBuf> {
        let source = project.root().join("xtask/chores/examples/linux-work.rs");
        let version = cache::fingerprint(&std::fs::read_to_string(&source)?);
        let program = project.output().join(format!("linux-work-{version}"));
        if !program.exists() {
            let mut rustc = Command::new("rustc");
            rustc.args(["--edition=2024", "-O", "-Cpanic=abort", "-Cstrip=symbols"]);
            rustc.args(["-Ctarget-feature=+crt-static", "-o"]);
            capture(rustc.arg(&program).arg(source))?;
        }
        Ok(program)
    }

    pub fn install(host: &Host, program: &Path) -> Result<Self> {
        host.sh(&format!("install {} {PROGRAM}", host.upload(program)?))?;
        Ok(Self { host: host.clone() })
    }

    /// The program as a disk, which is how it reaches a Linux guest.
    pub fn program_disk(&self) -> Result<Disk> {
        let copy = self.host.new_path();
        (self.host).sh(&format!("cp {PROGRAM} {copy}; truncate -s %512 {copy}"))?;
        Ok(Disk::blkback(&copy).read_only())
    }

    /// A new file in dom0's memory. It has no holes, which are quick to read and slow to write.
    pub fn disk(&self, mib: u64) -> Result<String> {
        let path = self.host.new_path();
        self.fill(&path, mib).map(|()| path)
    }

    pub fn fill(&self, path: &str, mib: u64) -> Result<()> {
        let fill = format!("{PROGRAM} {path} work=fill size={}", mib << 20);
        self.host.sh(&fill).map(drop)
    }

    /// Requires that at least `blocks` of a filled file were overwritten, and the rest left whole.
    pub fn ensure_written(&self, path: &str, blocks: u64) -> Result<()> {
        let report = report(&self.host.sh(&format!("{PROGRAM} {path} work=compare"))?)?;
        ensure!(
            report["other"] == 0 && report["written"].as_u64() >= Some(blocks),
            "a load should have written {blocks} blocks and spoiled none, but left {report}"
        );
        Ok(())
    }

    /// Requires that a stretch of Quod's `device` reads as that of the filled file `path`.
    pub fn ensure_read(&self, quod: &mut Shell, device: &str, path: &str) -> Result<()> {
        let stretch = format!("dd if={path} bs=256k skip=5 count=1 status=none | sha256sum");
        let expected = self.host.sh(&stretch)?;
        let found = quod.ask(&format!("sha256 {device} 1280k 256k"))?;
        ensure!(found.contains(&expected[..64]), "{device} reads wrongly");
        Ok(())
    }
}

/// The last line of JSON in `output`.
pub fn report(output: &str) -> Result<Value> {
    let mut lines = output.lines().filter(|line| line.starts_with('{'));
    let report = lines.next_back().and_then(|line| line.parse().ok());
    report.with_context(|| format!("there is no report in:\n{output}"))
}

/// The number under `key` in a report.
pub fn figure(report: &Value, key: &str) -> Result<f64> {
    (report[key].as_f64()).with_context(|| format!("no {key} in {report}"))
}
