//! What an inode holds besides content: times, owners, links, devices and extended attributes.

use quod_ext::{Access, DeviceNumber, NewFile, SetMetadata, Timestamp};
use quod_tests::assert_fails;

use crate::rig::{ACCESS, ROOT, Rig, content, find, make};

#[test]
fn dates_run_from_1901_to_2446() {
    const LAST: i64 = 15_032_385_535;
    let rig = Rig::new("-t ext4 -I 256", 8);
    for seconds in [-(1 << 31), -14_256_000, 2_208_988_800, 4_417_977_600, LAST] {
        let name = format!("f{seconds}");
        rig.image.debugfs(&format!(
            "write /dev/null {name}\nsif {name} mtime @{seconds}"
        ));
        rig.with(async |files| {
            let file = find(files, &name).await?;
            assert_eq!(files.metadata(file).await?.modified.seconds, seconds);
            let exact = Timestamp {
                seconds,
                nanoseconds: 999_999_999,
            };
            let too_late = Timestamp {
                seconds: i64::MAX,
                nanoseconds: 0,
            };
            let changes = SetMetadata {
                accessed: Some(exact),
                modified: Some(too_late),
                ..Default::default()
            };
            files.set_metadata(file, &changes).await?;
            let metadata = files.metadata(file).await?;
            assert_eq!(
                (metadata.accessed, metadata.modified.seconds),
                (exact, LAST)
            );
            Ok(())
        });
    }
}

#[test]
fn every_type_of_file_is_made_and_removed() {
    let (near, far) = (
        DeviceNumber { major: 1, minor: 3 },
        DeviceNumber {
            major: 4000,
            minor: 70_000,
        },
    );
    let access = Access {
        mode: 0o4711,
        uid: 100_000,
        gid: 200_000,
    };
    let all = [
        (NewFile::CharDevice(near), "number: 01:03"),
        (NewFile::BlockDevice(far), "number: 4000:70000"),
        (NewFile::Fifo, "FIFO"),
        (NewFile::Socket, "socket"),
        (NewFile::Symlink(&[b'x'; 59]), "Fast link"),
        (NewFile::Symlink(&[b'x'; 60]), "Blockcount: 2"),
        (NewFile::Symlink(&[b'x'; 1023]), "Size: 1023"),
    ];
    for arguments in ["-t ext4 -b 1024", "-t ext2 -b 1024"] {
        let rig = Rig::new(arguments, 8);
        rig.with(async |files| {
            for (index, (new, _)) in all.iter().enumerate() {
                files
                    .create(ROOT, format!("f{index}").as_bytes(), *new, access)
                    .await?;
            }
            Ok(())
        });
        for (index, (_, text)) in all.iter().enumerate() {
            let facts = rig.image.debugfs(&format!("stat f{index}"));
            assert!(
                [text, "04711", "100000", "200000"]
                    .iter()
                    .all(|it| facts.contains(it)),
                "{facts}"
            );
        }
        rig.with(async |files| {
            for (index, (new, _)) in all.iter().enumerate() {
                let name = format!("f{index}");
                let found = files.metadata(find(files, &name).await?).await?;
                assert_eq!(
                    (found.file_type, found.mode, found.uid),
                    (new.file_type(), access.mode, access.uid)
                );
                match *new {
                    NewFile::Symlink(target) => {
                        assert_eq!(files.read_link(found.ino).await?, target)
                    }
                    NewFile::CharDevice(it) | NewFile::BlockDevice(it) => {
                        assert_eq!(found.device, it)
                    }
                    _ => {}
                }
                files.remove(ROOT, name.as_bytes()).await?;
            }
            Ok(())
        });
    }
}

#[test]
fn attributes_go_in_the_inode_and_then_in_a_block() {
    for arguments in [
        "-t ext4 -b 1024",
        "-t ext3 -b 1024 -I 128",
        "-t ext2 -b 1024 -E revision=0",
    ] {
        let rig = Rig::new(arguments, 8);
        let mut expected = vec![
            (b"security.empty".to_vec(), vec![]),
            (b"trusted.large".to_vec(), vec![b'v'; 701]),
            ("user.é".into(), b"small".to_vec()),
        ];
        let file = rig.with(async |files| {
            let file = make(files, "f", b"x").await?;
            files
                .set_attribute(file, b"trusted.large", b"at first small")
                .await?;
            for (name, value) in &expected {
                files.set_attribute(file, name, value).await?;
            }
            assert_fails(
                files
                    .set_attribute(file, "user.é".as_bytes(), &[1; 400])
                    .await,
                "no room",
            );
            assert_fails(
                files.set_attribute(file, b"other.name", b"").await,
                "user.*",
            );
            assert_fails(
                files.remove_attribute(file, b"user.none").await,
                "no such attribute",
            );
            Ok(file)
        });
        let listed = rig.image.debugfs("ea_list f");
        assert!(
            listed.contains("trusted.large (701)") && listed.contains("\"small\""),
            "{listed}"
        );
        rig.with(async |files| {
            while !expected.is_empty() {
                let mut found = files.attributes(file).await?;
                found.sort();
                assert_eq!(found, expected);
                files.remove_attribute(file, &expected.remove(0).0).await?;
            }
            assert_eq!(files.metadata(file).await?.allocated, 1024);
            Ok(())
        });
    }
}

