//! qcow2 and VHD in the guest, on real disks, with QEMU's tools and libvhdi as the judges.

use std::fs::{self, File};

use anyhow::{Result, ensure};
use quod_tests::images::{Vhd, Workshop, mixed_bytes};
use quod_tests::{Run, tool};
use quod_xtask::build;
use quod_xtask::lab::{Config, Disk};

use crate::harness::{Lab, scenarios};
use crate::tool::quod;

scenarios![Xen: [
    a_cloud_image_takes_an_overlay,
    the_tool_and_a_guest_share_an_overlay,
    every_kind_reads_as_its_judge_does_in_16_mib,
    a_guest_converts_in_16_mib,
]];

/// These run only with `QUOD_CONVERT=1`.
pub mod long {
    use super::{linux_boots_from_a_converted_image, scenarios};

    scenarios![Xen: [linux_boots_from_a_converted_image]];
}

const MIB: u64 = 1 << 20;

/// Makes `name` in the shape of Debian's cloud images: compressed, with a GPT in which the root is
/// partition 1 and lies after the BIOS boot partition 14 and the EFI partition 15.
fn make_cloud_image(shop: &Workshop, name: &str) -> Result<()> {
    fs::create_dir_all(shop.path("root/etc"))?;
    shop.write("root/etc/hostname", "debian\n");
    shop.write("root/etc/os-release", "NAME=\"Debian GNU/Linux\"\n");
    shop.write("root/vmlinuz", mixed_bytes(1, MIB as usize));
    shop.write(
        "table",
        "label: gpt\nraw1: start=24576,size=65536,type=L\n\
         raw14: start=2048,size=6144,type=21686148-6449-6E6F-744E-656564454649\n\
         raw15: start=8192,size=16384,type=U\n",
    );
    File::create(shop.path("raw"))?.set_len(48 * MIB)?;
    let mut sfdisk = tool("sfdisk");
    sfdisk.current_dir(shop.path("")).args(["--quiet", "raw"]);
    sfdisk.stdin(File::open(shop.path("table"))?).run();
    shop.run("mkfs.fat -F 16 -s 1 --offset 8192 raw 8192");
    shop.run("mke2fs -qF -t ext4 -b 4096 -d root -E offset=12582912,nodiscard raw 32M");
    shop.run(&format!("qemu-img convert -c -O qcow2 raw {name}"));
    Ok(())
}

fn a_cloud_image_takes_an_overlay(lab: &Lab) -> Result<()> {
    let shop = Workshop::default();
    make_cloud_image(&shop, "xvda")?;
    let base = lab.upload(shop.path("xvda"))?;
    let (overlay, copy) = (lab.blank(8 * MIB)?, lab.blank(16 * MIB)?);
    let mut config = lab.quod()?;
    for disk in [&base, &overlay, &copy] {
        config = config.disk(Disk::blkback(disk));
    }
    let job = "lsblk; mount xvda.qcow2.p1 /d; ls /d/etc; cat /d/etc/os-release; umount /d; \
        try fill xvda.qcow2.p1 0 1k 1; \
        qed create xvdb 48M --backing xvda.qcow2; mount xvdb.qed.p1 /d; write /d/etc/hostname quod; \
        qed create xvdc 48M; cp xvda.qcow2 xvdc.qed";
    let outcome = lab.run(&config.commands(job))?.success()?;
    for text in [
        "xvda.qcow2.p15",
        "fat16",
        "hostname",
        "Debian GNU/Linux",
        "`qed create DEV 50331648 --backing xvda.qcow2`",
    ] {
        outcome.shows(text)?;
    }

    ensure!(lab.read(&base)? == shop.read("xvda"), "the base changed");
    lab.download(&copy, shop.path("copy"))?;
    shop.run("qemu-img compare xvda copy");
    lab.download(&overlay, shop.path("overlay"))?;
    assert_eq!(hostname_by_qemu(&shop, "overlay"), "quod");
    Ok(())
}

/// The host name in a QED overlay on the cloud image, whose root filesystem must be clean.
fn hostname_by_qemu(shop: &Workshop, overlay: &str) -> String {
    shop.write("p1", &shop.content(overlay, "qed")[12 << 20..44 << 20]);
    shop.run("e2fsck -fn p1");
    let mut debugfs = tool("debugfs");
    debugfs.args(["-R", "cat /etc/hostname"]);
    debugfs.arg(shop.path("p1")).run().trim().into()
}

