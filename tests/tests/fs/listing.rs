//! What it costs to go through one large ext4 directory, counted in bytes read.

use std::collections::BTreeSet;
use std::ops::Range;

use quod_fs::{FileSystem, Result};
use quod_tests::Heap;

use crate::rig::{EXT4, Rig};

/// What the tool has for a cache, and what a guest of 16 MiB has for a cache and for a heap.
const TOOL_CACHE: usize = 16 << 20;
const GUEST_CACHE: usize = 2 << 20;
const GUEST_HEAP: usize = 10 << 20;

fn add_names(rig: &mut Rig, numbers: Range<u32>) {
    rig.options = rig.options.clone().cache_bytes(TOOL_CACHE);
    rig.with(async |files| {
        for number in numbers {
            files.create(&format!("/file-{number:06}")).await?;
        }
        Ok(())
    });
}

fn bytes_read(rig: &mut Rig, cache: usize, work: impl AsyncFnOnce(&FileSystem) -> Result) -> u64 {
    rig.options = rig.options.clone().cache_bytes(cache);
    let before = rig.disk.stats().read.bytes;
    rig.with(work);
    rig.disk.stats().read.bytes - before
}

/// Takes each name of the root as it comes and looks it up, as a walk or a copy does.
async fn visit(files: &FileSystem, count: u32) -> Result {
    let (mut entries, mut seen) = (files.read_dir("/").await?, vec![false; count as usize]);
    while let Some(entry) = entries.next().await? {
        let found = files.metadata(&format!("/{}", entry.name)).await?;
        assert_eq!(found.inode, entry.metadata.inode);
        if let Some(number) = entry.name.strip_prefix("file-") {
            let seen = &mut seen[number.parse::<usize>().unwrap()];
            assert!(!std::mem::replace(seen, true), "{} came twice", entry.name);
        }
    }
    assert!(seen.iter().all(|seen| *seen));
    Ok(())
}

#[test]
fn ten_times_the_names_cost_at_most_twelve_times_the_reading() {
    let lazily = "-b 4096 -N 210000 -E lazy_journal_init,lazy_itable_init";
    let mut rig = Rig::new(&format!("{EXT4} {lazily}"), 512);
    let visit_in = |rig: &mut Rig, heap, count| {
        let work = async |files: &FileSystem| visit(files, count).await;
        Heap::limited(heap, || bytes_read(rig, GUEST_CACHE, work))
    };
    let list = |rig: &mut Rig, count: usize| {
        bytes_read(rig, TOOL_CACHE, async |files| {
            assert_eq!(files.list("/").await?.len(), count + 1);
            Ok(())
        })
    };
    add_names(&mut rig, 0..10_000);
    let few_visited = visit_in(&mut rig, GUEST_HEAP, 10_000);
    add_names(&mut rig, 10_000..20_000);
    let few_listed = list(&mut rig, 20_000);
    add_names(&mut rig, 20_000..100_000);
    let many_visited = visit_in(&mut rig, GUEST_HEAP, 100_000);
    let in_batches = visit_in(&mut rig, GUEST_HEAP / 2, 100_000);
    add_names(&mut rig, 100_000..200_000);
    let many_listed = list(&mut rig, 200_000);

    let costs = [
        few_listed,
        many_listed,
        few_visited,
        many_visited,
        in_batches,
    ];
    println!("{costs:?}");
    assert!(few_listed < 7 << 20 && many_listed <= 12 * few_listed);
    assert!(few_visited < 4 << 20 && many_visited <= 12 * few_visited);
    // Names that do not fit in memory at once cost one more pass over their inodes for each batch.
    assert!((many_visited + 1..5 * many_visited).contains(&in_batches));
}

#[test]
fn a_directory_without_an_index_is_not_searched_from_its_start_for_each_name() {
    let costs = [300, 3000].map(|count| {
        let mut rig = Rig::new(&format!("{EXT4} -b 4096 -O ^dir_index -N 4000"), 16);
        rig.with(async |files| {
            files.create_dir("/d").await?;
            for number in 0..count {
                files.create(&format!("/d/{number:0250}")).await?;
            }
            Ok(())
        });
        let cost = bytes_read(&mut rig, 0, async |files| {
            files.remove_dir_all("/d").await.map_err(|it| it.error)
        });
        rig.image.check();
        cost
    });
    assert!(costs[1] <= 12 * costs[0], "{costs:?}");
}

#[test]
fn a_listing_shows_no_name_that_has_gone_and_misses_none_that_was_replaced() {
    let mut rig = Rig::new(&format!("{EXT4} -N 2000"), 16);
    add_names(&mut rig, 0..1500);
    rig.with(async |files| {
        let (mut entries, mut seen) = (files.read_dir("/").await?, BTreeSet::new());
        seen.insert(entries.next().await?.unwrap().name);
        files.remove("/file-001000").await?;
        // This takes the inode that has just become free.
        files.write("/lost+found/new", b"new").await?;
        files.rename("/lost+found/new", "/file-001400").await?;
        while let Some(entry) = entries.next().await? {
            assert_eq!(entry.metadata.len == 3, entry.name == "file-001400");
            assert!(seen.insert(entry.name));
        }
        assert!(seen.len() == 1500 && !seen.contains("file-001000"));
        Ok(())
    });
}
