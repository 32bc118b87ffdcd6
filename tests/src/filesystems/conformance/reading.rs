//! The checks that change nothing.

use std::collections::BTreeSet;

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use quod_block::Disk;
use quod_fs::{Capability, FileSystem, Result, SetMetadata};

use super::sample;
use crate::filesystems::{assert_same, tree};
use crate::{Rng, assert_fails};

fn files_of_sample() -> impl Iterator<Item = (String, Vec<u8>)> {
    (sample().into_iter()).filter_map(|(path, content)| Some((path, content?)))
}

pub async fn it_holds_the_sample(files: &FileSystem, _: &Disk) -> Result {
    assert_same(&tree(files).await?, &sample());
    let space = files.space().await?;
    assert!(space.free < space.total);
    Ok(())
}

pub async fn a_listing_agrees_with_each_lookup(files: &FileSystem, _: &Disk) -> Result {
    let mut inodes = BTreeSet::from([files.metadata("/").await?.inode]);
    for directory in ["/sample", "/sample/many"] {
        for entry in files.list(directory).await? {
            let path = format!("{directory}/{}", entry.name);
            assert_eq!(files.metadata(&path).await?, entry.metadata, "{path}");
            assert!(
                inodes.insert(entry.metadata.inode),
                "{path} shares its inode"
            );
            if entry.metadata.is_file() {
                assert_eq!(files.open(&path).await?.metadata().await?, entry.metadata);
            }
        }
    }
    Ok(())
}

pub async fn any_range_is_read_into_a_slice_or_a_buffer(files: &FileSystem, _: &Disk) -> Result {
    let mut rng = Rng::with_seed(1);
    for (path, content) in files_of_sample().filter(|(path, _)| !path.contains("many")) {
        let file = files.open(&path).await?;
        let buffer = file.buffer(80 << 10).await?;
        for _ in 0..30 {
            let unit = [1, 512, 4096][rng.usize(..3)];
            let at = rng.usize(..content.len() + 100) / unit * unit;
            let (len, offset) = (rng.usize(..64 << 10) / unit * unit, rng.usize(..2) * unit);
            let expected = &content[at.min(content.len())..content.len().min(at + len)];
            let mut found = vec![0xee; len];
            let read = file.read_at(at as u64, &mut found).await?;
            assert!(found[..read] == *expected, "{path}: {len} at {at}");

            buffer.fill(0, buffer.size(), 0xee);
            let read = file.read_into(at as u64, &buffer, offset, len).await?;
            let mut whole = vec![0; buffer.size()];
            buffer.read(0, &mut whole);
            assert!(
                whole[offset..][..read] == *expected,
                "{path}: {len} at {at}"
            );
            let around = [&whole[..offset], &whole[offset + len..]];
            assert!(around.iter().all(|part| **part == vec![0xee; part.len()]));
        }
        assert_eq!(file.read_at(u64::MAX, &mut [0; 9]).await?, 0);
        assert_fails(
            file.read_into(0, &buffer, 1, buffer.size()).await,
            "out of range",
        );
    }
    Ok(())
}

pub async fn what_is_not_data_is_zeroes(files: &FileSystem, _: &Disk) -> Result {
    for (path, mut content) in files_of_sample() {
        let (file, mut at) = (files.open(&path).await?, 0);
        while let Some(data) = file.next_data(at).await? {
            assert!(at <= data.start && data.start < data.end, "{path}");
            content[data.start as usize..data.end as usize].fill(0);
            at = data.end;
        }
        assert!(content == vec![0; content.len()], "{path}");
    }
    Ok(())
}

pub async fn reads_overlap_and_may_be_dropped(files: &FileSystem, disk: &Disk) -> Result {
    let large = files.open("/sample/large").await?;
    let buffer = large.buffer(64 << 10).await?;
    large.read_into(0, &buffer, 0, 8192).now_or_never();
    large.read_at(200_000, &mut [0; 9000]).now_or_never();
    files.list("/sample/many").now_or_never();
    let reads = files_of_sample().map(async |(path, content)| {
        assert!(files.read(&path).await? == content, "{path}");
        disk.runtime().report_shortage();
        Result::Ok(())
    });
    try_join_all(reads).await.map(drop)
}

pub async fn mistakes_are_named(files: &FileSystem, _: &Disk) -> Result {
    assert_fails(files.open("/none").await, "no such file");
    assert_fails(files.open("/sample/many/none").await, "no such file");
    assert_fails(files.open("/").await, "is a directory");
    assert_fails(files.open("/sample/byte/").await, "not a directory");
    assert_fails(files.list("/sample/byte").await, "not a directory");
    assert_fails(
        files.link_target("/sample/byte").await,
        "not a symbolic link",
    );
    assert_fails(files.open("sample/byte").await, "must start with /");
    assert_fails(files.open(&"/n".repeat(2049)).await, "longer than 4096");
    let file = files.open("/sample/void/../../../sample/./byte").await?;
    assert!(file.is_same_file(&files.open("//sample//byte").await?));
    assert!(!file.is_same_file(&files.open("/sample/page").await?));
    assert_eq!(files.attribute("/sample/byte", "user.none").await?, None);
    Ok(())
}

pub async fn read_only_means_it(files: &FileSystem, _: &Disk) -> Result {
    let (reason, path) = (&files.read_only().unwrap().to_string(), "/sample/byte");
    assert_fails(files.create("/new").await, reason);
    assert_fails(files.create(path).await, reason);
    assert_fails(files.create_dir("/new").await, reason);
    assert_fails(files.symlink(path, "/new").await, reason);
    assert_fails(files.hard_link(path, "/new").await, reason);
    assert_fails(files.rename(path, "/new").await, reason);
    assert_fails(files.remove(path).await, reason);
    assert_fails(files.set_metadata(path, SetMetadata::new()).await, reason);
    assert_fails(files.set_attribute(path, "user.a", b"").await, reason);
    let file = files.open(path).await?;
    assert_fails(file.write_at(0, b"x").await, reason);
    assert_fails(file.set_len(0).await, reason);
    files.sync().await
}

pub async fn nothing_works_after_unmounting(files: &FileSystem, disk: &Disk) -> Result {
    let (file, had_holes) = (
        files.open("/sample/large").await?,
        files.supports(Capability::Holes),
    );
    file.read_at(0, &mut [0; 100_000]).await?;
    files.unmount().await?;
    assert_fails(file.len().await, "no longer mounted");
    assert_fails(files.list("/").await, "no longer mounted");
    assert_fails(files.unmount().await, "no longer mounted");
    assert_eq!(files.supports(Capability::Holes), had_holes);
    disk.pool().shrink();
    assert_eq!(disk.pool().page_count(), 0);
    Ok(())
}
