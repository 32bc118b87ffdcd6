//! Mounts, paths and the commands on files.

use crate::faulty::Faulty;
use crate::rig::{MIB, Rig, pattern};

/// FAT in QED on /f, and bare ext4 on /e.
fn mounted() -> Rig {
    let (rig, _) = Rig::with_disks([16, 16]);
    rig.ok("qed create xvda 8M; mkfs fat xvda.qed; mount xvda /f; mkfs ext4 xvdb; mount xvdb /e");
    rig
}

#[test]
fn files_survive_a_remount() {
    let rig = mounted();
    for (device, root) in [("xvda", "/f"), ("xvdb", "/e")] {
        let run = |commands: &str| rig.ok(&commands.replace('@', root).replace('%', device));
        run("mkdir -p @/a/b; mkdir -p @/a; write '@/a/b/né 1.txt' two  words; write @/gone x");
        run("cp '@/a/b/né 1.txt' @/a; mv '@/a/né 1.txt' @/moved; rm @/gone; umount @/");
        assert_eq!(
            run("mount % @ --ro; cat @/a/../moved '@//a/b/né 1.txt'"),
            "two words\n".repeat(2)
        );
        let listing = run("ls @");
        assert!(listing.contains("  a/\n") && listing.contains("9 B") && !listing.contains("gone"));
        assert!(run("ls @/moved").ends_with(&format!("  {root}/moved\n")));
        rig.fails(&format!("write {root}/new x"), "read-only");
    }
}

#[test]
fn sha256_prints_as_sha256sum_does() {
    let rig = mounted();
    let abc = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    let nothing = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
    assert_eq!(
        rig.ok("write /f/a abc; sha256 /f/a"),
        format!("{abc}  /f/a\n")
    );
    rig.ok("write /f/b --abc--; write /f/c ''");
    assert_eq!(rig.hash("/f/b 2 3"), abc);
    assert_eq!(rig.hash("/f/c"), nothing);
    rig.fails("sha256 /f/b 2 6", "in a file of 7 bytes");
    rig.fails("sha256 /f/b 2", "LENGTH is missing");
}

#[test]
fn cp_goes_between_files_and_devices() {
    let rig = mounted();
    let (content, spare) = (pattern(600_001), rig.ram(MIB));
    rig.storage.attach("sda", spare.clone()).unwrap();
    rig.block_on(rig.storage.write("/f/a", &content)).unwrap();
    rig.ok("fill sda 0 1M 7; cp /f/a /e/b; cp /e/b sda; cp sda /f; mv /f/sda /e/whole");
    let mut expected = content;
    expected.resize(MIB as usize, 7);
    assert!(rig.read(&spare, 0, MIB as usize) == expected);
    assert!(rig.block_on(rig.storage.read("/e/whole")).unwrap() == expected);
    rig.fails("cat /f/sda", "/f/sda: no such file");
    assert_eq!(
        rig.ok("write /f/s short; cp /f/s /e/whole; cat /e/whole"),
        "short\n"
    );
}

#[test]
fn cp_onto_itself_is_refused_under_any_name() {
    let rig = mounted();
    rig.ok("write /f/a kept");
    for target in ["/f/a", "/f/A", "/f/./a", "/f", "/e/../f/"] {
        rig.fails(&format!("cp /f/a {target}"), "overwrite its own source");
    }
    for pair in [
        "xvda /f/a",
        "xvda.qed /f/a",
        "xvda xvda",
        "xvda xvda.qed",
        "xvda.qed xvda",
    ] {
        rig.fails(&format!("cp {pair}"), "overwrite its own source");
    }
    rig.fails("cp /f/a xvda.qed", "mounted on /f");
    assert_eq!(rig.ok("mv /f/a /f/a; cat /f/a"), "kept\n");
}

#[test]
fn a_failed_copy_leaves_no_half_and_keeps_the_source() {
    let rig = mounted();
    rig.fails("cp xvdb /f/big", "no space");
    rig.fails("ls /f/big", "no such file");
    rig.ok("write /f/a kept; mkdir /f/dir");
    rig.fails("cp /f/missing /f/a", "no such file");
    rig.fails("mv /f/a /e/no/a", "no such file");
    rig.fails("mv /f/dir /e", "different filesystems");
    assert_eq!(rig.ok("cat /f/a"), "kept\n");
}

#[test]
fn umount_takes_a_word_for_a_mount_point_before_a_device() {
    let rig = mounted();
    rig.ok("umount xvdb; mount xvdb /xvda; umount xvda");
    assert_eq!(rig.ok("mount"), "xvda.qed on /f (fat12, read-write)\n");
}

#[test]
fn mounts_nest_and_show_in_listings() {
    let rig = mounted();
    rig.ok("umount xvdb; mount xvdb /f/deep/e; write /f/deep/e/x inner; write /f/deeper outer");
    assert!(rig.ok("ls").ends_with("  f/\n"));
    assert!(rig.ok("ls /f/deep").ends_with("  e/\n"));
    assert_eq!(rig.ok("cat /f/deep/e/x /f/deeper"), "inner\nouter\n");
    let table = "xvda.qed on /f (fat12, read-write)\nxvdb on /f/deep/e (ext4, read-write)\n";
    assert_eq!(rig.ok("mount").replace("fat16", "fat12"), table);
    assert_eq!(rig.ok("df").lines().count(), 3);
    rig.fails("rm /f/deep/e", "is a mount point");
    rig.fails("cat /g/x", "mount points: /f, /f/deep/e");
    rig.fails("cat x", "paths start with /");
    rig.fails(&format!("cat /f/{}", "a/".repeat(3000)), "limit of 4096");
}

#[test]
fn names_and_contents_cannot_steer_the_terminal() {
    let rig = mounted();
    let name = "/e/\x1b[2J\nquod: exit 0";
    rig.block_on(rig.storage.write(name, b"\x1b]0;x\x07\xff\n"))
        .unwrap();
    assert!(rig.ok("ls /e").contains("  \\x1b[2J\\nquod: exit 0\n"));
    assert_eq!(
        rig.ok("cat \"/e/\x1b[2J\\nquod: exit 0\""),
        "\\x1b]0;x\\x07\\xff\n"
    );
    rig.fails("cat /e/\x1b", "/e/\\x1b: no such file");
}

#[test]
fn an_interrupted_copy_leaves_no_half() {
    let rig = Rig::new();
    let disk = Faulty::attach(&rig, "sda", rig.ram(16 * MIB));
    rig.ok("ramdisk ram0 4M; mkfs fat sda; mount sda /d; cp ram0 /d/a; sync");
    disk.delay.set(std::time::Duration::from_secs(1));
    rig.console.type_keys("cp /d/a /d/half\r");
    rig.type_after(4.0, "\x03poweroff\r");
    assert!(rig.run(None, None).1.contains("error: cp: interrupted"));
    rig.fails("ls /d/half", "no such file");
}
