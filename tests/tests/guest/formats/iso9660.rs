//! ISO 9660 as xorriso makes it.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use quod_fs::Options;
use quod_tests::filesystems::Image;
use quod_tests::{Run, random_bytes, tool};
use quod_xtask::lab::Disk;

use super::view::View;
use crate::harness::{Lab, scenarios};

scenarios![Xen: [shows_what_linux_shows, a_seed_and_an_installer_mount]];

/// Makes an image of the folder `tree` with mkisofs's `options`.
fn make(lab: &Lab, options: &str) -> Image {
    let image = Image::blank(0);
    let mut xorriso = tool("xorriso");
    xorriso.current_dir(lab.path("")).env("LC_ALL", "C.UTF-8");
    xorriso.args(["-as", "mkisofs"]).args(options.split(' '));
    xorriso.arg("-o").arg(image.path()).arg("tree").run();
    image
}

/// Makes three files the extents of one, which xorriso would do only for a file of over 4 GiB.
fn join_parts(image: &Image) {
    const FLAGS_BEFORE_NAME: usize = 8;
    const MORE_EXTENTS: u8 = 0x80;
    let bytes = image.bytes();
    let find = |name: &[u8; 5]| bytes.windows(name.len()).position(|it| it == name);
    for name in [b"PART1", b"PART2"] {
        let flags = find(name).unwrap() - FLAGS_BEFORE_NAME;
        image.patch(flags as u64, &[MORE_EXTENTS]);
    }
    // All of a file's records have one name, both the plain one and any of Rock Ridge.
    for at in [b"PART2", b"PART3", b"part2", b"part3"].map(find) {
        at.inspect(|at| image.patch(*at as u64 + 4, b"1"));
    }
}

fn shows_what_linux_shows(lab: &Lab) -> Result<()> {
    let script = r#"mkdir tree; cd tree
        long=$(printf 'n%.0s' {1..250})
        mkdir -p many empty 1/2/3/4/5/6/7/8/9/10
        for n in {1..50}; do echo $n >"many/File number $n.text"; done
        for name in README a.b.c 'né 語' $long 1/2/3/4/5/6/7/8/9/10/deep; do echo "$name" >"$name"; done
        head -c 300001 /dev/urandom >large; : >nothing; ln large second; mkfifo pipe
        ln -s ../.././a/b relative; ln -s /etc/passwd absolute; ln -s / root; ln -s $long/$long/x far
        head -c 4096 large >part1; tail -c 2048 large >part2; echo end >part3
        chmod 4751 large; chmod 1777 empty; touch -d '1985-02-03 04:05:06' README"#;
    let mut bash = Command::new("bash");
    bash.current_dir(lab.path("")).args(["-ec", script]).run();
    for options in [
        "-R -J -joliet-long -uid 70000 -gid 5 -graft-points null=/dev/null",
        "-r -rr_reloc_dir moved",
        "--norock -J",
        "--norock",
        "--norock -iso-level 4",
    ] {
        let image = make(lab, options);
        let is_joined = !options.contains("--norock") || options == "--norock";
        if is_joined {
            join_parts(&image);
        }
        let disk = lab.upload(image.path())?;
        let linux = View::of_linux(lab, &disk, "-t iso9660 -o ro,utf8")?.without_inodes();
        assert!(linux.0.len() > 60);
        assert_eq!(linux.0.iter().any(|it| it.contains(" 0..6148:")), is_joined);
        let quod = View::of_quod(&image.path(), 2048, &Options::default())?.without_inodes();
        quod.ensure_same_as(&linux).context(options)?;
    }
    Ok(())
}

fn a_seed_and_an_installer_mount(lab: &Lab) -> Result<()> {
    fs::create_dir(lab.path("tree"))?;
    fs::write(lab.path("tree/user-data"), "#cloud-config\n")?;
    let seed = lab.upload(make(lab, "-volid cidata -joliet -rock").path())?;

    // As Debian's: a boot sector, both partition tables, and an EFI partition within the volume.
    fs::write(lab.path("mbr"), [0x90; 432])?;
    fs::write(lab.path("tree/isolinux.bin"), random_bytes(1, 4096))?;
    fs::copy(Image::make("mkfs.fat", 1).path(), lab.path("tree/efi.img"))?;
    fs::write(lab.path("tree/release"), "an installer\n")?;
    let hybrid = "-r -J -isohybrid-mbr mbr -b isolinux.bin -no-emul-boot -boot-load-size 4 \
                  -eltorito-alt-boot -e efi.img -no-emul-boot -isohybrid-gpt-basdat";
    // As Ubuntu's and Fedora's: the volume is a partition too, and the EFI partition follows it.
    let appended = "-r -J -partition_offset 16 --protective-msdos-label \
                    -append_partition 2 0xef tree/efi.img -appended_part_as_gpt";
    let mut guest = lab.quod()?.memory(16);
    guest = guest.disk(Disk::blkback(&seed).sector_size(2048).cdrom());
    guest = guest.disk(Disk::qdisk(&seed).cdrom());
    for options in [hybrid, appended] {
        let installer = lab.upload(make(lab, options).path())?;
        guest = guest.disk(Disk::blkback(&installer));
        guest = guest.disk(Disk::blkback(&installer).sector_size(2048).cdrom());
    }
    let read = |disk, file| format!("mount xvd{disk} /{disk}; cat /{disk}/{file}; ");
    let mut commands = ["a", "b"].map(|disk| read(disk, "user-data")).concat();
    commands.extend(["c", "d", "e", "f"].map(|disk| read(disk, "release")));
    let outcome = lab.run(&guest.commands(commands + "try write /c/new text"))?;
    let outcome = outcome.success()?;
    assert_eq!(outcome.console.matches("#cloud-config").count(), 2);
    assert_eq!(outcome.console.matches("an installer").count(), 4);
    outcome.shows("Quod only reads iso9660")?;
    Ok(())
}
