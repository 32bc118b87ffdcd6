//! `quod disk convert`, judged by qemu-img.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use anyhow::Result;

use crate::folder::Folder;

/// Makes `top.qed` over a compressed qcow2 image, of a size that fits no VHD geometry.
fn chain() -> Result<Folder> {
    let here = Folder::new()?;
    let raw = File::create(here.path("raw"))?;
    raw.set_len((64 << 20) + 3 * 512)?;
    raw.write_all_at(&b"the base ".repeat(100_000), 1000)?;
    raw.write_all_at(b"the end", (64 << 20) + 3 * 512 - 7)?;
    here.tool("qemu-img convert -c -O qcow2 raw base.qcow2")?;
    here.tool("qemu-img create -f qed -b base.qcow2 -F qcow2 top.qed")?;
    Ok(here)
}

#[test]
fn a_chain_becomes_one_file_that_qemu_finds_sound_and_equal() -> Result<()> {
    let here = chain()?;
    let mut io = quod_lab::Tree::tools()?.tool("qemu-io")?;
    io.args(["-c", "write -P 7 500k 3k", "-c", "write -P 0 8M 16M"]);
    quod_lab::process::capture(io.arg(here.path("top.qed")))?;
    for (name, format, most) in [
        ("out.raw", "raw", 2 << 20),
        ("out.qed", "qed", 2 << 20),
        ("out.qcow2", "qcow2", 2 << 20),
        ("out.vhd", "vpc", 5 << 20),
        ("small --format qcow2 --compress", "qcow2", 512 << 10),
    ] {
        here.disk(&format!("convert top.qed {name}"))?;
        let name = name.split(' ').next().unwrap_or(name);
        here.tool(&format!("qemu-img compare -F {format} top.qed {name}"))?;
        let info = here.tool(&format!("qemu-img info --output=json {name}"))?;
        let info: serde_json::Value = serde_json::from_slice(&info)?;
        assert_eq!(info["format"], format);
        assert_eq!(info["virtual-size"], (64 << 20) + 3 * 512, "{name}");
        assert!(info["backing-filename"].is_null(), "{name}");
        if format.starts_with('q') {
            here.tool(&format!("qemu-img check {name}"))?;
        }
        let taken = fs::metadata(here.path(name))?.blocks() * 512;
        assert!(taken <= most, "{name} takes {taken} bytes");
    }
    Ok(())
}

#[test]
fn a_conversion_that_fails_leaves_the_target_as_it_was() -> Result<()> {
    let here = chain()?;
    here.refuses("convert top.qed out.img", "does not say which format")?;
    here.refuses("convert top.qed out.vmdk", "Quod does not write")?;
    here.refuses("convert top.qed out.vhd --compress", "only qcow2")?;
    here.refuses("convert top.qed out.raw --untrusted", "base.qcow2")?;
    here.write("page.qcow2", "<html>Not found</html>")?;
    here.refuses("convert page.qcow2 out.raw", "--from-format raw")?;
    here.write("old.raw", "last night's")?;
    here.refuses("convert top.qed old.raw", "--force")?;
    for own in ["top.qed", "base.qcow2"] {
        here.refuses(&format!("convert top.qed {own} --force"), own)?;
    }
    let base = File::options().write(true).open(here.path("base.qcow2"))?;
    base.set_len(5 * 65536 + 100)?;
    here.refuses("convert top.qed old.raw --force", "cannot create old.raw")?;
    assert_eq!(fs::read(here.path("old.raw"))?, b"last night's");
    assert!(!here.path("out.raw").exists());
    Ok(())
}

/// As the README prints it, but for the line that installs the tool.
#[test]
fn a_cloud_image_is_edited_and_handed_back() -> Result<()> {
    let here = Folder::new()?;
    fs::create_dir_all(here.path("root/etc"))?;
    here.write("root/etc/hostname", "debian\n")?;
    here.tool("mke2fs -q -t ext4 -d root raw 8M")?;
    here.tool("qemu-img convert -c -O qcow2 raw debian.qcow2")?;
    let before = fs::read(here.path("debian.qcow2"))?;

    let [example] = quod_tests::readme::examples("Change a file in a cloud image");
    let (_, commands) = example.split_once('\n').unwrap();
    let script = format!("quod() {{ \"$0\" \"$@\"; }}\n{commands}");
    let mut sh = std::process::Command::new("sh");
    sh.args(["-ec", &script, env!("CARGO_BIN_EXE_quod")]);
    let listing = quod_tests::Run::run(sh.current_dir(here.path("")));
    assert!(listing.contains("hostname"), "{listing}");

    here.tool("qemu-img check changed.qcow2")?;
    here.tool("qemu-img convert changed.qcow2 raw")?;
    here.tool("e2fsck -fn raw")?;
    here.write("request", "cat /etc/hostname")?;
    assert!(here.tool("debugfs -f request raw")?.ends_with(b"\nquod\n"));
    assert_eq!(fs::read(here.path("debian.qcow2"))?, before);
    Ok(())
}
