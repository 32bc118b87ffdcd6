//! The whole path, from `xl create` to files in a QED image, judged by outside tools.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use quod_tests::{Run, random_bytes, tool};
use quod_xtask::lab::{Disk, INSTRUCTIONS_PER_SECOND};

use crate::harness::{Lab, scenarios};

scenarios![Xen: [copies_a_file_inside_qed, hashes_as_fast_as_the_processor_can, bad_input_is_named]];

fn copies_a_file_inside_qed(lab: &Lab) -> Result<()> {
    let big = random_bytes(2, (8 << 20) + 123);
    let image = fat_in_qed(lab, &big)?;
    let hash = tool("sha256sum").arg(lab.path("big.bin")).run();
    let mut padded = File::options().append(true).open(&image)?;
    padded.write_all(&vec![0xa5; 16 << 20])?;

    let disk = lab.upload(&image)?;
    let config = lab.quod()?.disk(Disk::blkback(&disk).stock_script());
    let job = "mount xvda /d; sha256 /d/big.bin; cp /d/big.bin /d/copy.bin; inspect xvda";
    let outcome = lab.run(&config.commands(job))?.success()?;
    outcome.shows(&format!("{}  /d/big.bin\n", &hash[..64]))?;
    assert!(outcome.value::<u32>("ring-pages")? > 1);
    assert!(outcome.value::<u64>("indirect-requests")? > 0);

    lab.download(&disk, &image)?;
    // Status 3 is for leaks alone, which is what qemu-img calls the room that is left.
    let check = tool("qemu-img").arg("check").arg(&image).output()?;
    assert!(matches!(check.status.code(), Some(0 | 3)), "{check:?}");
    let raw = lab.path("after.raw");
    convert(&image, "raw", &raw);
    tool("fsck.fat").arg("-n").arg(&raw).run();
    for name in ["::big.bin", "::copy.bin"] {
        let read = tool("mtype").arg("-i").arg(&raw).arg(name).output()?;
        assert!(read.stdout == big, "{name} differs");
    }
    Ok(())
}

/// The Intel host counts instructions, which shows whether the SHA extensions did the work.
fn hashes_as_fast_as_the_processor_can(lab: &Lab) -> Result<()> {
    const BYTES: usize = 4 << 20;
    // The portable code takes about 55 instructions a byte, and the extensions about 14.
    const INSTRUCTIONS_A_BYTE: f64 = 32.0;
    let disk = lab.write(random_bytes(3, BYTES))?;
    let hash = lab.sh(&format!("sha256sum {disk}"))?;
    let config = lab.quod()?.disk(Disk::blkback(&disk));
    let outcome = lab.run(&config.commands("flush xvda; time sha256 xvda"))?;
    outcome.shows(&format!("{}  xvda\n", &hash[..64]))?;
    if lab.is_intel() {
        let time: String = outcome.value("time")?;
        let seconds: f64 = time.trim_end_matches(" s").parse()?;
        let cost = seconds * INSTRUCTIONS_PER_SECOND as f64 / BYTES as f64;
        let has_extensions = lab.sh("grep ^flags /proc/cpuinfo")?.contains(" sha_ni");
        eprint!("({cost:.1} instructions a byte; SHA extensions: {has_extensions}) ");
        assert_eq!(cost < INSTRUCTIONS_A_BYTE, has_extensions);
    }
    Ok(())
}

fn bad_input_is_named(lab: &Lab) -> Result<()> {
    let full = fat_in_qed(lab, b"content")?;
    let vmdk = lab.path("other.vmdk");
    convert(&full, "vmdk", &vmdk);
    let config = lab
        .quod()?
        .disk(Disk::blkback(&lab.upload(&full)?))
        .disk(Disk::blkback(&lab.upload(&vmdk)?))
        .disk(Disk::blkback(&lab.blank(1 << 20)?));
    for (commands, cause) in [
        ("mount xvdq /d", "xvda, xvdb, xvdc"),
        ("qed open xvdb", "qemu-img convert -f vmdk"),
        ("mount xvdc /d", "no filesystem"),
        ("frobnicate /d", "frobnicate"),
        ("fill xvda.qed 40M 4M 1", "disk grow"),
    ] {
        let script = format!("{commands}; echo went on");
        let outcome = lab.run(&config.clone().commands(script))?.failure(cause)?;
        assert!(!outcome.console.contains("\nwent on"));
    }
    Ok(())
}

/// A 64 MiB FAT volume that holds `big.bin`, converted by qemu-img and so without free space.
fn fat_in_qed(lab: &Lab, content: &[u8]) -> Result<PathBuf> {
    let [file, raw, image] = ["big.bin", "fat.raw", "fat.qed"].map(|name| lab.path(name));
    fs::write(&file, content)?;
    tool("mkfs.fat").arg("-C").arg(&raw).arg("65536").run();
    let mut mcopy = tool("mcopy");
    mcopy.arg("-i").arg(&raw).arg(&file).arg("::").run();
    convert(&raw, "qed", &image);
    Ok(image)
}

fn convert(from: &Path, format: &str, to: &Path) {
    let mut qemu_img = tool("qemu-img");
    qemu_img.args(["convert", "-O", format]).args([from, to]);
    qemu_img.run();
}
