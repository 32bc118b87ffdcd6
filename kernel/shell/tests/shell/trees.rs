//! Metadata, and the commands on whole trees.

use std::time::Duration;

use quod_fs::io::Write;
use quod_fs::{SetMetadata, Special, Timestamp};
use quod_shell::Exit;

use crate::faulty::Faulty;
use crate::rig::{MIB, Rig, pattern};

/// A tree with one of everything in /a/t, an empty ext4 on /b, and FAT on /f.
pub fn with_tree() -> Rig {
    let (rig, _) = Rig::with_disks([32, 32, 16]);
    rig.ok("mkfs ext4 xvda; mount xvda /a; mkfs ext4 xvdb; mount xvdb /b");
    rig.ok("mkfs fat xvdc; mount xvdc /f; mkdir -p /a/t/dir; write /a/t/dir/key secret");
    rig.ok("chmod 600 /a/t/dir/key; chown 70000:5 /a/t/dir/key; ln /a/t/dir/key /a/t/second");
    rig.ok("ln -s dir/key /a/t/link; chmod g+s,+t /a/t/dir");
    let storage = &rig.storage;
    rig.block_on(async {
        let null = Special::CharDevice { major: 1, minor: 3 };
        storage.create_special("/a/t/null", null).await?;
        storage
            .set_attribute("/a/t/second", "user.a=b", b"\0\xff")
            .await?;
        let sparse = storage.create("/a/t/sparse").await?;
        sparse.write_at(MIB, &pattern(5000)).await.unwrap();
        sparse.set_len(3 * MIB).await.unwrap();
        let time = Timestamp::new(981_173_106, 123_456_789);
        for path in ["/a/t/second", "/a/t/link", "/a/t/dir", "/a/t"] {
            let times = SetMetadata::new().modified(time).accessed(time);
            storage.set_symlink_metadata(path, times).await?;
        }
        Ok::<_, quod_storage::Error>(())
    })
    .unwrap();
    rig
}

/// All that a faithful copy of the tree in `root` has in common with it.
pub fn describe(rig: &Rig, root: &str) -> String {
    let all = rig.ok(&format!(
        "cd {root}; stat . * dir/*; sha256 sparse; cat link; cd"
    ));
    let differs = |line: &&str| {
        ["inode", "changed", "created"]
            .iter()
            .any(|key| line.starts_with(key))
    };
    let lines = all.lines().filter(|line| !differs(line));
    lines.map(|line| line.replace(root, "") + "\n").collect()
}

#[test]
fn ls_and_stat_show_the_metadata() {
    let rig = with_tree();
    let listing = rig.ok("ls -l /a/t");
    for line in [
        "-rw-------   2 70000     5           6 2001-02-03 04:05:06 second\n",
        "lrwxrwxrwx   1     0     0           7 2001-02-03 04:05:06 link -> dir/key\n",
        "drwxr-sr-t   2 ",
        "crw-r--r--   1     0     0        1, 3 ",
    ] {
        assert!(listing.contains(line), "{line}\n{listing}");
    }
    let facts = rig.ok("stat /a/t/second");
    for line in [
        "mode: 0600 (-rw-------)\nuid: 70000\ngid: 5\nsize: 6\n",
        "modified: 2001-02-03 04:05:06.123456789\n",
        "attribute: user.a=b=\"\\x00\\xff\"\n",
    ] {
        assert!(facts.contains(line), "{line}\n{facts}");
    }
}

