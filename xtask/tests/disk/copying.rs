//! Copying into and out of images.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, symlink};

use anyhow::Result;

use crate::folder::Folder;

#[test]
fn a_tree_goes_into_an_image_and_comes_out_as_it_was() -> Result<()> {
    let here = Folder::new()?;
    here.awkward_tree()?;
    here.tool("mke2fs -q -t ext4 blank 16M")?;
    here.tool("qemu-img convert -O qed blank image")?;
    here.disk("put image tree /")?;
    // It had no room, and is left with none.
    here.tool("qemu-img check image")?;
    here.tool("qemu-img convert image raw")?;
    here.tool("e2fsck -fn raw")?;
    let inode = String::from_utf8(here.tool("debugfs -R stat\t/tree/same-key raw")?)?;
    assert!(
        inode.contains("0600") && inode.contains("Links: 2"),
        "{inode}"
    );

    assert_eq!(here.disk("cat image tree/link")?, "secret");
    let listing = here.disk("ls -l image /tree")?;
    for text in [
        "-rwsr-xr-x",
        " 1200000 ",
        "  link -> a/b/key\n",
        "caf\\xe9\\x1b\n",
    ] {
        assert!(listing.contains(text), "{text} in {listing}");
    }
    // The second time, everything is in the way.
    for (put, get) in [("tree/. /tree", "/tree copy"), ("tree /", "/tree/. copy")] {
        here.disk(&format!("put image {put}"))?;
        here.disk(&format!("get image {get}"))?;
        let top = fs::metadata(here.path("tree"))?.modified()?;
        File::open(here.path("copy"))?.set_modified(top)?;
        assert!(here.archive("copy", "")? == here.archive("tree", "")?);
        assert!(fs::metadata(here.path("copy/sparse"))?.blocks() < 64);
    }
    Ok(())
}

#[test]
fn get_reads_what_mke2fs_wrote() -> Result<()> {
    let here = Folder::new()?;
    here.awkward_tree()?;
    here.tool("mke2fs -q -t ext4 -d tree raw 16M")?;
    here.disk("get raw / copy")?;
    // mke2fs drops the nanoseconds.
    let options = "--mtime=@0 --exclude=lost+found ";
    assert!(here.archive("copy", options)? == here.archive("tree", options)?);
    assert_eq!(
        fs::metadata(here.path("copy/sparse"))?.mtime(),
        1_000_000_000
    );
    Ok(())
}

#[test]
fn get_writes_nothing_outside_its_destination() -> Result<()> {
    let here = Folder::new()?;
    here.write("outside/file", "mine")?;
    here.write("tree/door2/file", "theirs")?;
    here.write("tree/file", "theirs")?;
    here.write("tree/XX_outside_file", "theirs")?;
    symlink("../outside", here.path("tree/door1"))?;
    here.tool("mke2fs -q -t ext2 -d tree raw 1M")?;
    let (honest, before) = (fs::read(here.path("raw"))?, here.archive("outside", "")?);

    // Each rename is made in the image's bytes, as no tool would allow it.
    for (old, new) in [("door2", "door1"), ("XX_outside_file", "../outside/file")] {
        let mut image = honest.clone();
        let at = image.windows(old.len()).position(|w| w == old.as_bytes());
        image[at.unwrap()..][..new.len()].copy_from_slice(new.as_bytes());
        here.write("hostile", image)?;
        here.try_disk(&format!("get hostile / {old}"))?;
        assert!(here.path(old).is_dir());
        assert!(here.archive("outside", "")? == before, "{new}");
    }

    // Links that are in the destination already are replaced or refused, and never followed.
    fs::create_dir(here.path("dest"))?;
    symlink("../outside/file", here.path("dest/file"))?;
    symlink("../outside", here.path("dest/door2"))?;
    here.disk("get raw /file dest")?;
    assert_eq!(fs::read(here.path("dest/file"))?, b"theirs");
    here.refuses("get raw /door2 dest", "a link is in the way")?;
    here.refuses("get raw /file raw", "would replace the image")?;
    assert!(here.archive("outside", "")? == before);
    Ok(())
}

#[test]
fn a_put_that_fails_leaves_the_old_file_and_a_sound_filesystem() -> Result<()> {
    let here = Folder::new()?;
    here.write("files/note", "old")?;
    here.write("large", vec![1; 3 << 20])?;
    here.disk("create image --from files --size 2M")?;
    here.refuses("put image large /note", "cannot copy large to /note")?;
    symlink("note", here.path("files/link"))?;
    here.refuses("put image files /", "FAT cannot hold files/link")?;
    here.refuses("cat image /absent", "/absent")?;
    here.refuses("ls large", "large")?;
    here.refuses("get image /note absent/", "no folder absent/")?;

    here.tool("qemu-img convert image raw")?;
    here.tool("fsck.fat -n raw")?;
    assert_eq!(here.tool("mdir -b -i raw")?, b"::/note\n");
    assert_eq!(here.tool("mtype -i raw ::note")?, b"old");
    Ok(())
}

