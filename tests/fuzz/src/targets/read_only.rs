//! Damaged filesystems of the formats that are only read, in a small guest's heap.
//!
//! Each input follows only one path down the tree, which keeps it cheap. In the fuzzer's build the
//! drivers take every checksum as right, since an attacker could make them so.

pub mod iso9660;
pub mod xfs;
pub mod xfs_log;

use quod_block::Disk;
use quod_fs_driver::{Cache, Cursor, Driver, FileType, Place, Result, Settings, Sink};
use quod_runtime::Runtime;
use quod_tests::filesystems::Template;
use quod_tests::filesystems::damage::HEAP_BYTES;
use quod_tests::{Heap, random_bytes};

/// How many bytes of an input choose the path.
const DEPTH: usize = 3;

fn seeds(templates: usize) -> Vec<Vec<u8>> {
    let seed = |number: usize| {
        let (template, first_name) = (number % templates, number / templates);
        let rest = random_bytes(number as u64, DEPTH - 1 + 8 * (number % 7 / 5));
        [vec![template as u8, first_name as u8], rest].concat()
    };
    // These list all of the largest directory.
    let whole = (0..templates).map(|template| vec![template as u8, 8, 0xff, 0]);
    (0..12 * templates).map(seed).chain(whole).collect()
}

/// The first byte of `input` picks a filesystem. The path follows, and then the damage.
fn run<D: Driver>(
    templates: &'static [Template],
    input: &[u8],
    mount: impl AsyncFnOnce(Cache, &Settings) -> Result<D>,
) {
    let Some(([choice, path @ ..], changes)) = input.split_first_chunk::<{ 1 + DEPTH }>() else {
        return;
    };
    let runtime = Runtime::simulated();
    let disk = templates[usize::from(*choice) % templates.len()].damaged(&runtime, changes);
    let outcome = explore(&disk, path, mount);
    assert!(changes.len() >= 8 || outcome.is_ok(), "{outcome:?}");
}

/// Mounts `disk`, follows `path`, and returns the first error.
fn explore<D: Driver>(
    disk: &Disk,
    path: &[u8],
    mount: impl AsyncFnOnce(Cache, &Settings) -> Result<D>,
) -> Result {
    let (runtime, settings) = (disk.runtime(), Settings::default());
    let work = async {
        let driver = mount(Cache::new(disk, settings.cache_bytes), &settings).await?;
        let facts = driver.identity().await.and(driver.space().await);
        let outcome = facts.and(descend(&driver, path).await);
        outcome.and(driver.unmount().await)
    };
    let outcome = Heap::limited(HEAP_BYTES, || runtime.run(work));
    assert_eq!(disk.stats().write.count, 0);
    runtime.cancel_all();
    outcome
}

async fn descend(driver: &dyn Driver, path: &[u8]) -> Result {
    let mut directory = driver.root();
    for &choice in path {
        // A directory may be long, but its listing must end. That is slow, so few inputs try it.
        let (mut cursor, mut names) = (Cursor::default(), Vec::new());
        while let entries @ [_, ..] = &driver.read_dir(&directory, &mut cursor).await?[..] {
            names.extend(entries.iter().map(|entry| entry.name_bytes().to_vec()));
            names.truncate(256);
            if names.len() >= 20 && choice < 0xf8 {
                break;
            }
        }
        names.push(b"missing".into());
        let place = Place {
            directory: &directory,
            name: &names[usize::from(choice) % names.len()],
        };
        let Some((node, metadata)) = driver.lookup(place).await? else {
            break;
        };
        driver.attributes(&node).await?;
        match metadata.file_type {
            FileType::Directory => directory = node,
            FileType::Symlink => drop(driver.read_link(&node).await?),
            FileType::File => {
                for offset in [0, metadata.len / 2, u64::MAX - 1] {
                    let sink = Sink::Slice(&mut [0; 5000]);
                    let count = driver.read(&node, offset, sink).await? as u64;
                    assert_eq!(count, metadata.len.saturating_sub(offset).min(5000));
                    let data = driver.next_data(&node, offset).await?;
                    assert!(data.is_none_or(|data| offset <= data.start && !data.is_empty()));
                }
            }
            _ => {}
        }
    }
    Ok(())
}