#[test]
fn cp_a_keeps_everything_and_cp_r_the_shape() {
    let rig = with_tree();
    assert_eq!(
        rig.ok("cp -a /a/t /b; cp -a /a/t/. /b/same; cp -r /a/t /b/plain"),
        ""
    );
    for copy in ["/b/t", "/b/same"] {
        assert_eq!(describe(&rig, copy), describe(&rig, "/a/t"));
    }
    let plain = rig.ok("ls -l /b/plain");
    assert!(
        plain.contains("-rw-------   1     0     0 ") && plain.contains("-> dir/key"),
        "{plain}"
    );
    assert!(
        rig.ok("cp /a/t/link /b/k; ls -l /b/k")
            .starts_with("-rw-------   1     0 ")
    );
    assert!(
        rig.ok("mv /b/t/second /a/k; ls -l /a/k")
            .starts_with("-rw-------   1 70000 ")
    );
    assert_eq!(rig.ok("cp /a/t/sparse /b/s; du /b/s"), "    8 KiB  /b/s\n");
    assert_eq!(rig.hash("/b/s"), rig.hash("/a/t/sparse"));
    assert_eq!(rig.ok("cp -r /a/t/dir /b/new/; cat /b/new/key"), "secret\n");
    rig.fails("cp /a/t /b/x", "/a/t: is a directory; -r or -a");
    rig.fails("cp -a /a/t /a/t/dir", "itself");
}

#[test]
fn what_fat_cannot_keep_is_said() {
    let rig = with_tree();
    for copy in ["cp -a /a/t /f", "tar c /a/t /b/t.tar; tar x /b/t.tar /f/t"] {
        let (exit, output) = rig.run(Some(copy), None);
        assert_eq!(exit, Exit::Failure);
        for text in [
            "t/link is left out",
            "cannot keep owners",
            "lacks 2 of the entries",
        ] {
            assert!(output.contains(text), "{text}\n{output}");
        }
        assert_eq!(rig.ok("cat /f/t/second /f/t/dir/key"), "secret\nsecret\n");
        assert_eq!(rig.hash("/f/t/sparse"), rig.hash("/a/t/sparse"));
        rig.ok("rm -r /f/t");
    }
    rig.ok(
        "mkdir /a/n; write /a/n/A upper; write /a/n/a lower; write /a/n/b:c d; tar c /a/n /b/n.tar",
    );
    for copy in ["cp -r /a/n /f", "tar x /b/n.tar /f/n"] {
        rig.fails(copy, "lacks 2 of the entries");
        assert_eq!(rig.ok("cat /f/n/*; rm -r /f/n"), "upper\n");
    }
    rig.fails("ln -s a /f/link", "cannot keep symbolic links");
    rig.fails("write /f/a b; chown 5 /f/a", "cannot keep owners");
}

#[test]
fn find_and_du_go_through_mounts_and_other_commands_stop_at_them() {
    let rig = with_tree();
    rig.ok(
        "mkdir /a/t/m; write /a/t/m/key covered; umount /f; mount xvdc /a/t/m; write /a/t/m/keys x",
    );
    assert_eq!(rig.ok("find / -name key*"), "/a/t/dir/key\n/a/t/m/keys\n");
    assert_eq!(rig.ok("find /a -type l"), "/a/t/link\n");
    assert_eq!(
        rig.ok("find /a/t -type d -maxdepth 1"),
        "/a/t\n/a/t/dir\n/a/t/m\n"
    );
    let usage = rig.ok("du /a/t");
    let names = Vec::from_iter(usage.lines().map(|line| line.rsplit(' ').next().unwrap()));
    assert_eq!(names, ["/a/t/dir", "/a/t/m", "/a/t"]);
    // A second name takes no more space.
    assert_eq!(
        rig.ok("rm /a/t/second; du -s /a/t"),
        usage.lines().last().unwrap().to_owned() + "\n"
    );

    rig.fails("rm -r /a/t", "/a/t/m is a mount point");
    for command in ["cp -a /a/t /b", "tar c /a/t /b/t.tar", "chmod -R go= /a/t"] {
        let warning = "warning: /a/t/m is another filesystem, and is left out\n";
        assert!(rig.ok(command).starts_with(warning), "{command}");
    }
    rig.fails("cp -a /b/t /a", "/a/t/m is a mount point");
}

