//! The example appliances.

use std::fs;

use anyhow::Result;
use quod_tests::{Run, random_bytes, tool};
use quod_xtask::build;
use quod_xtask::lab::{Config, Disk};

use crate::harness::{Lab, scenarios};

scenarios![Xen: [the_boot_counter_counts_in_8_mib, the_converter_trusts_nothing]];

fn example(lab: &Lab, name: &str) -> Result<(std::path::PathBuf, u64)> {
    lab.kernel_and_size(&build::Args {
        example: Some(name.into()),
        features: Some("fat".into()),
        no_default_features: true,
    })
}

fn qemu_img(lab: &Lab, arguments: &str) {
    tool("qemu-img")
        .current_dir(lab.path(""))
        .args(arguments.split(' '))
        .run();
}

fn the_boot_counter_counts_in_8_mib(lab: &Lab) -> Result<()> {
    let (kernel, size) = example(lab, "boot_counter")?;
    assert!(size <= 640 << 10, "the kernel has {size} bytes");

    tool("mkfs.fat")
        .arg("-C")
        .arg(lab.path("fat.raw"))
        .arg("8192")
        .run();
    qemu_img(lab, "convert -O qed fat.raw fat.qed");
    let disk = lab.upload(lab.path("fat.qed"))?;
    lab.grow(&disk, 4 << 20)?;
    let config = Config::new(kernel).memory(8).disk(Disk::blkback(&disk));
    for boot in 1..=2 {
        lab.run(&config)?
            .success()?
            .shows(&format!("boot number {boot}\n"))?;
    }

    lab.download(&disk, lab.path("fat.qed"))?;
    qemu_img(lab, "convert fat.qed fat.raw");
    tool("fsck.fat").arg("-n").arg(lab.path("fat.raw")).run();
    let count = tool("mtype")
        .arg("-i")
        .arg(lab.path("fat.raw"))
        .arg("::boots.txt")
        .run();
    assert_eq!(count, "2\n");
    Ok(())
}

fn the_converter_trusts_nothing(lab: &Lab) -> Result<()> {
    let mut content = random_bytes(7, (3 << 20) + 512);
    content[100_000..2_000_000].fill(0);
    fs::write(lab.path("content"), &content)?;
    qemu_img(lab, "convert -f raw -O qed content good.qed");
    qemu_img(lab, "create -f qed -u -b xvdc -F raw thief.qed 1M");

    let old = vec![0xee; content.len()];
    let [target, secret] = [lab.write(&old)?, lab.write(random_bytes(8, 1 << 20))?];
    let (kernel, _) = example(lab, "qed_to_raw")?;
    let convert = |image: &str| {
        let disks = [image, &target, &secret].map(Disk::blkback);
        lab.run(
            &disks
                .into_iter()
                .fold(Config::new(&kernel).memory(8), Config::disk),
        )
    };

    convert(&lab.upload(lab.path("thief.qed"))?)?.failure("\"xvdc\"")?;
    assert!(lab.read(&target)? == old);

    let good = lab.upload(lab.path("good.qed"))?;
    convert(&good)?.success()?;
    assert!(lab.read(&target)? == content);
    assert!(lab.read(&good)? == fs::read(lab.path("good.qed"))?);
    Ok(())
}
