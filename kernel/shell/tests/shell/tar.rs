//! `tar`, with GNU tar as the other side, and archives that lie.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use quod_tests::{Rng, Run, TempDir, temp_dir, tool};

use crate::rig::{MIB, Rig, pattern};
use crate::trees::{describe, with_tree};

fn mounted() -> Rig {
    let (rig, _) = Rig::with_disks([64, 1]);
    rig.ok("mkfs ext4 xvda; mount xvda /d");
    rig
}

/// Runs GNU tar in `folder`, and returns what it prints.
fn gnu_tar(folder: &Path, arguments: &str) -> String {
    tool("tar")
        .current_dir(folder)
        .args(arguments.split(' '))
        .run()
}

/// Copies the file `a.tar` in `folder` to `/d/a.tar`.
fn insert(rig: &Rig, folder: &Path) {
    let archive = fs::read(folder.join("a.tar")).unwrap();
    rig.block_on(rig.storage.write("/d/a.tar", archive))
        .unwrap();
}

/// A folder with a tree in `t`, whose longest name has `length` bytes.
fn host_tree(length: usize) -> TempDir {
    let folder = temp_dir();
    let (top, long) = (folder.path().join("t"), "n".repeat(length));
    let deep = top.join("p".repeat(length)).join(&long);
    fs::create_dir_all(deep.parent().unwrap()).unwrap();
    fs::write(&deep, pattern(70_001)).unwrap();
    fs::write(top.join("a"), "first name").unwrap();
    fs::hard_link(top.join("a"), top.join("né")).unwrap();
    symlink(&long, top.join("link")).unwrap();
    let sparse = File::create(top.join("sparse")).unwrap();
    for run in 1..40 {
        sparse.write_at(&pattern(4096), run << 14).unwrap();
    }
    sparse.set_len(MIB + 1).unwrap();
    sparse
        .set_modified(UNIX_EPOCH + Duration::new(1 << 30, 123_456_789))
        .unwrap();
    folder
}

#[test]
fn each_format_of_gnu_tar_comes_back_as_it_was() {
    for (options, length) in [
        ("-H posix -S", 255),
        ("-H posix -S --sparse-version=0.0", 255),
        (
            "-H posix -S --sparse-version=0.1 --pax-option=comment=global",
            255,
        ),
        ("-H gnu -S -V label", 255),
        ("-H oldgnu", 255),
        ("-H ustar", 99),
        ("-H v7", 40),
    ] {
        let (rig, folder) = (mounted(), host_tree(length));
        gnu_tar(folder.path(), &format!("{options} -c -f a.tar -C t ."));
        insert(&rig, folder.path());
        assert_eq!(rig.ok("tar x /d/a.tar /d/t"), "", "{options}");
        let output = rig.ok("tar c /d/t /d/b.tar");
        let ours = rig.block_on(rig.storage.read("/d/b.tar")).unwrap();
        assert_eq!(output, format!("/d/b.tar: wrote {} bytes\n", ours.len()));
        assert_eq!(ours.len() % 10_240, 0);
        assert_eq!(ours.len() < 400_000, options.contains("-S"), "{options}");
        fs::write(folder.path().join("b.tar"), ours).unwrap();

        let listing = |archive: &str| {
            let all = gnu_tar(
                folder.path(),
                &format!("-tv --full-time --numeric-owner -f {archive}"),
            );
            // Which of two names is stored as the link depends on the order of the directory.
            let lines = all.lines().filter(|line| {
                !line.starts_with('V') && !line.contains("./a") && !line.contains("./n")
            });
            let mut lines =
                Vec::from_iter(lines.map(|line| Vec::from_iter(line.split_whitespace()).join(" ")));
            lines.sort();
            lines
        };
        assert_eq!(listing("b.tar"), listing("a.tar"), "{options}");
        assert!(rig.ok("stat /d/t/né").contains("links: 2\n"));
        // Only the pax format keeps the fractions of a second that this would compare.
        if options.contains("posix") {
            assert_eq!(gnu_tar(folder.path(), "--compare -f b.tar -C t"), "");
        }
        assert_eq!(
            gnu_tar(folder.path(), "-xO -f b.tar ./sparse"),
            gnu_tar(folder.path(), "-xO -f a.tar ./sparse")
        );
    }
}

