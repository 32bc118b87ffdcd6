//! FAT and exFAT volumes that break some rule, and that Linux mounts all the same.

use quod_fs::ReadOnly;
use quod_tests::filesystems::{Image, Tree};
use quod_tests::{Run, assert_fails};

use crate::fat::place_of;
use crate::rig::{EXFAT, FAT, Rig, tree};

#[test]
fn boot_sectors_that_linux_accepts_are_mounted_and_kept() {
    for (command, mib) in [
        ("mkfs.fat -F 12", 2),
        ("mkfs.fat -F 16 -s 1", 4),
        ("mkfs.fat -F 32", 34),
    ] {
        // No signature at the end, and no jump at the start.
        for (at, bytes) in [(510, &[0, 0][..]), (0, &[0, 0, 0])] {
            let rig = Rig::new(command, mib);
            rig.image.insert("hello.txt", b"hello");
            rig.image.patch(at, bytes);
            let boot = rig.image.bytes()[..512].to_vec();
            rig.with(async |files| {
                assert_eq!(files.read("/hello.txt").await?, b"hello");
                files.write("/new", b"x").await
            });
            assert_eq!(rig.image.bytes()[..512], boot);
            assert_eq!(rig.with(tree).len(), 2);
        }
    }
    // One FAT, clusters of 128 KiB, and then no valid FSInfo.
    for (command, mib, sector) in [
        ("mkfs.fat -f 1", 4, 512),
        ("mkfs.fat -S 4096 -s 32", 64, 4096),
    ] {
        let rig = Rig::over(Image::make(command, mib), sector);
        rig.with(async |files| files.write("/f", &[7; 200_000]).await);
        rig.assert_holds(&Tree::from([("/f".into(), Some(vec![7; 200_000]))]));
    }
    let rig = Rig::new("mkfs.fat -F 32", 34);
    let free = rig.with(async |files| files.space().await).free;
    rig.image.patch(512, &[0; 512]);
    rig.with(async |files| files.write("/f", b"x").await);
    assert_eq!(rig.with(async |files| files.space().await).free, free - 512);
}

#[test]
fn a_volume_that_passes_the_end_of_its_disk_is_read_as_far_as_it_goes() {
    for (command, mib) in [(FAT, 4), ("mkfs.fat -F 32", 34), (EXFAT, 4)] {
        let rig = Rig::new(command, mib);
        rig.with(async |files| {
            files.write("/first", b"hello").await?;
            files.write("/cut", &vec![0x5a; 1 << 20]).await?;
            files.create_dir("/lost").await
        });
        let bytes = rig.image.bytes();
        let start = bytes
            .chunks(512)
            .position(|sector| sector == [0x5a; 512])
            .unwrap();
        let cut = Rig::over(Image::holding(&bytes[..512 * (start + 1001)]), 512);
        cut.with(async |files| {
            assert_eq!(files.read_only(), Some(&ReadOnly::CutShort));
            assert_fails(files.read("/cut").await, "past the end of the disk");
            assert_fails(files.list("/lost").await, "past the end of the disk");
            let mut last = [0; 512];
            files
                .open("/cut")
                .await?
                .read_at(512_000, &mut last)
                .await?;
            assert_eq!(last, [0x5a; 512]);
            assert_eq!(files.read("/first").await?, b"hello");
            Ok(())
        });
    }
}

/// Changes the boot sector of an exFAT, and renews the checksum of its boot region.
fn patch_exfat(image: &Image, at: u64, bytes: &[u8]) {
    image.patch(at, bytes);
    let region = image.bytes().into_iter().take(11 * 512).enumerate();
    let sum = (region.filter(|(at, _)| ![106, 107, 112].contains(at)))
        .fold(0u32, |sum, (_, byte)| {
            sum.rotate_right(1).wrapping_add(byte.into())
        });
    image.patch(11 * 512, &sum.to_le_bytes().repeat(128));
}

/// mkfs.exfat makes nothing below 3 MiB, and the specification asks for one. macOS does not.
#[test]
fn an_exfat_of_less_than_a_mebibyte_is_read_and_written() {
    let image = Image::make("mkfs.exfat -c 4096 -b 4096", 4);
    let first_sector = u32::from_le_bytes(*image.bytes()[88..].first_chunk().unwrap());
    let sectors = first_sector + 8 * 64;
    patch_exfat(&image, 72, &u64::from(sectors).to_le_bytes());
    patch_exfat(&image, 92, &64u32.to_le_bytes());
    assert!(sectors < 2048);
    let rig = Rig::over(
        Image::holding(&image.bytes()[..512 * sectors as usize]),
        512,
    );
    rig.with(async |files| files.write("/f", &[7; 100_000]).await);
    assert_eq!(
        rig.with(tree),
        Tree::from([("/f".into(), Some(vec![7; 100_000]))])
    );
}

