//! `tar`, with GNU tar as the other side, and archives that lie.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use quod_fs::tar::Writer;
use quod_fs::{Member, MemberKind, Special};
use quod_tests::{Rng, Run, temp_dir, tool};

use crate::archives::{
    gnu_tar, host_listing, host_tree, insert, listing, member, patched, records, seal, store,
};
use crate::rig::{Rig, pattern};
use crate::trees::{describe, with_tree};

fn mounted() -> Rig {
    let (rig, _) = Rig::with_disks([64, 1]);
    rig.ok("mkfs ext4 xvda; mount xvda /d");
    rig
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

    let name = rig.ok("hexdump ram0 1024 7");
    assert!(name.contains("|second.|"), "{name}");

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
            Some("has .. in it"),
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
        (vec![hard("a", "../out/key")], Some("no such file")),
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
        (records(&[sparse, "GNU.sparse.map=4,2"]), "does not match"),
        (records(&[sparse, "GNU.sparse.major=1"]), "does not end"),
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

#[test]
#[rustfmt::skip]
fn odd_archives_give_what_gnu_tar_extracts() {
    let file = |name| member(b'0', name, b"data");
    let sized = |flag, name, link: &[u8]| patched(member(flag, name, link), 124, b"00000001000");
    let pax = |text: &str| member(b'x', "pax", text.as_bytes());
    let global = |text: &str| member(b'g', "global", text.as_bytes());
    let link = |name, target: &str| member(b'2', name, target.as_bytes());
    let sparse = |size_at, run_at, magic: &[u8]| {
        let header = patched(member(b'S', "a", &[7; 512]), 257, magic);
        let header = patched(header, size_at, b"00000002000");
        patched(header, run_at, b"00000001000\x0000000001000")
    };
    let star = patched(sparse(452, 356, b"ustar\x0000"), 476, b"00000000000 00000000000 ");
    let runs = |map: &str| {
        let map = records(&["GNU.sparse.size=1024", "GNU.sparse.numblocks=3", map]);
        vec![map, member(b'0', "a", &pattern(1536))]
    };
    let comment = format!("100000 comment={}\n9 path=b\n", "c".repeat(99_984));
    let rig = mounted();
    for (case, members, warning) in [
        ("a vendor's type", vec![member(b'A', "a", b"data")], "type 'A' is unknown"),
        ("a contiguous file", vec![member(b'7', "a", b"data")], ""),
        ("a V7 directory", vec![member(0, "a/", b""), file("a/b")], ""),
        ("a list of names", vec![member(b'D', "a", b"Yb\0\0"), file("a/b")], ""),
        ("a label", vec![member(b'V', "label", b"text")], ""),
        ("a directory's size", vec![sized(b'5', "a", b""), sized(b'0', "b/", b"")], ""),
        ("a link's size", vec![file("a"), sized(b'1', "b", b"a"), sized(b'2', "c", b"a")], ""),
        ("a pipe's size", vec![sized(b'6', "a", b"")], ""),
        ("a leading NUL", vec![patched(file("a"), 124, b"\x000000000004\0")], ""),
        ("spaces and junk", vec![patched(file("a"), 124, b"   4 junk   ")], ""),
        ("twelve digits", vec![patched(file("a"), 124, b"000000000004")], ""),
        ("base 64", vec![patched(file("a"), 124, b"+E\0")], ""),
        ("binary", vec![patched(file("a"), 124, b"\x80\0\0\0\0\0\0\0\0\0\0\x04")], ""),
        ("type bits in the mode", vec![patched(file("a"), 100, b"0100644")], ""),
        ("blanks in a record", vec![pax(" 13 \t path=b\n"), file("a")], ""),
        ("a size in a record", vec![records(&["size=000002"]), file("a")], ""),
        ("Solaris's records", vec![member(b'X', "x", b"9 path=b\n"), file("a")], ""),
        ("two global headers", vec![global("9 path=b\n"), file("a"), global("9 uid=00\n"), file("c")], ""),
        ("both kinds of name", vec![member(b'L', "l", b"long\0"), pax("9 path=b\n"), file("a")], ""),
        ("dots and slashes", vec![file("//a/./b//c"), member(b'1', "./d", b"/a/b/c")], ""),
        ("a name twice", vec![file("a"), member(b'0', "a", b"later")], ""),
        ("a file for a directory", vec![member(b'5', "a", b""), file("a")], ""),
        ("a directory for a file", vec![file("a"), member(b'5', "a", b""), file("a/b")], ""),
        ("a directory after its files", vec![file("a/b/c"), member(b'5', "a", b"")], ""),
        ("a link on the way", vec![file("usr/lib/a"), link("lib", "usr/lib"), file("lib/m/b"), member(b'1', "c", b"lib/a")], ""),
        ("a link replaced", vec![file("usr/a"), link("lib", "usr"), member(b'5', "lib", b"")], "lib: it replaced a symbolic link"),
        ("GNU's sparse file", vec![sparse(483, 386, b"ustar  \0")], ""),
        ("star's sparse file", vec![star], ""),
        ("runs out of order, and twice", runs("GNU.sparse.map=512,512,0,512,512,512"), ""),
        ("a long global comment", vec![global(&comment), file("a"), global("9 uid=00\n")], ""),
        ("a NUL in a record", vec![pax("12 path=b\0c\n"), file("a")], ""),
        ("a link's size in a record", vec![file("a"), records(&["size=000512"]), member(b'1', "b", b"a")], ""),
        ("a link's target with ..", vec![file("a"), member(b'1', "b", b"x/../../a")], "b: it is linked to what follows"),
        ("a lone block of zeroes", vec![file("a"), vec![0; 512]], "lone block of zeroes"),
    ] {
        // None has an end mark, and the last member shows that the reader has kept its place.
        let (folder, archive) = (temp_dir(), [members.concat(), file("z")].concat());
        fs::write(folder.path().join("a.tar"), archive).unwrap();
        fs::create_dir(folder.path().join("t")).unwrap();
        gnu_tar(folder.path(), "-x -f a.tar -C t");
        let mut expected = Vec::new();
        host_listing(&folder.path().join("t"), ".", &mut expected);
        insert(&rig, folder.path());
        let output = rig.ok("rm -rf /d/t; tar x /d/a.tar /d/t");
        assert!(output.contains(warning) && output.is_empty() == warning.is_empty(), "{case}: {output}");
        assert_eq!(rig.block_on(listing(&rig.storage, "/d/t")).unwrap(), expected, "{case}");
    }
}

#[test]
#[rustfmt::skip]
fn extraction_goes_on_past_a_bad_member_as_gnu_tar_does_and_then_fails() {
    let file = |name| member(b'0', name, &[b'x'; 2000]);
    let mut damaged = file("a");
    damaged[0] ^= 1;
    let long = [member(b'L', "l", &[b'n'; 300]), file("a")].concat();
    let rig = mounted();
    for (members, cause) in [
        (vec![file("first"), damaged.clone()], "wrong checksum"),
        (vec![damaged.clone(), file("b"), damaged], "wrong checksum"),
        (vec![file("first"), patched(file("a"), 124, b"size")], "number is malformed"),
        (vec![file("../a")], "has .. in it"),
        (vec![long], "too long"),
        (vec![member(b'M', "a", b"data")], "another volume"),
        (vec![member(b'1', "a", b"none")], "no such file"),
        (vec![member(b'2', "a", b"")], "/d/t/a: "),
        (vec![file("a"), file("a/b")], "not a directory"),
        (vec![file("a/b"), file("a")], "not empty"),
    ] {
        let (folder, archive) = (temp_dir(), [members.concat(), file("z")].concat());
        let (top, mut expected) = (folder.path().join("t"), Vec::new());
        fs::write(folder.path().join("a.tar"), archive).unwrap();
        fs::create_dir(&top).unwrap();
        let done = tool("tar").current_dir(&top).args(["-xf", "../a.tar"]).output().unwrap();
        assert!(!done.status.success() && top.join("z").exists(), "{cause}");
        host_listing(&top, ".", &mut expected);
        insert(&rig, folder.path());
        rig.fails("rm -rf /d/t; tar x /d/a.tar /d/t", cause);
        assert_eq!(rig.block_on(listing(&rig.storage, "/d/t")).unwrap(), expected, "{cause}");
    }
    store(&rig, &[file("../a"), records(&["uid=nobody"]), file("b"), file("c")]);
    let output = rig.ok("rm -rf /d/t; try tar x /d/a.tar /d/t; find /d/t -type f");
    assert!(output.contains("/d/t/b: a member is left out: a number is malformed"), "{output}");
    assert!(output.ends_with("has .. in it\n/d/t/c\n"), "{output}");
}

#[test]
fn a_link_to_the_root_of_the_target_may_be_absolute_and_mounts_take_their_part() {
    let rig = mounted();
    rig.ok("mkdir -p /d/usr/lib; ln -s /usr/lib /d/lib; mkfs fat xvdb; mount xvdb /d/boot/efi");
    let (file, hard) = (
        member(b'0', "lib/m.ko", b"module"),
        member(b'1', "boot/efi/m", b"lib/m.ko"),
    );
    store(&rig, &[file, member(b'5', "boot/efi", b""), hard]);
    assert!(
        rig.ok("tar x /d/a.tar /d")
            .contains("cannot keep hard links (1 entry)")
    );
    let moved = "umount xvdb; mount xvdb /f; cat /d/usr/lib/m.ko /f/m";
    assert_eq!(rig.ok(moved), "module\nmodule\n");
}

#[test]
fn bsdtar_attributes_come_back_under_their_own_names() {
    let (rig, folder) = (mounted(), temp_dir());
    let own_key = records(&["LIBARCHIVE.xattr.user.a%20b%C3%A9=dmFsdWU"]);
    let archive = [own_key, member(b'0', "f", b"data"), vec![0; 1024]].concat();
    fs::write(folder.path().join("seed.tar"), archive).unwrap();
    for header in ["ALL", "LIBARCHIVE"] {
        let words = format!("--format pax --options xattrheader={header} -cf a.tar @seed.tar");
        tool("bsdtar")
            .current_dir(&folder)
            .args(words.split(' '))
            .run();
        insert(&rig, folder.path());
        assert_eq!(rig.ok("tar x /d/a.tar /d/t"), "");
        let attributes = rig.block_on(rig.storage.attributes("/d/t/f")).unwrap();
        assert_eq!(attributes, [("user.a bé".into(), "value".into())]);
    }
}

#[test]
fn gzip_and_zstd_are_expanded_and_their_checksums_are_checked() {
    let (rig, folder) = (mounted(), temp_dir());
    let content = [pattern(400_000), vec![0; 3 << 20]].concat();
    let archive = [member(b'0', "a", &content), vec![0; 20_000]].concat();
    let skippable = b"\x50\x2a\x4d\x18\x02\0\0\0ab";
    for (program, gap) in [("gzip", &b""[..]), ("zstd", skippable)] {
        let compress = |bytes: &[u8]| {
            fs::write(folder.path().join("part"), bytes).unwrap();
            let input = File::open(folder.path().join("part")).unwrap();
            tool(program).stdin(input).output().unwrap().stdout
        };
        // Two frames, as parallel compressors write them, at the start of a disk.
        let (first, second) = archive.split_at(100);
        let mut whole = [gap, &compress(first), gap, &compress(second)].concat();
        let write = |bytes: &[u8]| rig.block_on(rig.storage.write("/d/a.tar", bytes)).unwrap();
        write(&whole);
        assert_eq!(rig.ok("cp /d/a.tar xvdb; rm -rf /d/t; tar x xvdb /d/t"), "");
        assert!(rig.block_on(rig.storage.read("/d/t/a")).unwrap() == content);

        write(&whole[..whole.len() / 2]);
        rig.fails("tar x /d/a.tar /d/t", "cut short");
        *whole.last_mut().unwrap() ^= 1;
        write(&whole);
        rig.fails(
            "tar x /d/a.tar /d/t",
            &format!("its {program} data is damaged"),
        );
        write(&compress(&content));
        rig.fails("tar x /d/a.tar /d/t", "something else that is compressed");
    }
}

#[test]
fn gnu_tar_and_bsdtar_take_several_trees_without_a_word() {
    let (rig, folder) = (with_tree(), temp_dir());
    let long = [&b"/a/v/log/\xff"[..], &[b'n'; 200]].concat();
    rig.ok("rm /a/t/null; mkdir -p /a/v/log; ln /a/t/second /a/v/log/third");
    rig.block_on(rig.storage.append(&long, "odd")).unwrap();
    rig.block_on(rig.storage.symlink(&long[9..], "/a/v/log/odd"))
        .unwrap();
    let holes = rig.storage.copy("/a/t/sparse", b"/a/v/log/\xfe");
    rig.block_on(holes).unwrap();
    rig.ok("tar c /a/t /a/v/log /a/t/link /b/a.tar");
    fs::write(
        folder.path().join("a.tar"),
        rig.block_on(rig.storage.read("/b/a.tar")).unwrap(),
    )
    .unwrap();
    let sparse = rig.block_on(rig.storage.read("/a/t/sparse")).unwrap();
    for program in ["tar", "bsdtar"] {
        let top = folder.path().join(program);
        fs::create_dir(&top).unwrap();
        let mut extract = tool(program);
        extract.env("LC_ALL", "C.UTF-8").current_dir(&top);
        let done = extract
            .args(["-xf", "../a.tar", "--no-same-owner"])
            .output()
            .unwrap();
        assert!(
            done.status.success() && done.stderr.is_empty(),
            "{program}: {done:?}"
        );
        assert_eq!(top.join("v/log/third").metadata().unwrap().nlink(), 3);
        assert_eq!(fs::read(top.join("t/link")).unwrap(), b"secret");
        assert_eq!(fs::read(top.join("v/log/odd")).unwrap(), b"odd");
        for name in [&b"t/sparse"[..], b"v/log/\xfe"] {
            assert!(fs::read(top.join(OsStr::from_bytes(name))).unwrap() == sparse);
        }
    }
}

#[test]
fn a_large_device_number_is_kept_and_padding_stops_where_it_is_told() {
    let (rig, folder) = (mounted(), temp_dir());
    let device = Special::CharDevice {
        major: 1,
        minor: 1 << 21,
    };
    let file = rig.block_on(rig.storage.create("/d/a.tar")).unwrap();
    let mut writer = Writer::new(file.into_stream()).unwrap().pad_within(2000);
    let member = Member::new("device", MemberKind::Special(device));
    rig.block_on(writer.add(&member, &[])).unwrap();
    assert_eq!(rig.block_on(writer.finish()).unwrap(), 1536);
    let archive = rig.block_on(rig.storage.read("/d/a.tar")).unwrap();
    fs::write(folder.path().join("a.tar"), archive).unwrap();
    assert!(gnu_tar(folder.path(), "-tvf a.tar").contains(" 1,2097152 "));
}