#[test]
fn a_tree_goes_through_a_device_unchanged() {
    let rig = with_tree();
    rig.ok("ramdisk ram0 64k --block-size 4k; fill ram0 0 64k 0xee");
    assert_eq!(
        rig.ok("tar c /a/t /dev/ram0; tar x ram0 /b/new/t; tar x ram0 /b/new/t"),
        "ram0: wrote 20480 bytes\n"
    );
    assert_eq!(describe(&rig, "/b/new/t"), describe(&rig, "/a/t"));
    assert_eq!(
        rig.ok("tar c /a/t/second ram0; tar x ram0 /b; cat /b/second"),
        "ram0: wrote 10240 bytes\nsecret\n"
    );

    rig.fails(
        "ramdisk ram1 8k; tar c /a/t ram1",
        "does not fit in the 8192 bytes of ram1",
    );
    rig.fails("tar c /a/t xvda", "is mounted on /a");
    rig.fails("tar c /a/none /a/t/second", "no such file");
    rig.fails("tar c /a/t/second /a/t/dir/key", "its own source");
    assert_eq!(rig.ok("cat /a/t/second"), "secret\n");
    let output = "warning: /a/t/t.tar is the archive itself, and is left out
/a/t/t.tar: wrote 20480 bytes\n";
    assert_eq!(rig.ok("repeat 2 tar c /a/t /a/t/t.tar"), output.repeat(2));
}

/// A ustar header and its data. `content` is the target of a link.
fn member(flag: u8, name: &str, content: &[u8]) -> Vec<u8> {
    let mut block = vec![0; 512];
    let mut put = |at: usize, bytes: &[u8]| block[at..][..bytes.len()].copy_from_slice(bytes);
    let (link, data) = match flag {
        b'1' | b'2' => (content, &b""[..]),
        _ => (&b""[..], content),
    };
    put(0, name.as_bytes());
    put(100, b"0000777");
    put(124, format!("{:011o}", data.len()).as_bytes());
    put(156, &[flag]);
    put(157, link);
    put(257, b"ustar\x0000");
    seal(&mut block);
    block.extend(data);
    block.resize(block.len().next_multiple_of(512), 0);
    block
}