#[test]
fn changing_or_removing_a_tree_follows_no_link_out_of_it() {
    let rig = with_tree();
    let before = describe(&rig, "/a/t");
    rig.ok("mkdir /a/u; write /a/u/f x; ln -s /t /a/u/dir; ln -s ../t/second /a/u/file");
    rig.ok("chmod -R 700 /a/u; chown -R 9:9 /a/u");
    assert!(
        rig.ok("ls -l /a/u/f")
            .starts_with("-rwx------   1     9     9 ")
    );
    rig.fails("rm /a/u", "not empty");
    rig.ok("rm -r /a/u/dir/; rm -rf /a/u /a/none");
    rig.fails("ls /a/u", "no such file");
    assert_eq!(describe(&rig, "/a/t"), before);
}

#[test]
fn depth_costs_no_stack() {
    let test = || {
        let (rig, _) = Rig::with_disks([64]);
        rig.ok(&format!(
            "mkfs ext4 xvda; mount xvda /; mkdir -p /a{}",
            "/d".repeat(150)
        ));
        rig.ok("cp -a /a /b; tar c /b /t; tar x /t /c; chown -R 1 /c; du -s /c; rm -r /a /b");
        assert_eq!(rig.ok("find /c").lines().count(), 151);
    };
    let small = std::thread::Builder::new().stack_size(512 << 10);
    small.spawn(test).unwrap().join().unwrap();
}

#[test]
fn a_directory_that_contains_itself_is_an_error() {
    let image = quod_tests::filesystems::Image::make("mke2fs -t ext4", 8);
    image.debugfs("mkdir a\nmkdir a/b\nln a a/b/again");
    let (rig, [disk, _]) = Rig::with_disks([8, 16]);
    rig.write(&disk, 0, &image.bytes());
    rig.ok("mount xvda /d; mkfs ext4 xvdb; mount xvdb /e");
    for command in [
        "find /d",
        "du /d",
        "cp -a /d /e",
        "tar c /d /e/t",
        "chmod -R 700 /d",
        "rm -r /d/a",
    ] {
        rig.fails(command, "/d/a/b/again: ");
    }
}

#[test]
fn ctrl_c_stops_work_on_a_tree_and_leaves_no_half_file() {
    for command in [
        "cp -a /d/t /d/half",
        "tar c /d/t /d/half",
        "tar x /d/t.tar /d/half",
    ] {
        let rig = Rig::new();
        let disk = Faulty::attach(&rig, "sda", rig.ram(128 * MIB));
        rig.ok("mkfs ext4 sda; mount sda /d; mkdir /d/t");
        rig.block_on(rig.storage.write("/d/t/big", vec![7; 20 << 20]))
            .unwrap();
        rig.ok("tar c /d/t /d/t.tar; umount /d; mount sda /d");
        disk.delay.set(Duration::from_secs(1));
        rig.console.type_keys(&format!("{command}\r"));
        rig.console.interrupt_after("iB/s");
        let (_, output) = rig.run(None, None);
        assert!(
            output.contains(" entries, ") && output.contains(": interrupted\n"),
            "{output}"
        );
        assert_eq!(rig.ok("find /d -type f").lines().count(), 2, "{command}");
    }
}

#[test]
fn hexdump_prints_as_the_unix_command_does() {
    let (rig, _) = Rig::with_disks([1]);
    let expected = "\
00000002  00 41 41 00 00 00 00 00  00 00 00 00 00 00 00 00  |.AA.............|
00000012  00 00 00 00 00 00 00 00  00 00 00 00 00 00 00 00  |................|
*
00000042  00 00 00                                          |...|
00000045
";
    assert_eq!(rig.ok("fill xvda 3 2 0x41; hexdump xvda 2 67"), expected);
}

