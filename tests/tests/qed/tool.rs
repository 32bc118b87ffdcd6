//! `quod disk`.

use std::fs;
use std::io::Read;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use quod_tests::{Run, assert_fails, random_bytes, temp_dir, tool};
use quod_xtask::disk::{self, Access, Create, FileDisk, FileSystem, Size};

use crate::qemu;
use crate::rig::{KIB, MIB};

fn from(file: &Path, source: &Path) -> Create {
    Create {
        file: file.to_owned(),
        from: Some(source.to_owned()),
        ..Create::default()
    }
}

fn names(folder: &Path) -> Vec<String> {
    let name =
        |entry: std::io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string().unwrap();
    let mut names: Vec<_> = fs::read_dir(folder).unwrap().map(name).collect();
    names.sort();
    names
}

#[test]
fn a_folder_becomes_a_filesystem_that_its_own_tools_read() {
    let scratch = temp_dir();
    let (root, content) = (scratch.path(), random_bytes(1, 300_000));
    let (folder, image) = (root.join("my files"), root.join("a 'b', c.qed"));
    fs::create_dir_all(folder.join("sub")).unwrap();
    fs::write(folder.join("sub/Größe.bin"), &content).unwrap();
    for kind in [FileSystem::Fat, FileSystem::Ext4] {
        Create {
            fs: Some(kind),
            force: true,
            ..from(&image, &folder)
        }
        .run()
        .unwrap();
        qemu::assert_sound(&image, 64 * KIB);
        let run = |name, arguments: &[&str]| tool(name).current_dir(root).args(arguments).run();
        run("qemu-img", &["convert", image.to_str().unwrap(), "raw"]);
        if kind == FileSystem::Fat {
            run("fsck.fat", &["-n", "raw"]);
            run("mcopy", &["-n", "-i", "raw", "::sub/Größe.bin", "out"]);
        } else {
            run("e2fsck", &["-fn", "raw"]);
            run("debugfs", &["-R", "dump sub/Größe.bin out", "raw"]);
        }
        assert!(fs::read(root.join("out")).unwrap() == content);
        fs::remove_file(root.join("out")).unwrap();
    }
}

#[test]
fn what_cannot_be_created_is_named_and_leaves_no_file() {
    let scratch = temp_dir();
    let (folder, image) = (scratch.path().join("files"), scratch.path().join("new.qed"));
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("big"), vec![1; 2 * MIB as usize]).unwrap();
    let small = Some(Size(MIB));
    assert_fails(
        Create {
            size: small,
            ..from(&image, &folder)
        }
        .run(),
        "on a disk of 1 MiB",
    );
    assert_fails(
        Create {
            size: small,
            ..from(&image, &folder.join("big"))
        }
        .run(),
        "--size 2097152",
    );
    assert_fails(from(&image, &folder.join("absent")).run(), "absent");
    for (name, text) in [
        ("BIG", "only in case"),
        ("a:b", "has ':'"),
        ("dot.", "ends in a dot"),
    ] {
        fs::write(folder.join(name), "").unwrap();
        assert_fails(from(&image, &folder).run(), text);
        fs::remove_file(folder.join(name)).unwrap();
    }
    symlink("big", folder.join("link")).unwrap();
    assert_fails(from(&image, &folder).run(), "--fs ext4");
    qemu::img(&folder, "create -f vmdk other 1M");
    assert_fails(from(&image, &folder.join("other")).run(), "a VMDK image");
    assert_fails(from(&folder.join("big"), &folder).run(), "--force");
    assert_eq!(names(scratch.path()), ["files"]);
}

#[test]
fn a_raw_image_is_stored_sparsely_shrunk_and_grown() {
    let scratch = temp_dir();
    let root = scratch.path();
    let (image, link) = (root.join("image.qed"), root.join("link.qed"));
    let mut raw = vec![0; 4 * MIB as usize];
    raw.extend(random_bytes(2, 70_001));
    fs::write(root.join("raw"), &raw).unwrap();
    from(&image, &root.join("raw")).run().unwrap();
    let report = disk::check(&image, false).unwrap();
    assert_eq!((report.data_clusters, report.free_clusters), (2, 64));

    symlink("image.qed", &link).unwrap();
    fs::set_permissions(&image, fs::Permissions::from_mode(0o640)).unwrap();
    assert_eq!(disk::shrink(&link).unwrap(), 11 * 64 * KIB);
    qemu::img(root, "check image.qed");
    qemu::img(root, "compare -F raw image.qed raw");
    assert_eq!(image.metadata().unwrap().mode() & 0o777, 0o640);
    assert!(link.is_symlink());

    assert_eq!(disk::grow(&image, Some(1)).unwrap(), 12 * 64 * KIB);
    assert_eq!(disk::grow(&image, None).unwrap(), 75 * 64 * KIB);
    assert!(
        image.metadata().unwrap().blocks() * 512 < MIB,
        "the room is sparse"
    );
    qemu::img(root, "compare -F raw image.qed raw");
    assert_eq!(names(root), ["image.qed", "link.qed", "raw"]);
}