fn seal(header: &mut [u8]) {
    header[148..156].fill(b' ');
    let sum: u32 = header.iter().copied().map(u32::from).sum();
    header[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
}

/// A pax header with these records, each of which has between 6 and 95 bytes.
fn records(records: &[&str]) -> Vec<u8> {
    let lines = records
        .iter()
        .map(|record| format!("{} {record}\n", record.len() + 4));
    member(b'x', "pax", String::from_iter(lines).as_bytes())
}

fn store(rig: &Rig, members: &[Vec<u8>]) {
    let archive = [members.concat(), vec![0; 1024]].concat();
    rig.block_on(rig.storage.write("/d/a.tar", archive))
        .unwrap();
}

#[test]
fn extraction_stays_inside_its_target() {
    let file = |name| member(b'0', name, b"evil");
    let link = |name, target: &str| member(b'2', name, target.as_bytes());
    let hard = |name, target: &str| member(b'1', name, target.as_bytes());
    let directory = |name| member(b'5', name, b"");
    let rig = mounted();
    rig.ok("mkdir /d/out; write /d/out/key secret");
    let outside = || rig.ok("stat /d/out /d/out/*; cat /d/out/key");
    let before = outside();
    for (members, refusal) in [
        (vec![file("../out/key")], Some("has .. in it")),
        (vec![file("a/../../out/key")], Some("has .. in it")),
        (
            vec![records(&["path=../out/key"]), file("a")],
            Some("has .. in it"),
        ),
        (
            vec![member(b'L', "long", b"../out/key"), file("a")],
            Some("has .. in it"),
        ),
        (
            vec![records(&["path=..\0/out/key"]), file("a")],
            Some("NUL"),
        ),
        (
            vec![link("a", "../out"), file("a/key")],
            Some("through a symbolic link"),
        ),
        (
            vec![link("a", "/out"), directory("a/b/c")],
            Some("through a symbolic link"),
        ),
        (
            vec![directory("a"), link("a", "/out"), file("a/key")],
            Some("through a symbolic link"),
        ),
        (
            vec![file("a/b"), link("a", "/out"), file("a/key")],
            Some("not empty"),
        ),
        (vec![file("old/key")], Some("through a symbolic link")),
        (vec![hard("a", "../out/key")], Some("has .. in it")),
        (vec![hard("a", "old/key")], Some("something outside")),
        (vec![hard("a", "/out/key")], Some("no such file")),
        (vec![hard("a", ".")], Some("link to a directory")),
        (
            vec![link(".", "/out"), file("key")],
            Some("the target itself"),
        ),
        (vec![file("/out/key"), file("/d/out/key")], None),
        (vec![link("a", "/out/key"), file("a")], None),
        (vec![link("a", "/out/key"), hard("b", "a"), file("b")], None),
        (
            vec![link("a", "/out"), directory("a/"), file("a/key")],
            None,
        ),
        (
            vec![
                records(&["SCHILY.xattr.trusted.a=b"]),
                link("a", "/out/key"),
            ],
            None,
        ),
        (vec![file("a"), hard("a", "a")], None),
    ] {
        rig.ok("rm -rf /d/in; mkdir /d/in; ln -s ../out /d/in/old");
        store(&rig, &members);
        match refusal {
            Some(cause) => rig.fails("tar x /d/a.tar /d/in", cause),
            None => drop(rig.ok("tar x /d/a.tar /d/in")),
        }
        assert_eq!(outside(), before, "{refusal:?}");
    }
    store(&rig, &[file("a.tar")]);
    rig.fails("tar x /d/a.tar /d", "/d/a.tar: the file is open");
}

#[test]
fn a_bad_archive_is_named_and_leaves_no_half_file() {
    let (rig, folder) = (mounted(), host_tree(9));
    rig.fails(
        "tar x xvdb /d/t",
        "xvdb: not a tar archive: found only zeroes",
    );
    rig.block_on(rig.storage.write("/d/a.tar", b"\xfd7zXZ\0"))
        .unwrap();
    rig.fails("tar x /d/a.tar /d/t", "found xz");
    rig.fails("ls /d/t", "no such file");

    gnu_tar(folder.path(), "-c -f a.tar t/sparse");
    File::options()
        .write(true)
        .open(folder.path().join("a.tar"))
        .unwrap()
        .set_len(9000)
        .unwrap();
    insert(&rig, folder.path());
    rig.fails("tar x /d/a.tar /d/t", "cut short");
    let sparse = "GNU.sparse.size=9";
    for (pax, cause) in [
        (records(&["size=99999999999999999999"]), "out of range"),
        (records(&["uid=4294967296"]), "out of range"),
        (member(b'x', "pax", b"0 path=a\n"), "malformed"),
        (records(&[sparse, "GNU.sparse.map=8,4"]), "does not match"),
        (
            records(&[sparse, "GNU.sparse.map=4,2,0,2"]),
            "does not match",
        ),
        (records(&[sparse, "GNU.sparse.major=1"]), "does not end"),
        (member(b'M', "a", b""), "another volume"),
    ] {
        store(&rig, &[pax, member(b'0', "a", b"data")]);
        rig.fails("tar x /d/a.tar /d/t", cause);
    }
    assert_eq!(rig.ok("find /d/t -type f"), "");
}

#[test]
fn on_fat_no_member_takes_the_place_of_one_in_another_case() {
    let rig = mounted();
    let members = [
        member(b'0', "Dir/x", b"upper"),
        member(b'0', "dir/x", b"lower"),
        member(b'1', "one", b"dir/x"),
        member(b'0', "Dir/X", b"other"),
        member(b'1', "two", b"Dir/X"),
    ];
    store(&rig, &members);
    rig.fails(
        "mkfs fat xvdb; mount xvdb /f; tar x /d/a.tar /f",
        "lacks 4 of the entries",
    );
    assert_eq!(rig.ok("find /f -type f; cat /f/Dir/x"), "/f/Dir/x\nupper\n");
}

#[test]
fn attributes_that_linux_lacks_are_reported() {
    let rig = mounted();
    let foreign = records(&["SCHILY.xattr.com.apple.quarantine=1"]);
    store(&rig, &[foreign, member(b'0', "a", b"data")]);
    let output = rig.ok("tar x /d/a.tar /d/t; cat /d/t/a");
    assert_eq!(
        output,
        "warning: /d/t/a: the attribute com.apple.quarantine is left out: it is too large, or of a kind that the target lacks
warning: /d/t cannot keep extended attributes (1 entry)\ndata\n"
    );
}

#[test]
fn damage_anywhere_in_an_archive_causes_no_panic() {
    let rig = with_tree();
    rig.ok("tar c /a/t /b/a.tar");
    let sound = rig.block_on(rig.storage.read("/b/a.tar")).unwrap();
    let blocks = sound.chunks(512).enumerate();
    let has_text = |block: &[u8]| block[0] != 0 && block.is_ascii();
    let text = Vec::from_iter(
        blocks
            .filter(|(_, block)| has_text(block))
            .map(|(index, _)| index * 512),
    );
    let (mut random, mut refused) = (Rng::with_seed(5), 0);
    for _ in 0..200 {
        let (mut archive, start) = (sound.clone(), random.choice(&text).unwrap());
        let block = &mut archive[*start..][..512];
        let at = random.usize(..160);
        block[at..][..random.usize(1..12)]
            .fill(*random.choice(b"\0\n /.-079=LSgx\x80\xff").unwrap());
        if block[257..].starts_with(b"ustar") {
            seal(block);
        }
        rig.block_on(rig.storage.write("/b/a.tar", archive))
            .unwrap();
        refused += usize::from(
            rig.ok("try tar x /b/a.tar /b/t; rm -rf /b/t")
                .contains("failed:"),
        );
    }
    assert!((20..180).contains(&refused), "{refused}");
    assert_eq!(
        rig.ok("find /b -maxdepth 1"),
        "/b\n/b/lost+found\n/b/a.tar\n"
    );
}