#[test]
fn mkfs_takes_a_label_and_says_what_it_overwrote_and_df_shows_room() {
    let (rig, _) = Rig::with_disks([16]);
    assert_eq!(rig.ok("mkfs ext4 xvda"), "xvda: made ext4\n");
    assert!(!rig.ok("mount xvda /d; df; umount /d").contains("ROOM"));
    assert!(
        rig.ok("mkfs fat xvda")
            .starts_with("xvda: overwrote ext4\n")
    );
    rig.fails("mkfs ext4 xvda --label 'far too long for a label'", "label");
    let table = rig.ok("qed create xvda 0.5G; mkfs ext4 xvda.qed --label data; mount xvda /d; df");
    let row = Vec::from_iter(table.lines().last().unwrap().split_whitespace().rev());
    assert!(
        table.contains("FREE") && table.contains("ROOM") && row[1] == "MiB",
        "{table}"
    );
    assert!(row[2].parse::<f64>().unwrap() < 16.0, "{table}");
    let label = rig.block_on(rig.storage.mounts()[0].file_system().label());
    assert_eq!(label.unwrap(), "data");
}

#[test]
fn a_copy_between_devices_does_not_read_what_is_known_to_be_zero() {
    let (rig, _) = Rig::with_disks([8, 8]);
    rig.ok("qed create xvda 1T; qed create xvdb 1T; fill xvda.qed 500G 100k 7");
    rig.ok("fill xvdb.qed 3G 1k 9; cp xvda.qed xvdb.qed");
    let source = rig.block_on(
        rig.storage
            .open_device("xvda.qed", quod_storage::Access::Read),
    );
    assert_eq!(source.unwrap().disk().stats().read.bytes, 128 << 10);
    for part in ["3G 1M", "511999M 2M"] {
        assert_eq!(
            rig.hash(&format!("xvdb.qed {part}")),
            rig.hash(&format!("xvda.qed {part}"))
        );
    }
}

#[test]
fn a_copy_of_a_file_keeps_several_requests_in_flight() {
    for kind in ["fat", "ext4"] {
        let rig = Rig::new();
        let disks = ["sda", "sdb"].map(|name| Faulty::attach(&rig, name, rig.ram(32 * MIB)));
        rig.ok(&format!(
            "mkfs {kind} sda; mount sda /a; mkfs {kind} sdb; mount sdb /b"
        ));
        rig.block_on(rig.storage.write("/a/f", pattern(4_000_001)))
            .unwrap();
        rig.ok("umount /a; mount sda /a");
        disks.iter().for_each(|disk| disk.most_in_flight.set(0));
        rig.ok("cp /a/f /b/f");
        let most = disks.map(|disk| disk.most_in_flight.get());
        assert!(most[0] >= 3 && most[1] >= 3, "{kind}: {most:?}");
        assert_eq!(rig.hash("/b/f"), rig.hash("/a/f"));
    }
}

#[test]
fn every_error_of_storage_names_the_whole_path() {
    let rig = with_tree();
    let storage = &rig.storage;
    let errors = rig.block_on(async {
        storage.append("/a/log", "one ").await.unwrap();
        storage.append("/a/log", "two").await.unwrap();
        assert_eq!(storage.read("/a/log").await.unwrap(), b"one two");
        let mut stream = storage.create("/a/no").await.unwrap().into_stream();
        storage.unmount("/a").await.unwrap();
        storage
            .mount("xvda", "/a", quod_storage::Access::Read)
            .await
            .unwrap();
        let copy = storage.copy("/b", "/a/no/x");
        [
            copy.await.unwrap_err().to_string(),
            stream.write(b"x").await.unwrap_err().to_string(),
            storage.read_dir("/a/no").await.unwrap_err().to_string(),
            storage.walk("/a/none").await.unwrap_err().to_string(),
            storage.link_target("/a/no").await.unwrap_err().to_string(),
            storage
                .remove_dir_all("/a/no")
                .await
                .unwrap_err()
                .to_string(),
            storage
                .create_dir_all("/a/no/x")
                .await
                .unwrap_err()
                .to_string(),
            storage
                .set_permissions("/a/no", 0)
                .await
                .unwrap_err()
                .to_string(),
            storage
                .remove_attribute("/a/no", "user.a")
                .await
                .unwrap_err()
                .to_string(),
            storage
                .hard_link("/a/no", "/b/x")
                .await
                .unwrap_err()
                .to_string(),
        ]
    });
    for error in errors {
        assert!(error.starts_with("/a/no"), "{error}");
    }
}
