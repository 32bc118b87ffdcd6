//! Disks that one release fills and another opens.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use quod::fs::NewFileSystem;
use quod::qed::CreateOptions;
use quod::{Access, Storage, System};

/// Each disk, the filesystem to make in a new image on it (or none, if it comes with one), and
/// whether it is unmounted before the power goes.
const DISKS: [(&str, Option<NewFileSystem>, bool); 6] = [
    ("xvda", Some(NewFileSystem::Ext4), true),
    ("xvdb", Some(NewFileSystem::Fat), true),
    ("xvdc", Some(NewFileSystem::Ext4), false),
    ("xvdd", None, true),
    ("xvde", None, true),
    ("xvdf", None, false),
];
const NAMES: usize = 150;

pub async fn store(system: &System) -> quod::Result {
    let storage = system.storage();
    for (disk, format, clean) in DISKS {
        if let Some(format) = format {
            let image = CreateOptions::new(16 << 20);
            storage.create_image(disk, &image, None).await?;
            (storage.make_file_system(&format!("{disk}.qed"), format)).await?;
        }
        let root = format!("/{disk}");
        storage.mount(disk, &root, Access::Write).await?;
        fill(storage, &format!("{root}/old")).await?;
        if clean {
            storage.unmount(&root).await?;
            if format.is_some() {
                storage.close_image(disk).await?;
            }
        }
    }
    storage.sync().await?;
    quod::println!("all is stored");
    system.sleep(Duration::from_secs(3600)).await;
    Ok(())
}

pub async fn load(system: &System) -> quod::Result {
    let storage = system.storage();
    for (disk, ..) in DISKS {
        storage.mount(disk, "/d", Access::Write).await?;
        check(storage, "/d/old").await?;
        fill(storage, "/d/new").await?;
        storage.write("/d/old/one more", "added").await?;
        storage.remove("/d/old/one more").await?;
        storage.unmount("/d").await?;
        storage.mount(disk, "/d", Access::Read).await?;
        check(storage, "/d/old").await?;
        check(storage, "/d/new").await?;
        storage.unmount("/d").await?;
    }
    quod::println!("all is loaded");
    Ok(())
}

fn name(folder: &str, number: usize) -> String {
    format!("{folder}/a name that is long, größe {number}")
}

/// Bytes that differ from sector to sector and from file to file, and yet compress well.
fn content(number: usize) -> Vec<u8> {
    let length = [0, 1, 200, 4096, 300_001][if number == 4 { 4 } else { number % 4 }];
    (0..length).map(|at| (at / 512 + number) as u8).collect()
}

async fn fill(storage: &Storage, folder: &str) -> quod::Result {
    storage.create_dir(folder).await?;
    let (draft, sparse) = (format!("{folder}/draft"), format!("{folder}/sparse"));
    storage.write(&draft, content(4)).await?;
    storage.sync().await?;
    for number in 0..NAMES {
        storage.write(&draft, content(number)).await?;
        storage.rename(&draft, &name(folder, number)).await?;
    }
    let file = storage.create(&sparse).await?;
    for piece in 1..=8 {
        file.write_at(piece * 40_000, b"piece").await?;
    }
    Ok(())
}

async fn check(storage: &Storage, folder: &str) -> quod::Result {
    assert_eq!(storage.list(folder).await?.len(), NAMES + 1);
    for number in 0..NAMES {
        assert!(storage.read(&name(folder, number)).await? == content(number));
    }
    let mut sparse = alloc::vec![0; 320_005];
    for piece in 1..=8 {
        sparse[piece * 40_000..][..5].copy_from_slice(b"piece");
    }
    assert!(storage.read(&format!("{folder}/sparse")).await? == sparse);
    Ok(())
}
