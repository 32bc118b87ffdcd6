//! Files as devices, and images that grow in files.

use std::fs;

use futures_util::future::join_all;
use quod_block::{ByteOffset, Disk, Request, Sector};
use quod_qed::{Backing, CreateOptions};
use quod_storage::Access;
use quod_tests::crash::FaultInjector;
use quod_tests::filesystems::Image;
use quod_tests::{Rng, Run, assert_fails, temp_dir, tool};

use crate::rig::{MIB, Rig, pattern};

/// A filesystem of `kind` and `mib` MiB at /sr, and a spare disk.
fn store(kind: &str, mib: u64) -> (Rig, Disk) {
    let (rig, [disk, _]) = Rig::with_disks([mib, 4]);
    rig.ok(&format!("mkfs {kind} xvda; mount xvda /sr"));
    (rig, disk)
}

fn content(rig: &Rig, path: &str) -> Vec<u8> {
    rig.block_on(rig.storage.read(path)).unwrap()
}

fn put(rig: &Rig, path: &str, bytes: &[u8]) {
    rig.block_on(rig.storage.write(path, bytes)).unwrap();
}

fn device(rig: &Rig, name: &str, length: usize) -> Vec<u8> {
    let loan = rig.block_on(rig.storage.lend(name, Access::Read, "the test"));
    let bytes = rig.read(loan.unwrap().disk(), 0, length);
    rig.ok("sync");
    bytes
}

/// Its length, and the bytes that it takes.
fn sizes(rig: &Rig, path: &str) -> (u64, u64) {
    let metadata = rig.block_on(rig.storage.metadata(path)).unwrap();
    (metadata.len, metadata.allocated)
}

fn check_ext(rig: &Rig, disk: &Disk) {
    rig.ok("umount /sr");
    Image::holding(&rig.read(disk, 0, disk.info().size() as usize)).check();
}

/// An empty image that names a backing file, as a guest or a stranger could write one.
fn overlay(rig: &Rig, backing: &str) -> Vec<u8> {
    let options = CreateOptions::new(MIB).cluster_size(4096);
    let (disk, options) = (
        rig.ram(20 << 10),
        options.backing(Backing::new(backing, true)),
    );
    rig.block_on(quod_qed::create(&disk, &options)).unwrap();
    rig.read(&disk, 0, 20 << 10)
}

#[test]
fn a_raw_file_and_an_image_in_a_file_conform() {
    for kind in ["ext4", "fat"] {
        let (rig, _) = store(kind, 32);
        put(&rig, "/sr/a.b.raw", &[0; 2 << 20]);
        rig.ok("selftest /sr/a.b.raw --destroy; qed create /sr/c.qed 1G");
        rig.ok("selftest /sr/c.qed --destroy; qed check /sr/c.qed; rm /sr/c.qed");
        rig.ok("umount /sr; mount xvda /sr --ro; selftest /sr/a.b.raw");
    }
}

#[test]
fn an_overlay_grows_and_shrinks_with_its_content_and_qemu_follows_its_name() {
    let ((rig, disk), folder) = (store("ext4", 32), temp_dir());
    let qemu_img = |line: &str| {
        tool("qemu-img")
            .current_dir(&folder)
            .args(line.split(' '))
            .run()
    };
    let mut expected = pattern(2 * MIB as usize);
    fs::write(folder.path().join("flat"), &expected).unwrap();
    qemu_img("convert -c -O qcow2 flat base.qcow2");
    put(
        &rig,
        "/sr/base.qcow2",
        &fs::read(folder.path().join("base.qcow2")).unwrap(),
    );

    rig.ok("mkdir /sr/vm; qed create /sr/vm/web.qed --backing /sr/base.qcow2");
    assert_eq!(sizes(&rig, "/sr/vm/web.qed").0, 320 << 10);
    rig.ok("fill /sr/vm/web.qed 512 1M 7");
    expected[512..][..MIB as usize].fill(7);
    // A table, and seventeen clusters.
    let (length, taken) = sizes(&rig, "/sr/vm/web.qed");
    assert_eq!(length, (320 + 256 + 17 * 64) << 10);
    fs::create_dir(folder.path().join("vm")).unwrap();
    let copy = folder.path().join("vm/web.qed");
    fs::write(&copy, content(&rig, "/sr/vm/web.qed")).unwrap();
    fs::write(folder.path().join("flat"), &expected).unwrap();
    qemu_img("check vm/web.qed");
    qemu_img("compare vm/web.qed flat");

    rig.ok("discard /sr/vm/web.qed 128k 512k");
    expected[128 << 10..640 << 10].fill(0);
    assert!(sizes(&rig, "/sr/vm/web.qed").1 <= taken - (508 << 10));
    rig.ok("umount /sr; mount xvda /elsewhere; qed resize /elsewhere/vm/web.qed 3M");
    assert!(device(&rig, "/elsewhere/vm/web.qed", expected.len()) == expected);
    rig.ok("fill /elsewhere/vm/web.qed 2M 512k 1; umount /elsewhere; mount xvda /sr");
    assert_eq!(
        sizes(&rig, "/sr/vm/web.qed").0,
        length,
        "it uses the holes again"
    );
    check_ext(&rig, &disk);
}

