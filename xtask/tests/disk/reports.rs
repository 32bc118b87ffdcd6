//! What the tool says of a disk, to people and as JSON.

use std::fs::{self, File};

use anyhow::Result;
use serde_json::json;

use crate::folder::Folder;

/// Makes the disk `raw`, with FAT in partition 15 and a larger ext4 in partition 1.
fn partitioned() -> Result<Folder> {
    let here = Folder::new()?;
    File::create(here.path("raw"))?.set_len(16 << 20)?;
    here.tool("sgdisk -n 15:2048:+2M -n 1:8192:+10M raw")?;
    here.tool("mkfs.fat --offset 2048 raw 2048")?;
    here.tool("mke2fs -q -t ext4 -E offset=4194304 raw 10M")?;
    Ok(here)
}

#[test]
fn info_lists_partitions_and_what_is_passed_over_is_said() -> Result<()> {
    let here = partitioned()?;
    for format in ["raw", "qed", "qcow2"] {
        here.tool(&format!("qemu-img convert -O {format} raw image"))?;
        let text = here.disk("info image")?;
        assert!(
            text.starts_with(&format!("format: {format}\nsize: 16 MiB\n")),
            "{text}"
        );
        assert!(
            text.contains("\npartition 1: ext4, 10 MiB at 4 MiB\n"),
            "{text}"
        );
        let info = here.json("info image --json")?;
        assert_eq!(info["size"], 16 << 20);
        let second = &info["partitions"][1];
        assert_eq!([&second["number"], &second["start"]], [15, 1 << 20]);
        assert!(here.remarks("ls image")?.contains(".p15 (fat12, 2 MiB)"));
    }
    // A larger partition that Quod cannot read is not passed over at all.
    let mut disk = fs::read(here.path("raw"))?;
    disk[4 << 20..][..11].copy_from_slice(b"\xeb\x52\x90NTFS    ");
    here.write("raw", disk)?;
    here.refuses("ls raw", "NTFS")?;
    here.refuses("ls raw", "--partition")?;
    // Nor is one whose format it knows, but which does not mount.
    let mut disk = fs::read(here.path("raw"))?;
    disk[4 << 20..][..11].copy_from_slice(b"XFSB\0\0\x10\0\0\0\0");
    here.write("raw", disk)?;
    for part in ["(xfs, 10 MiB)", "damaged", "--partition"] {
        here.refuses("ls raw", part)?;
    }
    here.disk("ls raw -p 15").map(drop)
}

#[test]
fn check_and_ls_speak_json_in_which_text_stays_text() -> Result<()> {
    let here = Folder::new()?;
    here.awkward_tree()?;
    here.write("tree/a/\u{9b}\"🦀", "four")?;
    here.disk("create image --from tree --fs ext4")?;
    assert!(here.disk("ls image /a --json")?.is_ascii());
    let odd = &here.json("ls image /a --json")?[2];
    assert_eq!(
        [&odd["name"], &odd["size"]],
        [&json!("\u{9b}\"🦀"), &json!(4)]
    );
    let top = here.json("ls image --json")?;
    assert_eq!([&top[0]["type"], &top[0]["mode"]], ["directory", "1750"]);
    assert_eq!(top[1]["name-bytes"], json!(b"caf\xe9\x1b"));
    assert_eq!(top[2]["target"], "a/b/key");

    let sound = here.json("check image --json")?;
    assert_eq!(
        [&sound["errors"], &sound["needs-check"]],
        [&json!(0), &json!(false)]
    );
    File::options()
        .write(true)
        .open(here.path("image"))?
        .set_len(1 << 20)?;
    let output = here.try_disk("check image --json")?;
    let report: serde_json::Value = serde_json::from_slice(&output.stdout)?;
    assert_eq!(output.status.code(), Some(2));
    assert!(report["errors"].as_u64() > Some(0) && report["problems"][0].is_string());
    assert!(here.json("check image --repair --json")?["repaired"].as_u64() > Some(0));
    Ok(())
}

#[test]
fn a_file_that_is_not_what_it_is_named_is_not_converted() -> Result<()> {
    let here = partitioned()?;
    here.tool("qemu-img convert -O qcow2 raw real.raw")?;
    let mut zeroed = fs::read(here.path("real.raw"))?;
    zeroed[..512].fill(0);
    here.write("zeroed.qcow2", zeroed)?;
    here.write("page.qcow2", "<!DOCTYPE html><title>404</title>")?;
    here.write("empty.VHD", "")?;
    here.write("empty.img", "")?;
    for (name, cause) in [
        ("zeroed.qcow2", "is named as qcow2"),
        ("page.qcow2", "holds a web page; --format raw"),
        ("empty.VHD", "is named as vhd, but holds nothing"),
        ("empty.img", "is empty"),
        ("real.raw", "holds a qcow2 image; --format qcow2"),
        ("raw --format qcow2", "is raw, not qcow2"),
    ] {
        here.refuses(&format!("create new --from {name}"), cause)?;
    }
    here.disk("create new --from real.raw --format qcow2")?;
    here.tool("qemu-img compare -F raw new raw")?;
    here.disk("create new --force --from real.raw --format raw")?;
    here.tool("qemu-img compare -f qed -F raw new real.raw")?;
    here.refuses("ls real.raw --format raw", "qcow2")?;
    assert!(
        here.remarks("create new.vhd --size 1M")?
            .contains("is named as vhd, but is qed")
    );

    File::options()
        .write(true)
        .open(here.path("raw"))?
        .set_len(9 << 20)?;
    let cut = "7 MiB shorter than its partition table";
    assert!(here.remarks("create cut --from raw")?.contains(cut));
    assert!(here.disk("info raw")?.contains(cut));
    Ok(())
}