/// A guest changes a file in a cloud image through an overlay that the tool made.
fn the_tool_and_a_guest_share_an_overlay(lab: &Lab) -> Result<()> {
    let shop = Workshop::default();
    make_cloud_image(&shop, "debian.qcow2")?;
    let before = shop.read("debian.qcow2");
    let command = |line: &str| {
        let mut command = quod(&Vec::from_iter(line.split(' ')));
        command.current_dir(shop.path(""));
        command
    };
    let listing = command("disk ls debian.qcow2 /etc").run();
    assert!(listing.contains("hostname"), "{listing}");
    let name = command("disk cat debian.qcow2 /etc/hostname").run();
    assert_eq!(name, "debian\n");
    command("disk create mine.qed --backing debian.qcow2").run();
    let job = "qed open xvdb --backing xvda; mount xvdb.qed.p1 /d; write /d/etc/hostname quod";
    command("run --input debian.qcow2 --disk mine.qed --kernel")
        .arg(lab.kernel(&build::Args::default())?)
        .args(["--", job])
        .run();
    assert_eq!(hostname_by_qemu(&shop, "mine.qed"), "quod");
    ensure!(shop.read("debian.qcow2") == before, "the base changed");
    Ok(())
}

/// The lab's own Debian stands in for a cloud's. Only Quod changes it, and QEMU serves the result.
fn linux_boots_from_a_converted_image(lab: &Lab) -> Result<()> {
    let mut convert = tool("qemu-img");
    convert.args("convert -f raw -O qcow2".split(' '));
    (convert.args([lab.guest_root_file(), lab.path("debian.qcow2")])).run();
    fs::write(lab.path("motd"), "edited by Quod\n")?;
    for line in [
        "disk create mine.qed --backing debian.qcow2",
        "disk put mine.qed motd /etc/motd",
        "disk convert mine.qed changed.qcow2 --compress",
    ] {
        let mut command = quod(&Vec::from_iter(line.split(' ')));
        command.current_dir(lab.path("")).run();
    }
    let root = Disk::qdisk(&lab.upload(lab.path("changed.qcow2"))?).parameter("format=qcow2");
    let linux = lab.linux("grep '^/dev/xvda / ' /proc/mounts; cat /etc/motd", &[])?;
    let mut linux = lab.start(&linux.options("tree=/dev/xvda").disk(root))?;
    linux.wait_for("/dev/xvda / ext4")?;
    linux.wait_for("edited by Quod")?;
    linux.destroy().map(drop)
}

/// Two differencing VHDs, `xvda` over `xvdb`, over a dynamic one from QEMU, `xvdc`. Returns the
/// checksum of what libvhdi reads in them.
fn make_differencing_chain(shop: &Workshop) -> String {
    shop.run("qemu-img convert -O vpc -o force_size=on raw xvdc");
    let mut parent = ("xvdc", *shop.read("xvdc")[68..].first_chunk().unwrap());
    for (name, id) in [("xvdb", 1), ("xvda", 2)] {
        let mut vhd = Vhd::new(shop.read("raw").len(), 2 << 20, id);
        vhd.parent = Some((parent.0.into(), parent.1));
        vhd.scribble(id.into(), 8);
        shop.write(name, vhd.to_bytes());
        parent = (name, vhd.id);
    }
    shop.content_by_libvhdi(&["xvdc", "xvdb", "xvda"]);
    shop.run("sha256sum flat")[..64].into()
}