#[test]
fn holes_are_punched_through_a_deep_extent_tree() {
    let (rig, disk) = store("ext4", 32);
    let mut expected = pattern(8 * MIB as usize);
    put(&rig, "/sr/raw", &expected);
    let (mut rng, mut script) = (Rng::with_seed(1), String::new());
    let ranges = (0..1024).map(|block| (block * 8192, 4096));
    let random = (0..200).map(|_| (rng.usize(..2000) * 4096, rng.usize(1..20) * 4096));
    for (start, length) in ranges.chain(random) {
        script += &format!("discard /sr/raw {start} {length}\n");
        expected[start..][..length].fill(0);
    }
    // A user keeps the file open, which spares a sync for each command.
    let user = rig.block_on(rig.storage.open_device("/sr/raw", Access::Read));
    rig.ok(&script);
    drop(user);
    assert!(content(&rig, "/sr/raw") == expected);
    check_ext(&rig, &disk);
    rig.ok("mount xvda /sr; discard /sr/raw 0 8M");
    assert_eq!(sizes(&rig, "/sr/raw"), (8 * MIB, 0));
    check_ext(&rig, &disk);
}

#[test]
fn a_full_filesystem_fails_the_write_and_keeps_what_was_accepted() {
    let (rig, disk) = store("ext4", 8);
    rig.ok("qed create /sr/a.qed 1T; fill /sr/a.qed 0 512 1");
    // As QEMU leaves them: the unused parts of the tables are holes.
    rig.ok("discard file:/sr/a.qed 68k 252k; discard file:/sr/a.qed 324k 252k");
    let loan = rig.block_on(rig.storage.lend("/sr/a.qed", Access::Write, "the test"));
    let loan = loan.unwrap();
    // Each write needs a slice of its own.
    let place = |index: u64| ByteOffset((index + 1) * 32 * MIB);
    let write = |index| {
        rig.block_on(
            loan.disk()
                .write_at(place(index), &[index as u8; 128 << 10]),
        )
    };
    let accepted = (0..).find(|&index| write(index).is_err()).unwrap();
    assert!(accepted > 20, "{accepted}");
    assert_fails(write(accepted + 1), "no space left");
    rig.block_on(loan.disk().flush()).unwrap();
    drop(loan);

    rig.ok("sync; qed check /sr/a.qed");
    let image = rig.block_on(rig.storage.open_device("/sr/a.qed", Access::Read));
    let image = image.unwrap();
    for index in 0..accepted {
        assert!(rig.read(image.disk(), place(index).0, 128 << 10) == [index as u8; 128 << 10]);
    }
    drop(image);
    check_ext(&rig, &disk);
}

#[test]
fn a_full_fat_fails_the_write_and_keeps_what_was_accepted() {
    let (rig, _) = store("fat", 4);
    rig.ok("qed create /sr/a.qed 1G; fill /sr/a.qed 0 2M 1");
    rig.fails("fill /sr/a.qed 2M 4M 2", "no space left");
    rig.ok("umount /sr; mount xvda /sr; qed check /sr/a.qed");
    assert!(device(&rig, "/sr/a.qed", 2 << 20) == [1; 2 << 20]);
}