#[test]
fn a_cloud_image_is_read_converted_and_changed_through_an_overlay() -> Result<()> {
    let here = Folder::new()?;
    here.write("root/etc/hostname", "debian\n")?;
    File::create(here.path("raw"))?.set_len(16 << 20)?;
    here.tool("sgdisk -n 15:2048:+2M -n 1:8192:+10M raw")?;
    here.tool("mkfs.fat --offset 2048 raw 2048")?;
    here.tool("mke2fs -q -t ext4 -E offset=4194304 -d root raw 10M")?;
    here.write("name", "quod\n")?;
    fs::create_dir(here.path("images"))?;

    for format in [
        "qcow2 -c",
        "vpc",
        "vpc -o subformat=fixed,force_size",
        "raw",
    ] {
        here.tool(&format!("qemu-img convert -O {format} raw images/base"))?;
        let base = fs::read(here.path("images/base"))?;
        assert!(
            here.disk("ls images/base")?.contains("  etc/\n"),
            "{format}"
        );
        assert_eq!(here.disk("ls images/base -p 15")?, "");
        here.disk("create --force converted --from images/base")?;
        here.tool("qemu-img compare -F raw converted raw")?;

        here.disk("create --force images/top --backing base")?;
        assert_eq!(here.disk("cat images/top /etc/hostname")?, "debian\n");
        here.disk("put images/top name /etc/hostname")?;
        here.tool("qemu-img dd if=images/top of=changed bs=1M skip=4 count=14")?;
        here.tool("e2fsck -fn changed")?;
        assert_eq!(
            here.tool("debugfs -R cat\t/etc/hostname changed")?,
            b"quod\n"
        );
        assert!(fs::read(here.path("images/base"))? == base);
    }
    Ok(())
}

#[test]
fn formats_that_cannot_serve_are_refused_by_name() -> Result<()> {
    let here = Folder::new()?;
    for compressor in ["gzip", "xz", "zstd"] {
        here.write("raw", [0; 4096])?;
        here.write("packed", here.tool(&format!("{compressor} -c raw"))?)?;
        here.refuses("create new --from packed", &format!("is {compressor} data"))?;
    }
    here.tool("qemu-img create -f vmdk other 1M")?;
    here.refuses("ls other", "qemu-img convert")?;
    here.tool("qemu-img create -f qcow2 base 1M")?;
    assert!(here.disk("info base")?.contains("size: 1 MiB\n"));
    assert!(here.disk("check base")?.contains("errors: 0\n"));
    for action in [
        "put base raw /",
        "grow base",
        "shrink base",
        "check base --repair",
    ] {
        here.refuses(action, "--backing base")?;
    }
    here.refuses("create new --backing absent", "absent")?;
    here.tool("qemu-img create -f qed -u -b loop -F qed first 1M")?;
    fs::rename(here.path("first"), here.path("loop"))?;
    here.refuses("ls loop", "is a loop")?;
    assert!(!here.path("new").exists());
    Ok(())
}

#[test]
fn several_paths_go_into_one_folder_with_the_links_between_them() -> Result<()> {
    let here = Folder::new()?;
    here.awkward_tree()?;
    here.tool("mke2fs -q -t ext4 -d tree raw 16M")?;
    here.disk("get raw /a /same-key /link copy/")?;
    let inode = |name| fs::symlink_metadata(here.path(name)).map(|it| it.ino());
    assert_eq!(inode("copy/a/b/key")?, inode("copy/same-key")?);
    assert_eq!(fs::read(here.path("copy/link"))?, b"secret");
    here.refuses("get raw /a /a/../a copy", "the same name")?;
    here.refuses("get raw /program /absent copy", "/absent")?;
    here.refuses("get raw /program copy --max-bytes 1M", "pass 1 MiB")?;
    here.refuses("cat raw /program --max-bytes 1k", "pass 1 KiB")?;
    assert!(!here.path("copy/program").exists());
    Ok(())
}

#[test]
fn a_tree_deeper_than_any_path_comes_out_with_few_descriptors() -> Result<()> {
    let here = Folder::new()?;
    here.tool("mke2fs -q -t ext4 -N 3000 raw 16M")?;
    here.write(
        "script",
        "mkdir dd\ncd dd\n".repeat(2000) + "symlink end here\n",
    )?;
    here.tool("debugfs -w -f script raw")?;
    let mut get = std::process::Command::new("sh");
    get.args(["-c", "ulimit -n 30; exec \"$0\" disk get raw /dd copy"]);
    assert!(
        get.arg(env!("CARGO_BIN_EXE_quod"))
            .current_dir(here.path(""))
            .status()?
            .success()
    );
    assert_eq!(here.tool("find copy -name end -printf %d")?, b"2000");
    here.tool("rm -r copy").map(drop)
}

#[test]
fn fat_holds_two_names_that_only_a_full_capitalisation_confuses() -> Result<()> {
    let here = Folder::new()?;
    here.write("files/straße", "1")?;
    here.write("files/strasse", "2")?;
    here.disk("create image --from files")?;
    assert_eq!(
        here.disk("cat image /straße")? + &here.disk("cat image /strasse")?,
        "12"
    );
    Ok(())
}

#[test]
fn a_system_is_one_tree_across_its_filesystems() -> Result<()> {
    let here = Folder::new()?;
    let table = "LABEL=root / ext4 defaults 0 1\nLABEL=var /var ext4 defaults 0 2\n";
    here.write("root/etc/fstab", table)?;
    fs::create_dir(here.path("root/var"))?;
    symlink("/var/log/note", here.path("root/etc/link"))?;
    here.write("var/log/note", "old")?;
    File::create(here.path("raw"))?.set_len(16 << 20)?;
    here.tool("sgdisk -n 1:2048:+8M -n 2:20480:+4M raw")?;
    here.tool("mke2fs -q -t ext4 -L root -E offset=1048576 -d root raw 8M")?;
    here.tool("mke2fs -q -t ext4 -L var -E offset=10485760 -d var raw 4M")?;

    assert!(here.feed("write raw /etc/link", "new")?.status.success());
    here.write("more/var/log/other", "put")?;
    here.disk("put raw more/. /")?;
    here.disk("get raw / copy")?;
    assert_eq!(fs::read(here.path("copy/var/log/note"))?, b"new");
    assert_eq!(here.disk("cat raw -p 2 /log/other")?, "put");
    assert_eq!(here.disk("ls raw -p 1 /var")?, "");
    here.refuses("ls raw --volume absent/root", "absent")
}