#[test]
fn an_exfat_that_is_not_safe_to_write_is_read() {
    for (case, reason) in ["revision 2", "impossible layout", "wrong checksum"]
        .into_iter()
        .enumerate()
    {
        let rig = Rig::new(EXFAT, 4);
        rig.with(async |files| files.write("/f", b"x").await);
        match case {
            0 => patch_exfat(&rig.image, 105, &[2]),
            1 => patch_exfat(&rig.image, 72, &4000u64.to_le_bytes()),
            _ => rig.image.patch(place_of(&rig.image, &[0x85, 2]) + 8, &[1]),
        }
        rig.with(async |files| {
            assert_eq!(files.read("/f").await?, b"x");
            assert_fails(files.create("/g").await, reason);
            Ok(())
        });
    }
}

#[test]
fn an_active_fat_that_does_not_exist_and_a_chain_that_ends_in_a_bad_mark_are_passed_over() {
    let rig = Rig::new("mkfs.fat -F 32 -R 32 -a", 34);
    rig.image.insert("f", b"x");
    rig.image.patch(40, &[0x87]);
    rig.image
        .patch(32 * 512 + 3 * 4, &0x0fff_fff7u32.to_le_bytes());
    rig.with(async |files| files.append("/f", &[7; 600]).await);
    assert_eq!(rig.with(async |files| files.read("/f").await).len(), 601);
}

#[test]
fn impossible_dates_are_those_that_linux_shows() {
    const START_OF_2021: i64 = 1_609_459_200;
    let rig = Rig::new(FAT, 2);
    rig.image.insert("dated.txt", b"x");
    let at = place_of(&rig.image, b"DATED   TXT") + 22;
    for ([month, day, hour, second], days, seconds) in [
        ([0, 0, 1, 0], 0, 3600),
        ([2, 30, 0, 0], 31 + 29, 0),
        ([1, 1, 24, 60], 1, 60),
    ] {
        let packed: u32 = 41 << 25 | month << 21 | day << 16 | hour << 11 | (second / 2);
        let rig = Rig::over(Image::holding(&rig.image.bytes()), 512);
        rig.image.patch(at, &packed.to_le_bytes());
        let found = rig.with(async |files| files.metadata("/dated.txt").await);
        let expected = START_OF_2021 + days * 86_400 + seconds;
        assert_eq!(found.modified.unix_seconds(), expected);
    }
}

/// Linux makes these under its option `zero_size_dir`.
#[test]
fn an_exfat_directory_without_a_cluster_is_empty_and_takes_names() {
    let rig = Rig::new(EXFAT, 4);
    rig.with(async |files| files.write("/d", b"").await);
    let at = place_of(&rig.image, &[0x85, 2]);
    rig.image.patch(at + 4, &[0x10]);
    let set = rig.image.bytes().into_iter().skip(at as usize).take(96);
    let sum = (set.enumerate().filter(|(at, _)| ![2, 3].contains(at)))
        .fold(0u16, |sum, (_, byte)| {
            sum.rotate_right(1).wrapping_add(byte.into())
        });
    rig.image.patch(at + 2, &sum.to_le_bytes());
    rig.with(async |files| {
        assert_eq!(files.list("/d").await?, []);
        files.write("/d/f", b"x").await
    });
    rig.assert_holds(&Tree::from([
        ("/d".into(), None),
        ("/d/f".into(), Some(b"x".into())),
    ]));
}

#[test]
fn labels_and_identifiers_are_those_that_blkid_shows() {
    for command in [
        "mkfs.fat -n NAME",
        "mkfs.fat -F 32 -n NAME",
        "mkfs.exfat -L NAME",
        "mke2fs -L NAME",
    ] {
        let rig = Rig::new(command, 34);
        let found = rig.with(async |files| files.identity().await);
        let shown = rig.image.command("blkid -p -o export").run();
        assert_eq!(found.label, "NAME");
        assert!(
            shown.contains(&format!("\nUUID={}\n", found.uuid)),
            "{shown}"
        );
    }
}