#[test]
fn shrinking_never_writes_to_its_input() {
    let scratch = temp_dir();
    let image = scratch.path().join("image.qed");
    qemu::img(scratch.path(), "create -f qed image.qed 8M");
    disk::grow(&image, Some(MIB)).unwrap();
    qemu::io(&image, ["write -P 1 0 64k"]);
    let (before, mut input) = (fs::read(&image).unwrap(), fs::File::open(&image).unwrap());
    assert_eq!(disk::check(&image, false).unwrap().leaked_clusters, 16);

    disk::shrink(&image).unwrap();
    qemu::img(scratch.path(), "check image.qed");
    let mut after = Vec::new();
    input.read_to_end(&mut after).unwrap();
    assert!(after == before);
}

#[test]
fn a_truncated_or_busy_image_is_neither_grown_nor_shrunk() {
    let scratch = temp_dir();
    let image = scratch.path().join("image.qed");
    qemu::img(scratch.path(), "create -f qed image.qed 8M");
    qemu::io(&image, ["write -P 1 0 64k", "write -P 2 64k 64k"]);
    let whole = fs::read(&image).unwrap();
    let truncated = &whole[..whole.len() - 1];
    fs::write(&image, truncated).unwrap();
    assert_fails(disk::grow(&image, None), "truncated");
    assert_fails(disk::shrink(&image), "truncated");
    assert!(fs::read(&image).unwrap() == truncated);

    assert_eq!(disk::check(&image, true).unwrap().repaired, 1);
    qemu::io(&image, ["read -P 1 0 64k", "read -P 0 64k 64k"]);
    let _reader =
        FileDisk::open(&quod_runtime::Runtime::simulated(), &image, Access::Read).unwrap();
    assert_fails(disk::shrink(&image), "in use");
}

#[test]
fn an_image_that_qemu_has_open_is_not_replaced() {
    let scratch = temp_dir();
    let image = scratch.path().join("image.qed");
    qemu::img(scratch.path(), "create -f qed image.qed 8M");
    let mut command = tool("qemu-io");
    command
        .arg(&image)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut holder = command.spawn().unwrap();
    // Its prompt says that the image is open.
    holder
        .stdout
        .as_mut()
        .unwrap()
        .read_exact(&mut [0])
        .unwrap();

    let replace = Create {
        file: image.clone(),
        size: Some(Size(MIB)),
        force: true,
        ..Create::default()
    };
    std::thread::scope(|scope| {
        scope.spawn(|| assert_fails(disk::shrink(&image), "in use"));
        scope.spawn(|| assert_fails(replace.run(), "in use"));
    });
    assert_fails(disk::check(&image, false), "in use");
    drop(holder.stdin.take());
    holder.wait().unwrap();
    disk::shrink(&image).unwrap();
}

#[test]
fn awkward_names_and_a_crowded_root_arrive_on_fat_as_they_are() {
    let scratch = temp_dir();
    let (folder, image) = (scratch.path().join("files"), scratch.path().join("a.qed"));
    let awkward = [
        "č.txt",
        "c.txt",
        "[id]/page.js",
        "i/page.js",
        "long name.txt",
        "LONGNA~1.TXT",
    ];
    let photos = (0..200).map(|index| format!("holiday photo {index}.jpg"));
    let paths = Vec::from_iter(photos.chain(awkward.map(String::from)));
    let date = SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000);
    for path in &paths {
        fs::create_dir_all(folder.join(path).parent().unwrap()).unwrap();
        fs::write(folder.join(path), path).unwrap();
        let file = fs::File::open(folder.join(path)).unwrap();
        file.set_modified(date).unwrap();
    }
    from(&image, &folder).run().unwrap();

    qemu::img(scratch.path(), "convert a.qed raw");
    let run = |name, arguments: &[&str]| tool(name).current_dir(&scratch).args(arguments).run();
    run("fsck.fat", &["-n", "raw"]);
    assert!(run("mdir", &["-i", "raw", "::c.txt"]).contains("2001-09-09"));
    run("mcopy", &["-s", "-i", "raw", "::", "out"]);
    for path in &paths {
        let copy = fs::read_to_string(scratch.path().join("out").join(path));
        assert_eq!(copy.ok().as_ref(), Some(path));
    }
}

#[test]
fn a_replaced_image_stays_private_and_a_pipe_is_no_image() {
    let scratch = temp_dir();
    let (image, pipe) = (scratch.path().join("a.qed"), scratch.path().join("pipe"));
    fs::write(&image, "old").unwrap();
    fs::set_permissions(&image, fs::Permissions::from_mode(0o600)).unwrap();
    let replace = Create {
        file: image.clone(),
        size: Some(Size(MIB)),
        force: true,
        ..Create::default()
    };
    replace.run().unwrap();
    assert_eq!(image.metadata().unwrap().mode() & 0o777, 0o600);

    tool("mkfifo").arg(&pipe).run();
    assert_fails(
        disk::check(&pipe, false),
        "neither a file nor a block device",
    );
}
