//! The current directory, wildcards, and telling a device from a file.

use quod_fs::OpenOptions;

use crate::rig::Rig;

/// ext4 on /d, and a blank xvdb.
fn mounted() -> Rig {
    let (rig, _) = Rig::with_disks([16, 1]);
    rig.ok("mkfs ext4 xvda; mount xvda /d; rm /d/lost+found");
    rig
}

#[test]
fn paths_start_from_the_current_directory() {
    let rig = mounted();
    assert_eq!(
        rig.ok("pwd; cd d; mkdir -p a/b; cd a/./b; pwd"),
        "/\n/d/a/b\n"
    );
    rig.ok("write one 1; cp one two; mv two ..; cd ..; ln -s two three");
    assert_eq!(
        rig.ok("cat three b/one; find"),
        "1\n1\n/d/a\n/d/a/b\n/d/a/b/one\n/d/a/two\n/d/a/three\n"
    );
    rig.fails("cd two", "/d/a/two: not a directory");
    rig.fails("cd none", "/d/a/none: no such file");
    rig.fails("rm -r ''", "not a path");
    rig.fails("rm -r ..", "not . or ..");
    assert_eq!(rig.ok("pwd; cd; pwd"), "/d/a\n/\n");
}

#[test]
fn the_name_of_a_disk_is_never_taken_for_a_file() {
    let rig = mounted();
    rig.ok("cd /d; write a text; cp a xvdb; cp xvdb xvdb.img; cp a ./xvdb");
    assert_eq!(rig.hash("xvdb.img"), rig.hash("/dev/xvdb"));
    assert_eq!(rig.hash("./xvdb"), rig.hash("xvdb 0 4"));
    for missing in ["xvdz", "/dev/sdb", "ram0"] {
        rig.fails(&format!("cp a {missing}"), "there is no disk");
    }
    rig.ok("fill /dev/xvdb 0 1k 1; qed create /dev/xvdb 1M; flush /dev/xvdb.qed");
    rig.ok("umount /dev/xvda; mount /dev/xvda /; sha256 /dev/xvdb");
    assert_eq!(
        rig.ok("mkdir /dev; cp /a /dev/xvdb; cat /dev/xvdb"),
        "text\n"
    );
}

#[test]
fn wildcards_match_names_in_any_part_of_a_path() {
    let rig = mounted();
    rig.ok("cd /d; mkdir a b; write a/x.txt 1; write b/x.txt 2; write b/y.log 3; write b/.z.txt 4");
    assert_eq!(rig.ok("cat */*.txt"), "1\n2\n");
    assert_eq!(rig.ok("cat /?/b/?.* /d/*/y.log b/.*"), "2\n3\n3\n4\n");
    assert_eq!(rig.ok("sha256 b/*").lines().count(), 2);
    rig.fails("cat b/*.none", "/d/b/*.none: no such file");
    rig.fails("cat 'b/*'", "/d/b/*: no such file");
    let listing = rig.ok("write c 5; ls *; rm c");
    assert!(listing.contains("  /d/c\n/d/a:\n"), "{listing}");
    rig.fails("cd *", "matches 2 paths");
    rig.fails("cp b/* a/x.txt", "not a directory");
    assert_eq!(
        rig.ok("cp b/* a; rm b/*; cat a/*; find b"),
        "2\n3\n/d/b\n/d/b/.z.txt\n"
    );
}

#[test]
fn a_script_that_puts_wildcards_in_names_touches_only_those_names() {
    let rig = mounted();
    rig.ok("write /d/ab kept; write /d/a* *; mkdir /d/a?; cp /d/a* /d/?b; rm /d/a* /d/a?");
    assert_eq!(rig.ok("cat /d/ab /d/?b; echo /d/*"), "kept\n*\n/d/*\n");
}

#[test]
fn a_name_that_is_not_utf8_is_shown_and_reached_by_a_wildcard() {
    let rig = mounted();
    let options = OpenOptions::new().create(true);
    drop(
        rig.block_on(rig.storage.open_with(b"/d/caf\xe9", options))
            .unwrap(),
    );
    assert!(rig.ok("ls /d").ends_with("  caf\\xe9\n"));
    rig.fails("cd /d/caf?", "/d/caf\\xe9: not a directory");
    assert_eq!(rig.ok("mv /d/caf? /d/café; find /d"), "/d\n/d/café\n");
}

#[test]
fn a_directory_too_large_to_sort_is_still_listed_whole() {
    let rig = mounted();
    for number in 0..300 {
        rig.block_on(rig.storage.write(&format!("/d/{number}"), ""))
            .unwrap();
    }
    rig.console.memory_free.set(Some(64 << 10));
    let listing = rig.ok("ls /d");
    let names = listing
        .lines()
        .map(|line| line.rsplit(' ').next().unwrap().parse().unwrap());
    let mut numbers: Vec<u32> = names.collect();
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(0..300));
}
