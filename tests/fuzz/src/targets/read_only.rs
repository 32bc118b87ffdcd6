//! Damaged filesystems of the formats that are only read, in a small guest's heap.
//!
//! An input follows one path down the tree, so that the fuzzer gets through many. In its build the
//! drivers take every checksum as right, as an attacker would have made them so.

pub mod iso9660;
pub mod xfs;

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
    (0..12 * templates).map(seed).collect()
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
    let (runtime, settings) = (Runtime::simulated(), Settings::default());
    let disk = templates[usize::from(*choice) % templates.len()].damaged(&runtime, changes);
    let work = async {
        let driver = mount(Cache::new(&disk, settings.cache_bytes), &settings).await?;
        let facts = driver.identity().await.and(driver.space().await);
        let outcome = facts.and(descend(&driver, path).await);
        outcome.and(driver.unmount().await)
    };
    let outcome = Heap::limited(HEAP_BYTES, || runtime.run(work));
    assert_eq!(disk.stats().write.count, 0);
    assert!(changes.len() >= 8 || outcome.is_ok(), "{outcome:?}");
    runtime.cancel_all();
}

async fn descend(driver: &dyn Driver, path: &[u8]) -> Result {
    let mut directory = driver.root();
    for &choice in path {
        // A directory may be long, but its listing must end.
        let (mut cursor, mut names) = (Cursor::default(), Vec::new());
        while let entries @ [_, ..] = &driver.read_dir(&directory, &mut cursor).await?[..] {
            names.extend(entries.iter().map(|entry| entry.name_bytes().to_vec()));
            names.truncate(256);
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
