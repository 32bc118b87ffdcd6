//! Long names, short names and case on FAT and exFAT.

use quod_fs::{FileSystem, TreeOptions};
use quod_tests::Heap;
use quod_tests::filesystems::{FileDisk, Tree};

use crate::fat::place_of;
use crate::rig::{EXFAT, EXT4, FAT, Rig, tree};

fn named_by_content(names: &[&str]) -> Tree {
    (names
        .iter()
        .map(|name| (format!("/{name}"), Some(name.as_bytes().into()))))
    .collect()
}

#[test]
fn short_names_in_lower_case_keep_their_accents() {
    let rig = Rig::new(FAT, 2);
    let names = ["ÉCOLE.txt", "café.txt", "note.äö", "übung.TXT"];
    for name in names {
        rig.image.insert(name, name.as_bytes());
    }
    // The last has only a short entry, and ß has no capital in the code page.
    rig.image.insert("gros.txt", b"sharp");
    rig.image
        .patch(place_of(&rig.image, b"GROS    TXT") + 3, &[0xe1]);
    let mut expected: Tree = (names
        .iter()
        .map(|name| (format!("/{name}"), Some(name.as_bytes().into()))))
    .collect();
    expected.insert("/groß.txt".into(), Some(b"sharp".into()));
    assert_eq!(rig.with(tree), expected);
    assert_eq!(
        rig.with(async |files| files.read("/CAFÉ.TXT").await),
        "café.txt".as_bytes()
    );
}

#[test]
fn a_long_name_is_also_found_by_its_short_one() {
    let rig = Rig::new(FAT, 8);
    let name = |index| format!("/d/The same beginning {index}.text");
    rig.with(async |files| {
        files.create_dir("/d").await?;
        for index in 0..400 {
            files
                .write(&name(index), index.to_string().as_bytes())
                .await?;
        }
        assert_eq!(files.read("/d/thesam~2.tex").await?, b"1");
        files.remove("/d/THESAM~3.TEX").await
    });
    let found = rig.image.tree().unwrap();
    assert_eq!(found.len(), 400);
    rig.assert_holds(&found);
}

#[test]
fn a_name_that_is_anothers_short_name_replaces_nothing() {
    const LONG: &str = "LONG ~NAME.TXT";
    const SHORT: &str = "LONG~N~1.TXT";
    let path = &format!("/{SHORT}");
    for way in 0..4 {
        let rig = Rig::new(FAT, 2);
        rig.with(async |files| {
            files.write(&format!("/{LONG}"), LONG.as_bytes()).await?;
            assert_eq!(files.read(path).await?, LONG.as_bytes());
            match way {
                0 => files.write(path, SHORT.as_bytes()).await,
                1 => files.append(path, SHORT.as_bytes()).await,
                2 => files.replace(path, SHORT.as_bytes()).await,
                _ => {
                    files.create_dir(path).await?;
                    files.remove(path).await?;
                    files.write(path, SHORT.as_bytes()).await
                }
            }
        });
        rig.assert_holds(&named_by_content(&[LONG, SHORT]));
        assert_eq!(rig.image.mtools("mtype", &[&format!("::{SHORT}")]), SHORT);
    }
}

#[test]
fn a_copy_does_not_merge_a_directory_into_the_one_whose_short_name_it_has() {
    let (source, target) = (Rig::new(EXT4, 8), Rig::new(FAT, 2));
    target.with(async |files| {
        files.create_dir("/Program Files").await?;
        files.write("/Program Files/f", b"long").await?;
        files.write("/Long name.txt", b"long").await
    });
    source.with(async |files| {
        files.create_dir_all("/d/PROGRA~1").await?;
        files.write("/d/PROGRA~1/f", b"short").await?;
        files.write("/d/LONGNA~1.TXT", b"short").await?;
        let (disk, _) = FileDisk::open(&source.runtime, &target.image.path(), 512);
        let onto = FileSystem::mount(&disk, &source.options).await?;
        files.copy_to("/d", &onto, "/", TreeOptions::new()).await?;
        onto.unmount().await
    });
    target.assert_holds(&Tree::from([
        ("/Program Files".into(), None),
        ("/Program Files/f".into(), Some(b"long".into())),
        ("/Long name.txt".into(), Some(b"long".into())),
        ("/PROGRA~1".into(), None),
        ("/PROGRA~1/f".into(), Some(b"short".into())),
        ("/LONGNA~1.TXT".into(), Some(b"short".into())),
    ]));
}

#[test]
fn names_that_only_share_their_capitals_are_different_names() {
    let names = ["straße", "strasse", "ılık", "ilik", "maſs", "mass"];
    for command in [FAT, EXFAT] {
        let rig = Rig::new(command, 4);
        rig.with(async |files| {
            for name in names {
                files.write(&format!("/{name}"), name.as_bytes()).await?;
            }
            assert_eq!(files.read("/STRAßE").await?, "straße".as_bytes());
            Ok(())
        });
        rig.image.check();
        assert_eq!(rig.with(tree), named_by_content(&names));
    }
}

/// Linux, with its usual option `utf8`, ignores the case of ASCII letters only.
#[test]
fn two_names_that_differ_in_case_each_lead_to_their_own_file() {
    let rig = Rig::new(FAT, 2);
    rig.with(async |files| {
        files.write("/É long", "É long".as_bytes()).await?;
        files.write("/ü long", "é long".as_bytes()).await
    });
    rig.image
        .patch(place_of(&rig.image, &[0x41, 0xfc, 0]) + 1, &[0xe9]);
    assert_eq!(rig.with(tree), named_by_content(&["É long", "é long"]));
}

#[test]
fn short_names_that_are_blank_or_padded_with_nuls_do_not_end_a_listing() {
    let rig = Rig::new(FAT, 2);
    for name in ["BLANK", "NULS.A"] {
        rig.image.insert(name, name.as_bytes());
    }
    rig.image.patch(place_of(&rig.image, b"BLANK "), b"     ");
    rig.image
        .patch(place_of(&rig.image, b"NULS "), b"NULS\0\0\0\0A\0\0");
    assert_eq!(rig.with(tree), named_by_content(&["NULS.A"]));
}

/// The processor time that this thread has had, in nanoseconds.
fn thread_time() -> u64 {
    let figures = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap();
    figures.split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn ten_times_the_long_names_in_a_directory_cost_at_most_twelve_times_as_much() {
    let [few, many] = [2000, 20_000].map(|count| {
        let rig = Rig::new("mkfs.fat -F 32 -s 8", 264);
        let (allocations, time) = (Heap::guest_allocations(), thread_time());
        rig.with(async |files| {
            files.create_dir("/d").await?;
            // A gap that none of the names fits must not be the start of every search for room.
            files.create("/d/GAP").await?;
            for index in 0..count {
                files
                    .create(&format!("/d/a rather long name {index}"))
                    .await?;
                if index == 0 {
                    files.remove("/d/GAP").await?;
                }
            }
            Ok(())
        });
        let total = rig.disk.stats().total();
        [
            total.count,
            total.bytes,
            Heap::guest_allocations() - allocations,
            thread_time() - time,
        ]
    });
    println!("requests, bytes, allocations and time: {few:?}, then {many:?}");
    // Time varies with the machine's load, and is here only to catch a search of the whole index.
    for ((few, many), most) in few.into_iter().zip(many).zip([12, 12, 12, 25]) {
        assert!(many <= most * few);
    }
}