/// Two guests race their own reads, writes and discards, on a filesystem so small that each soon
/// gets the blocks that the other has freed.
#[test]
fn a_guest_never_reads_what_another_left_in_a_block() {
    let rig = Rig::new();
    let ram = rig.ram(8 * MIB);
    rig.write(&ram, 0, &[0xee; 8 << 20]);
    let disk = FaultInjector::new(ram, 512, 1).disk();
    rig.storage.attach("xvda", disk).unwrap();
    rig.ok("mkfs ext4 xvda; mount xvda /sr; qed create /sr/2.qed 256k --cluster 4k");
    put(&rig, "/sr/1.raw", &[0; 256 << 10]);
    let guest = async |name, mark: u8| {
        let loan = rig.storage.lend(name, Access::Write, name).await.unwrap();
        let (disk, mut rng) = (loan.disk(), Rng::with_seed(mark.into()));
        for _ in 0..60 {
            let requests = (0..8).map(|_| {
                let unit = [1, 8][rng.usize(..2)];
                let (start, count) = (Sector(rng.u64(..48) * unit), rng.u64(1..16) * unit);
                let kind = rng.u8(..8);
                async move {
                    let buffer = disk.buffer(count as usize * 512).await.unwrap();
                    buffer.fill(0, buffer.size(), mark);
                    let request = match kind {
                        0..3 => Request::read(start, count, &buffer, 0),
                        3..5 => Request::write(start, count, &buffer, 0),
                        5..7 => Request::trim(start, count),
                        _ => Request::flush(),
                    };
                    disk.queue(request).await.unwrap();
                    let mut seen = vec![0; count as usize * 512];
                    buffer.read(0, &mut seen);
                    assert!(seen.iter().all(|&byte| byte == 0 || byte == mark), "{name}");
                }
            });
            join_all(requests).await;
        }
    };
    rig.block_on(join_all([guest("/sr/1.raw", 1), guest("/sr/2.qed", 2)]));
}

/// As after a migration, the next writer comes while the files of the last are being closed.
#[test]
fn a_file_can_be_lent_again_at_any_moment() {
    let (rig, _) = store("ext4", 16);
    put(&rig, "/sr/base.raw", &[1; 4096]);
    rig.ok("qed create /sr/a.qed --backing /sr/base.raw");
    rig.block_on(async {
        for turns in 0..60 {
            let loan = rig.storage.lend("/sr/a.qed", Access::Write, "the test");
            let (loan, mut seen) = (loan.await.unwrap(), [0; 512]);
            loan.disk().read_at(ByteOffset(0), &mut seen).await.unwrap();
            assert_eq!(seen, [turns + 1; 512]);
            let written = loan.disk().write_at(ByteOffset(0), &[turns + 2; 512]).await;
            drop((written.unwrap(), loan));
            for _ in 0..turns {
                quod_runtime::yield_now().await;
            }
        }
    });
    rig.ok("sync; umount /sr");
}

#[test]
fn a_relative_path_names_a_file_and_a_disk_keeps_its_name() {
    let (rig, _) = store("ext4", 32);
    put(&rig, "/sr/debian-12.raw", &[1; 4096]);
    rig.ok("mkdir /sr/vm; cd /sr; qed create vm/web.qed --backing debian-12.raw");
    assert_eq!(device(&rig, "/sr/vm/web.qed", 512), [1; 512]);
    rig.ok("cd vm; qed resize web.qed 16M; mkfs fat web.qed; mount ./web.qed /in; umount /in");
    rig.ok("qed check web.qed; inspect file:web.qed; fill ../debian-12.raw 0 512 2");
    rig.ok("qed create xvdb 1M; inspect xvdb.qed");
    rig.fails("inspect xvdc.qed", "xvdc");
    rig.fails("inspect vg-web", "logical volume");
    rig.fails("inspect gone.qed", "/sr/vm/gone.qed");
}

#[test]
fn a_file_is_not_converted_onto_itself() {
    let (rig, _) = store("ext4", 16);
    put(&rig, "/sr/a.raw", &pattern(MIB as usize));
    rig.ok("ln /sr/a.raw /sr/same.raw; qed create /sr/b.qed 8M");
    for names in ["/sr/a.raw /sr/same.raw", "/sr/b.qed /sr/b.qed"] {
        rig.fails(&format!("convert qcow2 {names}"), "the same data");
    }
    assert!(content(&rig, "/sr/a.raw") == pattern(MIB as usize));
    rig.ok("convert qcow2 /sr/a.raw /sr/b.qed");
}

