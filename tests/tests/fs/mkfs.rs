//! Our own `mkfs`, judged by the formats' checkers.

use quod_fs::{Contents, Kind, MkfsOptions, NewFileSystem};
use quod_tests::Run;
use quod_tests::assert_fails;
use quod_tests::filesystems::{Image, Workload};

use crate::rig::Rig;

const MIB: u64 = 1 << 20;

async fn mkfs(rig: &Rig, format: NewFileSystem) -> quod_fs::Result<Kind> {
    let what = MkfsOptions::new(format);
    Ok(what.make(&rig.disk, rig.options.now()).await?.kind)
}

fn make_and_use(image: Image, sector: u32, format: NewFileSystem, kind: Kind) -> Rig {
    let rig = Rig::over(image, sector);
    println!("{kind} on {:?}", rig.disk.info());
    let made = rig.runtime.run(mkfs(&rig, format));
    assert_eq!(made.unwrap(), kind);
    rig.image.check();
    let mut workload = Workload::new(1, 4096);
    rig.with(async |files| {
        for _ in 0..20 {
            workload.step(files).await?;
        }
        Ok(())
    });
    rig.assert_holds(&workload.model);
    rig
}

#[test]
fn fat_suits_the_size_of_the_disk() {
    for (bytes, sector, kind) in [
        (256 << 10, 512, Kind::Fat12),
        (MIB, 4096, Kind::Fat12),
        (64 * MIB + 512, 512, Kind::Fat16),
        (1024 * MIB, 512, Kind::Fat32),
        (1024 * MIB, 4096, Kind::Fat32),
    ] {
        make_and_use(Image::blank(bytes), sector, NewFileSystem::Fat, kind);
    }
}

#[test]
fn ext4_suits_the_size_of_the_disk() {
    for (bytes, sector) in [
        (8 * MIB, 512),
        (16 * MIB + 8192, 512),
        (32 * MIB, 4096),
        (128 * MIB + 40960, 512),
        (1100 * MIB, 4096),
    ] {
        make_and_use(Image::blank(bytes), sector, NewFileSystem::Ext4, Kind::Ext4);
    }
}

#[test]
fn nothing_of_the_old_content_shows() {
    let dirty = || Image::holding(&vec![0xa5; 24 << 20]);
    make_and_use(dirty(), 512, NewFileSystem::Fat, Kind::Fat16);
    let first = make_and_use(dirty(), 512, NewFileSystem::Ext4, Kind::Ext4);
    let over_fat = Image::make("mkfs.fat", 24);
    let second = Rig::over(over_fat, 512);
    second.runtime.run(async {
        second
            .runtime
            .sleep(quod_tests::filesystems::ROUND_TRIP)
            .await;
        let made = mkfs(&second, NewFileSystem::Ext4).await;
        assert_eq!(made.unwrap(), Kind::Ext4);
    });
    let uuid = |rig: &Rig| rig.image.command("blkid -p -o value -s UUID").run();
    assert_eq!(uuid(&first).trim().len(), 36);
    assert_ne!(uuid(&first), uuid(&second));
}

#[test]
fn a_disk_that_is_too_small_is_left_alone() {
    for (format, bytes) in [
        (NewFileSystem::Fat, 16 << 10),
        (NewFileSystem::Ext4, 7 * MIB),
    ] {
        let rig = Rig::over(Image::blank(bytes), 512);
        let made = rig.runtime.run(mkfs(&rig, format));
        assert_fails(made, "too small");
        assert_eq!(rig.disk.stats().write.count, 0);
    }
}

#[test]
#[expect(deprecated)]
fn read_only_options_make_nothing() {
    let rig = Rig::over(Image::blank(MIB), 512);
    let options = rig.options.clone().read_only(true);
    let made = rig
        .runtime
        .run(quod_fs::mkfs(&rig.disk, NewFileSystem::Fat, &options));
    assert_fails(made, "read-only");
    assert_eq!(rig.disk.stats().write.count, 0);
}

#[test]
fn a_label_is_kept_and_what_was_overwritten_is_named() {
    let rig = Rig::over(Image::blank(16 * MIB), 512);
    let mut held = Contents::Blank;
    for format in [NewFileSystem::Fat, NewFileSystem::Ext4, NewFileSystem::Fat] {
        let make = |label| {
            let what = MkfsOptions::new(format).label(label);
            rig.runtime.run(what.make(&rig.disk, rig.options.now()))
        };
        rig.disk.take_stats();
        assert_fails(make("far too long for any label"), "label");
        assert_eq!(rig.disk.stats().write.count, 0);
        let made = make("My backup").unwrap();
        assert_eq!(made.replaced, held);
        held = Contents::FileSystem(made.kind);
        rig.image.check();
        assert_eq!(
            rig.image.command("blkid -p -o value -s LABEL").run().trim(),
            "My backup"
        );
        assert_eq!(rig.with(async |files| files.label().await), "My backup");
    }
    let rig = Rig::new("mkfs.exfat -L Größe", 4);
    assert_eq!(rig.with(async |files| files.label().await), "Größe");
}
