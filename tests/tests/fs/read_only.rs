//! XFS and ISO 9660 as their tools make them. The guest scenarios have Linux fill and judge them.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use quod_fs::{Error, FileSystem, Result};
use quod_tests::filesystems::Image;
use quod_tests::filesystems::conformance::{run, sample_folder};
use quod_tests::{Run, assert_fails, tool};

use crate::rig::Rig;

/// The lines that make mkfs.xfs copy `folder`.
fn prototype(folder: &Path) -> String {
    let paths = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
    let line = |path: std::path::PathBuf| {
        // A name there cannot have a space, so `slashes_are_spaces` is used.
        let name = path
            .file_name()
            .unwrap()
            .to_str()
            .unwrap()
            .replace(' ', "/");
        if path.is_dir() {
            return format!("{name} d--755 0 0\n{}", prototype(&path));
        }
        let source = path.to_str().unwrap().replace(' ', "_");
        fs::rename(&path, &source).unwrap();
        format!("{name} ---644 0 0 {source}\n")
    };
    String::from_iter(BTreeSet::from_iter(paths).into_iter().map(line)) + "$\n"
}

fn xfs(options: &str) -> Image {
    let (folder, image) = (sample_folder(), Image::blank(40 << 20));
    let text = format!("boot\n0 0\nd--755 0 0\n{}", prototype(folder.path()));
    image.stage("prototype", text.as_bytes());
    let mut mkfs = image.command(&format!(
        "mkfs.xfs --unsupported -L root -p file=prototype,slashes_are_spaces=1 {options}"
    ));
    mkfs.current_dir(image.path().parent().unwrap()).run();
    image
}

fn iso(options: &str) -> Image {
    let (folder, image) = (sample_folder(), Image::blank(0));
    let mut xorriso = tool("xorriso");
    xorriso.args(["-as", "mkisofs"]).args(options.split(' '));
    xorriso.arg("-o").arg(image.path()).arg(folder.path()).run();
    image
}

fn xfs_db(image: &Image, commands: &[&str]) -> String {
    let mut editor = image.command("xfs_db -x");
    editor.args(commands.iter().flat_map(|command| ["-c", command]));
    editor.run()
}

/// The byte of the disk that `commands` leave xfs_db at.
fn place(image: &Image, commands: &[&str]) -> u64 {
    let output = xfs_db(image, &[commands, &["stack"]].concat());
    let (_, rest) = output.split_once("byte offset ").unwrap();
    rest.split(',').next().unwrap().parse().unwrap()
}

fn conforms(image: Image, sector: u32) {
    let rig = Rig::over(image, sector);
    run(&rig.disk, &rig.options, &|_| unreachable!());
    let identity = rig.with(async |files| files.identity().await);
    let blkid = |tag| {
        rig.image
            .command(&format!("blkid -p -o value -s {tag}"))
            .run()
    };
    assert_eq!(identity.label, blkid("LABEL").trim());
    assert_eq!(identity.uuid, blkid("UUID").trim());
}

#[test]
fn xfs_conforms() {
    conforms(xfs(""), 512);
    conforms(xfs("-m crc=0 -b size=1024"), 4096);
}

#[test]
fn iso_9660_conforms() {
    conforms(iso("-r -V cidata"), 2048);
    conforms(iso("--norock -J"), 512);
}

#[test]
fn joliet_is_shown_if_rock_ridge_has_no_files() {
    let image = iso("-r -J");
    // The root's records end after `.` and `..`.
    let bytes = image.bytes();
    let mut at = u32::from_le_bytes(*bytes[32768 + 158..].first_chunk().unwrap()) as usize * 2048;
    for _ in 0..2 {
        at += usize::from(bytes[at]);
    }
    image.patch(at as u64, &[0]);
    let rig = Rig::over(image, 2048);
    assert_eq!(rig.runtime.run(read_a_file(&rig)).unwrap().len(), 7);
}

#[test]
fn a_joliet_name_of_only_dots_is_listed() {
    let image = iso("--norock -J");
    // In a directory's record, the name follows its length.
    let length = (image.bytes().windows(9)).position(|it| it == b"\x08\0m\0a\0n\0y");
    image.patch(length.unwrap() as u64 + 1, &b"\0.".repeat(4));
    let entries = Rig::over(image, 2048).with(async |files| files.list("/sample").await);
    assert!(entries.iter().any(|entry| entry.name == "...."));
}

#[test]
fn a_disc_that_also_has_udf_warns() {
    let rig = Rig::over(iso("-r -J"), 2048);
    assert_eq!(rig.mount().unwrap().warning(), None);
    // The terminator takes the place of Joliet's descriptor, and UDF's first follows it.
    rig.image.patch(17 * 2048, b"\xffCD001");
    rig.image.patch(18 * 2048, b"\0BEA01");
    assert!(rig.mount().unwrap().warning().unwrap().contains("UDF"));
}

#[test]
fn xfs_with_a_new_uuid_is_read() {
    let image = xfs("");
    xfs_db(&image, &["uuid generate"]);
    conforms(image, 512);
}

async fn read_a_file(rig: &Rig) -> Result<Vec<u8>> {
    let files = FileSystem::mount(&rig.disk, &rig.options).await?;
    files.list("/sample/many").await?;
    files.read("/sample/many/one of many, number 7").await
}

#[test]
fn a_changed_byte_in_xfs_metadata_is_found() {
    let rig = Rig::over(xfs(""), 512);
    let (many, bytes) = ("path /sample/many", rig.image.bytes());
    let places: [&[&str]; 4] = [
        &["sb 0"],
        &[many],
        &[many, "dblock 0"],
        &[many, "dblock 8388608"],
    ];
    for commands in places {
        let at = place(&rig.image, commands) + 500;
        rig.image.patch(at, &[!bytes[at as usize]]);
        assert_fails(rig.runtime.run(read_a_file(&rig)), "wrong checksum");
        rig.image.patch(at, &[bytes[at as usize]]);
    }
    assert_eq!(rig.runtime.run(read_a_file(&rig)).unwrap().len(), 7);
}

#[test]
fn a_log_that_cannot_be_read_needs_norecovery() {
    let (device, erased) = (Image::blank(16 << 20), xfs(""));
    let start = xfs_db(&erased, &["sb 0", "print logstart"]);
    let block = format!("fsblock {}", start.trim().rsplit(' ').next().unwrap());
    erased.patch(place(&erased, &[&block]), &[0xff; 1024]);
    let external = xfs(&format!("-l logdev={}", device.path().display()));
    for (image, cause) in [(erased, "no whole record"), (external, "another device")] {
        let mut rig = Rig::over(image, 512);
        assert!(matches!(rig.mount(), Err(Error::NeedsRecovery(why)) if why.contains(cause)));
        rig.options = rig.options.no_recovery(true);
        assert!(rig.mount().unwrap().warning().is_some());
        assert_eq!(rig.runtime.run(read_a_file(&rig)).unwrap().len(), 7);
    }
    let mut clean = Rig::over(xfs(""), 512);
    clean.options = clean.options.no_recovery(true);
    assert_eq!(clean.mount().unwrap().warning(), None);
}