#[test]
fn a_file_in_use_has_one_writer_under_any_name() {
    let (rig, _) = store("ext4", 16);
    put(&rig, "/sr/base.raw", &[1; 4096]);
    rig.ok("qed create /sr/a.qed --backing /sr/base.raw; ln /sr/a.qed /sr/same.qed");
    rig.ok("qed create /sr/b.qed --backing /sr/base.raw");
    let lend = |name, access| rig.block_on(rig.storage.lend(name, access, "domain 7"));
    let loans = [
        lend("/sr/a.qed", Access::Write),
        lend("/sr/b.qed", Access::Write),
    ];
    let (loans, reader) = (
        loans.map(Result::unwrap),
        lend("/sr/base.raw", Access::Read).unwrap(),
    );
    assert_fails(lend("/sr/same.qed", Access::Write), "served to domain 7");
    assert_fails(lend("/sr/a.qed", Access::Read), "served to domain 7");
    assert_fails(lend("file:/sr/a.qed", Access::Write), "served to domain 7");
    assert_fails(lend("/sr/base.raw", Access::Write), "served to domain 7");
    for command in [
        "write /sr/base.raw x",
        "rm /sr/a.qed",
        "cp /sr/base.raw /sr/same.qed",
    ] {
        rig.fails(command, "the file is open");
    }
    rig.fails("umount /sr", "served to domain 7");
    rig.fails("qed create /sr/a.qed 1M", "already exists");
    drop((loans, reader));
    rig.ok("sync; write /sr/base.raw x; rm /sr/a.qed; umount /sr");
}

#[test]
fn what_a_guest_writes_into_a_raw_file_never_leads_to_another() {
    let (rig, _) = store("ext4", 16);
    put(&rig, "/sr/secret", b"secret");
    let planted = overlay(&rig, "secret");
    for name in ["/sr/disk.raw", "/sr/disk.img"] {
        put(&rig, name, &planted);
        assert!(device(&rig, name, planted.len()) == planted);
    }
    rig.ok("qed create /sr/a.qed --backing /sr/disk.raw");
    assert!(device(&rig, "/sr/a.qed", planted.len()) == planted);
    rig.fails(
        "qed create /sr/b.qed --backing /sr/disk.img",
        "ends in its format",
    );
    rig.fails("ls /sr/b.qed", "no such file");
    rig.fails("qed create /sr/b.img 1M", "must end in .qed");
    rig.fails("inspect /sr/secret.qed", "QED");
}

#[test]
fn a_stored_name_stays_within_the_mount() {
    let (rig, _) = store("ext4", 16);
    rig.ok("mkfs fat xvdb; mount xvdb /sr/other; write /sr/other/base x; write /sr/base y");
    for name in ["base", "/base", "/sr/base", "../../base", "file:./base"] {
        put(&rig, "/sr/a.qed", &overlay(&rig, name));
        assert_eq!(device(&rig, "/sr/a.qed", 2), b"y\0", "{name}");
    }
    for name in [
        "other/base",
        "xvdb",
        "/dev/xvdb",
        "nbd:base",
        "base.p1",
        ".",
    ] {
        put(&rig, "/sr/a.qed", &overlay(&rig, name));
        rig.fails("inspect /sr/a.qed", "needs its backing file");
    }
    put(&rig, "/sr/a.qed", &overlay(&rig, "a.qed"));
    rig.fails("inspect /sr/a.qed", "loop");
    rig.fails("qed create /sr/b.qed --backing /sr/other/base", "one mount");
    rig.fails(
        "umount /sr/other; qed create /sr/b.qed --backing xvdb",
        "one mount",
    );
}

#[test]
fn a_filesystem_in_an_image_in_a_file() {
    let (rig, disk) = store("ext4", 32);
    rig.ok(
        "qed create /sr/a.qed 64M; mkfs ext4 /sr/a.qed; mount /sr/a.qed /in; write /in/note kept",
    );
    rig.fails("umount /sr", "mounted on /in");
    rig.block_on(rig.storage.close_all()).unwrap();
    rig.storage.attach("xvda", disk.clone()).unwrap();
    let note = rig.ok("mount xvda /sr; mount /sr/a.qed /in; cat /in/note; umount /in");
    assert!(note.starts_with("kept"));
    check_ext(&rig, &disk);
}
