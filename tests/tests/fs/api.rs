//! What every format does alike, where the conformance suite lacks the disk or the tool to show it.

use std::time::Duration;

use quod_fs::io::Write;
use quod_fs::{Contents, FileSystem, ReadOnly, probe};
use quod_tests::filesystems::{FileDisk, Image, Tree, Workload};
use quod_tests::{Run, assert_fails, random_bytes};

use crate::rig::{EACH, EXT2, EXT4, FAT, NOW, Rig};

#[test]
fn fat_ignores_case_and_refuses_what_it_cannot_store() {
    let rig = Rig::new(FAT, 8);
    rig.with(async |files| {
        files.write("/Read Me.txt", b"text").await?;
        assert_eq!(files.read("/READ ME.TXT").await?, b"text");
        files.rename("/Read Me.txt", "/read me.txt").await?;
        assert_fails(files.create("/what?").await, "FAT does not allow");
        let file = files.open("/read me.txt").await?;
        assert_fails(file.write_at((4 << 30) - 2, b"xx").await, "too large");
        Ok(())
    });
    rig.assert_holds(&Tree::from([("/read me.txt".into(), Some(b"text".into()))]));
}

#[test]
fn files_get_the_clocks_date() {
    for command in EACH {
        let rig = Rig::new(command, 16);
        rig.with(async |files| {
            files.write("/f", b"x").await?;
            files.create_dir("/d").await?;
            for path in ["/f", "/d"] {
                let modified = files.metadata(path).await?.modified;
                assert_eq!(modified.unix_seconds(), NOW as i64);
                assert_eq!(modified.to_string(), "2021-05-06 07:08:10");
            }
            Ok(())
        });
        let (listing, date) = match command {
            FAT => (
                rig.image.mtools("mdir", &["::f"]),
                "2021-05-06   7:08".into(),
            ),
            EXT4 => (rig.image.debugfs("stat f"), format!("mtime: {NOW:#x}")),
            _ => continue,
        };
        assert!(listing.contains(&date), "{listing}");
    }
}

#[test]
fn a_disk_that_takes_no_writes_is_mounted_read_only() {
    for command in EACH {
        let rig = Rig::new(command, 16);
        rig.driver.protect();
        assert_eq!(rig.mount().unwrap().read_only(), Some(&ReadOnly::Disk));
    }
}

#[test]
fn a_full_filesystem_says_so_and_gives_its_space_back() {
    for command in EACH.into_iter().chain([EXT2]) {
        let rig = Rig::new(command, 4);
        let noise = random_bytes(1, 5 << 20);
        rig.with(async |files| {
            files.write("/kept", b"kept").await?;
            let free = files.space().await?.free;
            let mut stream = files.create("/big").await?.into_stream();
            assert_fails(stream.write_all(&noise).await, "/big: no space left");
            drop(stream);
            let written = files.read("/big").await?;
            assert!(noise.starts_with(&written) && written.len() as u64 > free / 2);
            let crumbs = files.create("/crumbs").await?;
            let mut len = 0;
            while crumbs.write_at(len, &noise[..1024]).await.is_ok() {
                len += 1024;
            }
            let spare = if command == EXT4 { 16 } else { 2 };
            assert!(files.space().await?.free <= spare << 10);
            let mut made = Vec::new();
            let refusal = loop {
                let name = format!("/{}", made.len());
                match files.create_dir(&name).await {
                    Ok(()) => made.push(name),
                    refusal => break refusal,
                }
            };
            assert_fails(refusal, "no space left");
            // Only ext4 has spare blocks for them.
            assert!(command == EXT4 || made.is_empty());
            for name in made {
                files.remove(&name).await?;
            }
            drop(crumbs);
            files.remove("/big").await?;
            files.remove("/crumbs").await?;
            assert_eq!(files.space().await?.free, free);
            Ok(())
        });
        rig.assert_holds(&Tree::from([("/kept".into(), Some(b"kept".into()))]));
    }
}

#[test]
fn running_out_of_names_is_not_running_out_of_space() {
    for (command, cause) in [
        ("mkfs.fat -r 16", "the directory is full"),
        ("mke2fs -t ext4 -N 16", "no free inode"),
    ] {
        let rig = Rig::new(command, 4);
        let error = rig.with(async |files| {
            for index in 0..40 {
                if let Err(error) = files.create(&format!("/{index}")).await {
                    return Ok(error);
                }
            }
            panic!("there is room for too many");
        });
        assert!(error.to_string().contains(cause), "{error}");
        rig.image.check();
    }
}

