//! One test suite for every filesystem. It goes by what a volume says that it can do.

mod reading;
mod writing;

use std::fs;

use quod_block::Disk;
use quod_fs::{FileSystem, Options, Result};

use super::{Tree, assert_same, tree};
use crate::{TempDir, random_bytes, temp_dir};

/// What a volume must hold when the suite starts. Every format can keep it, and it all lies in
/// `/sample`.
pub fn sample() -> Tree {
    let file = |name: &str, len| {
        (
            format!("/sample/{name}"),
            Some(random_bytes(len as u64, len)),
        )
    };
    let gap = [&b"start"[..], &[0; 200_000], b"end"].concat();
    let files = [
        ("empty", 0),
        ("byte", 1),
        ("page", 4096),
        ("large", 300_001),
        ("A long name, é.text", 700),
    ];
    (files.into_iter().map(|(name, len)| file(name, len)))
        .chain((0..150).map(|index| file(&format!("many/one of many, number {index}"), index)))
        .chain(["", "/many", "/void"].map(|name| (format!("/sample{name}"), None)))
        .chain([("/sample/gap".into(), Some(gap))])
        .collect()
}

/// A folder with the [`sample`] in it, for an outside tool to make a volume from.
pub fn sample_folder() -> TempDir {
    let folder = temp_dir();
    for (path, content) in sample() {
        let path = folder.path().join(&path[1..]);
        match content {
            Some(content) => fs::write(path, content).unwrap(),
            None => fs::create_dir(path).unwrap(),
        }
    }
    folder
}

/// Runs every check that suits the volume on `disk`, which holds just the [`sample`], and panics if
/// one fails. One that can be written needs 8 MiB free, and `judge` is called with what it should
/// hold whenever it has been changed and unmounted.
pub fn run(disk: &Disk, options: &Options, judge: &dyn Fn(&Tree)) {
    let read_only = options.clone().read_only(true);
    let before = disk.stats();
    macro_rules! read {
        ($($check:ident),*) => {$(
            println!(stringify!($check));
            with(disk, &read_only, async |files| reading::$check(files, disk).await);
        )*};
    }
    read!(
        it_holds_the_sample,
        a_listing_agrees_with_each_lookup,
        any_range_is_read_into_a_slice_or_a_buffer,
        what_is_not_data_is_zeroes,
        reads_overlap_and_may_be_dropped,
        mistakes_are_named,
        read_only_means_it,
        nothing_works_after_unmounting
    );
    let is_writable = with(disk, options, async |files| {
        tree(files).await?;
        files.sync().await?;
        Ok(files.read_only().is_none())
    });
    let after = disk.stats();
    assert_eq!(
        (after.write.count, after.flush.count),
        (before.write.count, before.flush.count)
    );
    if !is_writable {
        return with(disk, options, async |files| {
            reading::read_only_means_it(files, disk).await
        });
    }
    macro_rules! write {
        ($($check:ident),*) => {$(
            println!(stringify!($check));
            change(disk, options, judge, async |files| writing::$check(files, disk).await);
        )*};
    }
    write!(
        mistakes_are_named_and_change_nothing,
        a_path_never_leads_through_a_directory_that_has_gone,
        buffers_and_slices_see_each_others_writes,
        appends_do_not_mix_and_a_stream_names_its_file,
        dropped_futures_leave_it_sound,
        it_keeps_what_it_says_and_refuses_the_rest
    );
}

/// Mounts, runs `body`, and unmounts.
fn with<T>(disk: &Disk, options: &Options, body: impl AsyncFnOnce(&FileSystem) -> Result<T>) -> T {
    let runtime = disk.runtime();
    let files = runtime.run(FileSystem::mount(disk, options)).unwrap();
    let value = runtime.run(body(&files)).unwrap();
    match runtime.run(files.unmount()) {
        Ok(()) | Err(quod_fs::Error::Unmounted) => value,
        Err(error) => panic!("{error}"),
    }
}

/// Runs `check`, sees that what it has made lasts, and removes that again.
fn change(
    disk: &Disk,
    options: &Options,
    judge: &dyn Fn(&Tree),
    check: impl AsyncFnOnce(&FileSystem) -> Result,
) {
    let made = with(disk, options, async |files| {
        check(files).await?;
        tree(files).await
    });
    judge(&made);
    with(disk, options, async |files| {
        assert_same(&tree(files).await?, &made);
        for entry in files.list("/").await? {
            let path = [b"/", entry.name_bytes()].concat();
            match entry.name.as_str() {
                "sample" | "lost+found" => {}
                _ if entry.metadata.is_dir() => files.remove_dir_all(path).await?,
                _ => files.remove_file(path).await?,
            }
        }
        reading::it_holds_the_sample(files, disk).await
    });
}