#[test]
fn a_shared_block_of_attributes_is_copied_before_it_changes() {
    let rig = Rig::new("-t ext4 -b 1024 -I 128", 8);
    rig.image
        .debugfs("write /dev/null a\nwrite /dev/null b\nwrite /dev/null c\nea_set a user.x old");
    let facts = rig.image.debugfs("stat a");
    let block = facts
        .split_once("File ACL:")
        .unwrap()
        .1
        .split_whitespace()
        .next()
        .unwrap();
    rig.image
        .debugfs(&format!("sif b file_acl {block}\nsif c file_acl {block}"));
    rig.image.command("e2fsck -fy").output().unwrap();
    rig.with(async |files| {
        files
            .set_attribute(find(files, "a").await?, b"user.x", b"new")
            .await?;
        files.remove(ROOT, b"b").await
    });
    assert!(rig.image.debugfs("ea_list a").contains("\"new\""));
    assert!(rig.image.debugfs("ea_list c").contains("\"old\""));
}

#[test]
fn an_access_control_list_and_the_mode_follow_each_other() {
    let list = |owner, mask, others| {
        let entries = [
            (1, owner, !0),
            (2, 7, 1000),
            (4, 4, !0),
            (0x10, mask, !0),
            (0x20, others, !0),
        ];
        let words = entries
            .into_iter()
            .flat_map(|(tag, bits, id): (u32, u32, u32)| [tag | bits << 16, id]);
        [2].into_iter()
            .chain(words)
            .flat_map(u32::to_le_bytes)
            .collect::<Vec<u8>>()
    };
    let (rig, name) = (Rig::new("-t ext4", 8), b"system.posix_acl_access");
    rig.with(async |files| {
        let file = make(files, "f", b"").await?;
        assert_fails(
            files.set_attribute(file, name, &list(6, 7, 0)[..20]).await,
            "malformed",
        );
        files.set_attribute(file, name, &list(6, 7, 0)).await?;
        assert_eq!(files.metadata(file).await?.mode, 0o670);
        files
            .set_metadata(
                file,
                &SetMetadata {
                    mode: Some(0o451),
                    ..Default::default()
                },
            )
            .await?;
        assert_eq!(
            files.attributes(file).await?,
            [(name.to_vec(), list(4, 5, 1))]
        );
        let directory = files.create(ROOT, b"d", NewFile::Directory, ACCESS).await?;
        files
            .set_attribute(directory, b"system.posix_acl_default", &list(7, 7, 0))
            .await
    });
    // debugfs turns the disk's form into the portable one by itself.
    let hex: Vec<_> = list(4, 5, 1)[12..20]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    let shown = rig.image.debugfs("ea_get -x f system.posix_acl_access");
    assert!(
        shown.contains("(44)") && shown.contains(&hex.join(" ")),
        "{shown}"
    );
}

#[test]
fn a_value_in_an_inode_of_its_own_is_read() {
    let rig = Rig::new("-t ext4 -b 1024 -O ea_inode", 8);
    rig.image.stage("value", &[b'v'; 1024]);
    rig.image
        .debugfs("write /dev/null f\nea_set -f value f user.large");
    let files = rig.mount().unwrap();
    let found = rig
        .runtime
        .run(async { files.attributes(find(&files, "f").await?).await });
    assert_eq!(found.unwrap(), [(b"user.large".to_vec(), vec![b'v'; 1024])]);
}

#[test]
fn inline_files_keep_their_content_and_attributes_as_they_change() {
    let rig = Rig::new("-t ext4 -O inline_data", 8);
    for name in ["grown", "cut", "emptied", "labelled"] {
        rig.image.insert(name, &[7; 100]);
    }
    let link = "x".repeat(80);
    rig.image.debugfs(&format!(
        "symlink link {link}\nmkdir d\nmkdir d/e\nmkdir d/gone\nmkdir other\nea_set grown user.a b"
    ));
    rig.with(async |files| {
        let file = async |name| find(files, name).await;
        files.write(file("grown").await?, 2000, b"x").await?;
        files.set_len(file("cut").await?, 70).await?;
        files.set_len(file("emptied").await?, 0).await?;
        files
            .set_attribute(file("labelled").await?, b"user.a", &[1; 200])
            .await?;
        files.remove(file("d").await?, b"gone").await?;
        files
            .rename(file("d").await?, b"e", file("other").await?, b"e")
            .await?;
        assert_eq!(files.read_link(file("link").await?).await?, link.as_bytes());
        assert_eq!(
            content(files, file("grown").await?).await?,
            [&[7; 100][..], &[0; 1900], b"x"].concat()
        );
        assert_eq!(content(files, file("cut").await?).await?, [7; 70]);
        assert_eq!(content(files, file("labelled").await?).await?, [7; 100]);
        assert_eq!(
            files.attributes(file("grown").await?).await?,
            [(b"user.a".to_vec(), b"b".to_vec())]
        );
        files.remove(ROOT, b"link").await
    });
}

#[test]
fn a_set_group_id_directory_passes_on_its_group() {
    let rig = Rig::new("-t ext4", 8);
    (rig.image).debugfs("mkdir d\nsif d mode 042775\nsif d gid 70000");
    rig.with(async |files| {
        let shared = find(files, "d").await?;
        let inner = files
            .create(shared, b"e", NewFile::Directory, ACCESS)
            .await?;
        files.create(inner, b"f", NewFile::File, ACCESS).await
    });
    for (path, mode) in [("d/e", " 02755 "), ("d/e/f", " 0755 ")] {
        let facts = rig.image.debugfs(&format!("stat {path}"));
        assert!(
            facts.contains(mode) && facts.contains("Group: 70000"),
            "{facts}"
        );
    }
}
