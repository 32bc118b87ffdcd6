//! qcow2 images that qemu-img and qemu-io make.

use quod_block::{ByteOffset, Request, Sector};
use quod_tests::assert_fails;
use quod_tests::images::mixed_bytes;

use crate::rig::{MIB, Rig};

const SIZE: u64 = 5 * MIB + 1536;

/// How many bytes `qemu-img map` knows to be zero without reading them.
fn zeroes_by_qemu(rig: &Rig, name: &str) -> u64 {
    let map = rig.run(&format!("qemu-img map --output=json {name}"));
    let runs: Vec<serde_json::Value> = serde_json::from_str(&map).unwrap();
    let zero = runs.iter().filter(|run| run["data"] == false);
    zero.map(|run| run["length"].as_u64().unwrap()).sum()
}

#[test]
fn every_cluster_size_and_version_reads_as_in_qemu() {
    let rig = Rig::new();
    rig.write("base", mixed_bytes(1, 3 * MIB as usize + 512));
    rig.attach("base");
    for bits in 9..=21 {
        let variants = ["compat=0.10", "compat=1.1", "extended_l2=on"];
        let variants = &variants[(bits % 2)..if bits < 14 { 2 } else { 3 }];
        for (variant, seed) in variants.iter().zip(bits as u64 * 3..) {
            let backing = ["", "-F raw -b base"][seed as usize / 2 % 2];
            let options = format!("-o cluster_size={},{variant} {backing}", 1 << bits);
            rig.run(&format!("qemu-img create -f qcow2 {options} top {SIZE}"));
            rig.scribble("top", SIZE, seed);
            rig.attach_with("top", [512, 4096][seed as usize % 2]);
            let zeroes = rig.assert_as_qemu("top", "qcow2", &options);
            assert_eq!(zeroes, zeroes_by_qemu(&rig, "top"), "{options}");
        }
    }
}

#[test]
fn compressed_clusters_read_as_in_qemu() {
    let rig = Rig::new();
    rig.write("raw", mixed_bytes(2, 2 * MIB as usize + 1536));
    for method in ["zlib", "zstd"] {
        for (options, block_size) in [
            ("cluster_size=512", 512),
            ("cluster_size=4k", 4096),
            ("cluster_size=64k", 512),
            ("cluster_size=64k,extended_l2=on", 4096),
            ("cluster_size=2M", 512),
        ] {
            let options = format!("compression_type={method},{options}");
            rig.run(&format!(
                "qemu-img convert -c -O qcow2 -o {options} raw top"
            ));
            rig.io("top", ["write -P 1 700k 3k", "write -z 128k 64k"]);
            rig.attach_with("top", block_size);
            rig.assert_as_qemu("top", "qcow2", &options);
        }
    }
}

#[test]
fn snapshots_resizing_preallocation_and_the_dirty_bit_change_nothing() {
    let rig = Rig::new();
    rig.run("qemu-img create -f qcow2 -o cluster_size=1k,refcount_bits=8 top 1M");
    for (seed, step) in (1..).zip([
        "snapshot -c one top",
        "resize top 9M",
        "snapshot -c two top",
        "snapshot -a one top",
    ]) {
        rig.scribble("top", MIB, seed);
        rig.run(&format!("qemu-img {step}"));
        rig.attach("top");
        rig.assert_as_qemu("top", "qcow2", step);
    }

    rig.run("qemu-img create -f qcow2 -o preallocation=metadata top 3M");
    rig.scribble("top", 3 * MIB, 5);
    rig.attach("top");
    rig.assert_as_qemu("top", "qcow2", "preallocated");

    // A writer with lazy reference counts that dies leaves the image dirty.
    rig.run("qemu-img create -f qcow2 -o lazy_refcounts=on top 3M");
    let mut writer = quod_tests::tool("qemu-io");
    writer.args([
        "-c",
        "write -P 5 1M 100k",
        "-c",
        "flush",
        "-c",
        "sigraise 9",
    ]);
    assert!(
        !writer
            .arg(rig.path("top"))
            .output()
            .unwrap()
            .status
            .success()
    );
    rig.attach("top");
    let info = rig.wait(rig.storage.image_info("top")).unwrap().unwrap();
    assert_eq!(info.details.get("dirty"), Some("true"));
    assert_eq!(rig.content("top", "qcow2")[MIB as usize], 5);
    rig.assert_as_qemu("top", "qcow2", "dirty");
}

#[test]
fn what_cannot_be_read_is_refused_by_name() {
    let rig = Rig::new();
    let refused = |text: &str| {
        rig.attach("top");
        assert_fails(rig.open("top.qcow2"), text);
    };
    let secret = "--object secret,id=s,data=word -o encrypt.format=aes,encrypt.key-secret=s";
    rig.run(&format!("qemu-img create -f qcow2 {secret} top 1M"));
    refused("an encrypted qcow2 image");
    rig.run("qemu-img create -f qcow2 -o data_file=data top 1M");
    refused("external data file");
    rig.run("qemu-img create -f qcow top 1M");
    refused("found a qcow image");
    rig.write("top", [0; 4096]);
    refused("not a qcow2 image: found a blank disk");

    rig.run("qemu-img create -f qcow2 top 1M");
    rig.edit("top", |image| image[79] = 2);
    refused("marked corrupt");
    // The table of feature names starts with the dirty bit, which here becomes bit 9.
    rig.edit("top", |image| {
        let name = image.windows(9).position(|text| text == b"dirty bit");
        (image[name.unwrap() - 1], image[78], image[79]) = (9, 2, 0);
    });
    refused("unknown feature \"dirty bit\" (incompatible bit 9)");

    // A loop device drops the end of such a file, and with it the L1 table.
    rig.run("qemu-img create -f qcow2 top 1G");
    rig.edit("top", |image| image.truncate(image.len() / 512 * 512));
    refused("truncate -s %512");
    rig.edit("top", |image| image.truncate(image.len() - 512));
    refused("cut short, so copy it again");
}

#[test]
fn data_is_read_in_place_and_a_compressed_cluster_once() {
    let rig = Rig::new();
    rig.write("raw", b"text".repeat(MIB as usize / 4));
    for (flags, copies) in [("", 0), ("-c", 1)] {
        rig.run(&format!("qemu-img convert {flags} -O qcow2 raw top"));
        let (lower, device) = (rig.attach("top"), rig.open("top.qcow2").unwrap());
        let (disk, buffer) = (device.disk(), rig.wait(lower.buffer(MIB as usize)).unwrap());
        rig.wait(disk.read_at(ByteOffset(MIB - 1), &mut [0]))
            .unwrap();

        lower.take_stats();
        let copied = lower.pool().bytes_copied();
        rig.wait(disk.queue(Request::read(Sector(0), 2048, &buffer, 0)))
            .unwrap();
        assert_eq!(lower.take_stats().read.count, 1, "{flags}");
        assert_eq!((lower.pool().bytes_copied() - copied) / MIB, copies);

        let small = (0..16).map(|page| disk.queue(Request::read(Sector(page * 8), 8, &buffer, 0)));
        for read in Vec::from_iter(small) {
            rig.wait(read).unwrap();
        }
        assert_eq!(lower.take_stats().read.count, [16, 1][copies as usize]);
    }
}