fn every_kind_reads_as_its_judge_does_in_16_mib(lab: &Lab) -> Result<()> {
    let shop = Workshop::default();
    shop.write("raw", mixed_bytes(2, 3 * MIB as usize));
    let chain = make_differencing_chain(&shop);
    let mut expected = vec![format!("{chain}  xvda.vhd\n")];
    let mut job = String::from("sha256 xvda.vhd\n");
    let mut judge = |name: &str, format: &str, suffix: &str| {
        shop.content(name, format);
        let sum = &shop.run("sha256sum flat")[..64];
        expected.push(format!("{sum}  {name}.{suffix}\n"));
        // Closing it gives its caches back.
        job += &format!("sha256 {name}.{suffix}; qed close {name}\n");
    };

    judge("xvdc", "vpc", "vhd");
    shop.run("qemu-img convert -O vpc -o subformat=fixed raw xvdd");
    judge("xvdd", "vpc", "vhd");
    for (name, options) in [
        ("xvde", "compat=0.10,cluster_size=512"),
        ("xvdf", "cluster_size=2M"),
        ("xvdg", "compression_type=zstd"),
    ] {
        shop.run(&format!(
            "qemu-img convert -c -O qcow2 -o {options} raw {name}"
        ));
        judge(name, "qcow2", "qcow2");
    }
    shop.run("qemu-img create -f qcow2 -o extended_l2=on -F vpc -b xvdc xvdh 4M");
    shop.scribble("xvdh", 4 * MIB, 1);
    shop.pad("xvdh", 0);
    judge("xvdh", "qcow2", "qcow2");
    shop.run("qemu-img create -f qed -F qcow2 -b xvdh xvdi");
    shop.scribble("xvdi", 4 * MIB, 2);
    judge("xvdi", "qed", "qed");

    // More pages of tables than the cache holds, up to the last sector of 1 TiB.
    let place = |index: u64| (1 << 40) - 512 - index * (6 << 30);
    shop.run("qemu-img create -f qcow2 -o cluster_size=4k xvdj 1T");
    shop.io(
        "xvdj",
        (0..160).map(|index| format!("write -P 7 {} 512", place(index))),
    );
    shop.run("qemu-img create -f vpc -o force_size=on xvdk 1T");
    shop.io("xvdk", [format!("write -P 7 {} 512", place(0))]);
    job.extend((0..160).map(|index| format!("sha256 xvdj.qcow2 {} 512\n", place(index))));
    job += &format!("sha256 xvdk.vhd {} 512\n", place(0));
    // This ends only because what is unallocated is not read.
    job += "qed create xvdl 1T; cp xvdk.vhd xvdl.qed\n";
    job += &format!("sha256 xvdl.qed {} 512\n", place(0));
    job += "bench xvdc.vhd rw=randread iodepth=8 runtime=0.2\n";

    let mut config = lab.quod()?.memory(16).ramdisk(&lab.write(job)?);
    for letter in 'a'..='k' {
        let path = lab.upload(shop.path(&format!("xvd{letter}")))?;
        let disk = Disk::blkback(&path).read_only();
        config = config.disk(if letter == 'h' {
            disk.sector_size(4096)
        } else {
            disk
        });
    }
    config = config.disk(Disk::blkback(&lab.blank(4 * MIB)?));
    let outcome = lab.run(&config)?.success()?;
    for line in &expected {
        outcome.shows(line)?;
    }
    shop.write("sevens", [7; 512]);
    let sevens = &shop.run("sha256sum sevens")[..64];
    assert_eq!(outcome.console.matches(sevens).count(), 162);
    let copied = outcome.json()[0]["bytes_copied_per_request"].as_f64();
    assert_eq!(copied, Some(0.0));
    Ok(())
}

fn a_guest_converts_in_16_mib(lab: &Lab) -> Result<()> {
    let shop = Workshop::default();
    shop.write("raw", mixed_bytes(3, 3 * MIB as usize));
    let (source, qcow2, vhd) = (
        lab.upload(shop.path("raw"))?,
        lab.blank(8 * MIB)?,
        lab.blank(8 * MIB)?,
    );
    let guest = ([&source, &qcow2, &vhd]
        .map(|file| Disk::blkback(file))
        .into_iter())
    .fold(lab.quod()?.memory(16), Config::disk)
    .commands("convert qcow2 xvda xvdb --compress; convert vhd xvda xvdc");
    lab.run(&guest)?.success()?;
    for (image, name, format) in [(qcow2, "new.qcow2", "qcow2"), (vhd, "new.vhd", "vpc")] {
        lab.download(&image, shop.path(name))?;
        shop.run(&format!("qemu-img compare -f raw -F {format} raw {name}"));
    }
    shop.run("qemu-img check new.qcow2");
    Ok(())
}