#[test]
fn changes_are_synced_unasked_and_then_the_mount_is_idle() {
    for command in [FAT, EXT4] {
        let rig = Rig::new(command, 16);
        let files = rig.mount().unwrap();
        rig.runtime.run(files.write("/f", b"x")).unwrap();
        rig.runtime.run(rig.runtime.sleep(Duration::from_secs(6)));
        let snapshot = Rig::over(Image::holding(&rig.image.bytes()), 512);
        assert_eq!(snapshot.with(async |files| files.read("/f").await), b"x");
        // The disk ends its idle workers, once.
        rig.runtime.run(rig.runtime.sleep(Duration::from_secs(30)));
        assert!(matches!(
            rig.runtime.turn(),
            quod_block::runtime::Pause::Forever
        ));

        rig.runtime.run(files.write("/g", b"y")).unwrap();
        drop(files);
        rig.runtime.run(rig.runtime.sleep(Duration::from_secs(1)));
        rig.image.check();
        assert_eq!(rig.image.tree().unwrap().len(), 2, "dropping unmounts");
    }
}

#[test]
fn a_stalled_disk_holds_up_no_other_filesystem() {
    let (slow, other) = (Rig::new(EXT4, 16), Image::make(EXT4, 16));
    let (disk, _) = FileDisk::open(&slow.runtime, &other.path(), 512);
    slow.with(async |stalled| {
        slow.driver.delay.set(Duration::from_secs(100));
        let stalled = stalled.clone();
        let write = (slow.runtime).spawn(async move { stalled.write("/f", b"late").await });
        let files = FileSystem::mount(&disk, &slow.options).await?;
        let mut workload = Workload::new(1, 8192);
        for _ in 0..20 {
            workload.step(&files).await?;
        }
        files.unmount().await?;
        assert!(slow.runtime.now().as_nanos() < 1_000_000_000);
        write.await
    });
}

#[test]
fn a_disk_without_a_filesystem_says_what_it_holds() {
    let qemu = |format: &str| {
        let image = Image::blank(0);
        let mut create = image.command(&format!("qemu-img create -f {format}"));
        create.arg("1M").run();
        image
    };
    let gpt = Image::make("sgdisk -n 1", 4);
    for (image, sector, found) in [
        (Image::blank(1 << 20), 512, "only zeroes"),
        (Image::blank(512), 512, "only zeroes"),
        (Image::holding(&[7; 8192]), 4096, "no known format"),
        (qemu("qed"), 512, "a QED image"),
        (qemu("qcow2"), 512, "a qcow2 image"),
        (gpt, 512, "a GPT partition table"),
        (Image::make("mkswap", 1), 512, "swap space"),
    ] {
        let rig = Rig::over(image, sector);
        let contents = rig.runtime.run(probe(&rig.disk)).unwrap();
        assert!(!matches!(contents, Contents::FileSystem(_)));
        assert!(contents.to_string().contains(found), "{contents}");
        assert_fails(rig.mount(), found);
    }
}

#[test]
fn a_path_is_bytes_or_whatever_coerces_to_a_str() {
    struct Name(&'static str);
    impl std::ops::Deref for Name {
        type Target = str;
        fn deref(&self) -> &str {
            self.0
        }
    }
    Rig::new(EXT4, 16).with(async |files| {
        let (folder, old, new) = (b"/\xff".to_vec(), b"/\xff/\xe9", b"/\xff/\xe8");
        files.create_dir(&folder).await?;
        files.write(old.as_slice(), b"latin").await?;
        files.rename(old.as_slice(), new.as_slice()).await?;
        assert_eq!(files.list(&folder).await?[0].name_bytes(), b"\xe8");
        files.symlink(new, "/link").await?;
        assert_eq!(files.link_target("/link").await?, new);

        let cow = String::from_utf8_lossy(b"/link");
        assert_eq!(files.read(&cow).await?, b"latin");
        assert_eq!(files.read(&Name("/link")).await?, b"latin");
        let shared = std::rc::Rc::<str>::from("/link");
        assert_eq!(files.metadata(&&shared).await?.len, 5);
        files.remove(new.as_slice()).await?;
        assert_fails(files.open("/link").await, "no such file");
        Ok(())
    });
}
