//! The two promises: a program written against release 68a03dd builds and runs unchanged, and the
//! disks that it filled on that release open whole.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use anyhow::Result;
use quod_tests::filesystems::Image;
use quod_tests::{Run, tool};
use quod_xtask::lab::{Config, Disk};
use quod_xtask::project::Project;

use crate::harness::{Lab, scenarios};
use crate::tool::quod;

scenarios![Xen: [its_program_builds_and_runs, its_disks_open_whole_and_take_writes]];

/// The appliance's files, in the order of their names, hash to this.
const FROZEN: &str = "33fa042f4d4ceb771398f99d5f724717a9d652581d9c6f932b4bebc2c2b35806";

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("released")
}

/// The frozen appliance, built on today's code as its owner would build it.
fn appliance() -> Config {
    static KERNEL: LazyLock<String> = LazyLock::new(|| {
        let project = Project::find().unwrap();
        let appliance = folder().join("appliance");
        // With the workspace's versions and its target folder, the libraries are built only once.
        let lock = project.root().join("Cargo.lock");
        fs::copy(lock, appliance.join("Cargo.lock")).unwrap();
        let mut build = quod(&["build"]);
        build.env("CARGO_TARGET_DIR", project.output().parent().unwrap());
        build.current_dir(appliance).run()
    });
    Config::new(KERNEL.trim_end())
}

fn its_program_builds_and_runs(lab: &Lab) -> Result<()> {
    let appliance_folder = folder().join("appliance");
    let sources = fs::read_dir(appliance_folder.join("src"))?;
    let mut files = Vec::from_iter(sources.flatten().map(|entry| entry.path()));
    files.push(appliance_folder.join("Cargo.toml"));
    files.sort();
    let text = files.iter().map(fs::read).collect::<Result<Vec<_>, _>>()?;
    fs::write(lab.path("all"), text.concat())?;
    let hash = tool("sha256sum").arg(lab.path("all")).run();
    assert_eq!(&hash[..64], FROZEN, "the appliance must never be edited");

    let config = appliance().disk(Disk::blkback(&lab.blank(1 << 20)?));
    let outcome = lab.run(&config.commands("api"))?.success()?;
    outcome.shows("the released API works\n")?;
    Ok(())
}

fn its_disks_open_whole_and_take_writes(lab: &Lab) -> Result<()> {
    let archive = lab.path("disks.tar");
    let packed = folder().join("disks.tar.zst");
    tool("zstd")
        .arg("-d")
        .arg(packed)
        .arg("-o")
        .arg(&archive)
        .run();
    tool("tar")
        .arg("-xf")
        .arg(archive)
        .arg("-C")
        .arg(lab.path(""))
        .run();

    let names = [
        "a-ext4.qed",
        "b-fat.qed",
        "c-ext4-unclean.qed",
        "d-exfat.raw",
        "e-ext2.raw",
        "f-ext3-unclean.raw",
    ];
    let (mut config, mut disks) = (appliance(), Vec::new());
    for name in names {
        if name.contains("unclean") {
            let log = raw(&lab.path(name)).debugfs("logdump");
            assert!(log.contains("commit block"), "{name} has nothing to replay");
        }
        let disk = lab.upload(lab.path(name))?;
        config = config.disk(Disk::blkback(&disk));
        disks.push(disk);
    }
    let outcome = lab.run(&config.commands("load"))?.success()?;
    outcome.shows("all is loaded\n")?;

    for (name, disk) in names.iter().zip(disks) {
        lab.download(&disk, lab.path(name))?;
        raw(&lab.path(name)).check();
    }
    Ok(())
}

/// The content of a disk, as QEMU reads it.
fn raw(disk: &Path) -> Image {
    let image = Image::blank(0);
    let mut convert = tool("qemu-img");
    convert.args(["convert", "-O", "raw"]).arg(disk);
    convert.arg(image.path()).run();
    image
}
