//! Power cuts under an image that grows in a file on ext4.

use quod_block::Disk;
use quod_fs::{FileDisk, FileSystem, MkfsOptions, NewFileSystem, Options};
use quod_qed::{CreateOptions, Image, OpenOptions};
use quod_runtime::Runtime;
use quod_tests::crash::{CrashDisk, Ledger, STALE, Tag, Workload};
use quod_tests::{Rng, filesystems};

const CLUSTER: u64 = 4096;
const TABLE_SPAN: u64 = 2 * CLUSTER / 8 * CLUSTER;
/// e2fsck judges one crash state in so many.
const FSCK_ODDS: u32 = 100;

type Failure = Box<dyn std::error::Error>;

async fn open(disk: &Disk) -> Result<(FileSystem, Image), Failure> {
    let files = FileSystem::mount(disk, &Options::default()).await?;
    let file = FileDisk::open(files.open("/a.qed").await?).await?;
    Ok((
        files,
        Image::open(file.disk(), &OpenOptions::default()).await?,
    ))
}

/// An empty image on a filesystem whose free blocks hold stale bytes.
fn blank() -> Result<Vec<u8>, Failure> {
    let runtime = Runtime::simulated();
    let medium = CrashDisk::new(&runtime, vec![STALE; 8 << 20], 512, 0);
    runtime.run(async {
        let (disk, options) = (medium.direct(), Options::default());
        MkfsOptions::new(NewFileSystem::Ext4)
            .make(&disk, std::time::Duration::ZERO)
            .await?;
        let files = FileSystem::mount(&disk, &options).await?;
        let file = FileDisk::open(files.create("/a.qed").await?).await?;
        let image = CreateOptions::new(3 * TABLE_SPAN).cluster_size(CLUSTER);
        quod_qed::create(file.disk(), &image.table_size(2)).await?;
        Ok::<_, Failure>(files.unmount().await?)
    })?;
    runtime.cancel_all();
    Ok(medium.contents())
}

/// Runs a workload, and cuts the power at each of its writes and flushes. Says how often.
fn sweep(blank: &[u8], seed: u64) -> Result<usize, Failure> {
    let (runtime, mut rng) = (Runtime::simulated(), Rng::with_seed(seed));
    let medium = CrashDisk::new(&runtime, blank.into(), [512, 4096][rng.usize(..2)], seed);
    let around = |border: u64| (border - 2 * CLUSTER) / 512..(border + 2 * CLUSTER) / 512;
    let windows = [2 * CLUSTER, TABLE_SPAN, 2 * TABLE_SPAN].map(around);
    let workload = Workload::new(Ledger::new(windows.into(), |_| Tag::ZERO), seed);
    runtime.run(async {
        let ((_, image), now) = (open(&medium.disk()).await?, || medium.now());
        workload.run(image.disk(), &now, 4, 16).await?;
        workload.flush(image.disk(), &now).await;
        Ok::<_, Failure>(())
    })?;
    runtime.cancel_all();
    assert!(workload.errors.borrow().is_empty(), "{:?}", workload.errors);

    let (ledger, end) = (workload.ledger.borrow(), medium.now());
    let mut replay = medium.replay();
    for cut in 0..=end {
        replay.advance_to(cut);
        let survivor = replay.survivor(&runtime, &mut rng);
        let recovered = runtime.run(async {
            let (files, image) = open(&survivor.direct()).await?;
            ledger.verify(image.disk(), Some(cut)).await?;
            Ok::<_, Failure>(files.unmount().await?)
        });
        runtime.cancel_all();
        recovered.map_err(|why| format!("after a cut at {cut}: {why}"))?;
        if rng.u32(..FSCK_ODDS) == 0 {
            filesystems::Image::holding(&survivor.contents()).check();
        }
    }
    Ok(end + 1)
}

#[test]
fn no_power_cut_loses_what_was_flushed_or_shows_stale_bytes() {
    let wanted = std::env::var("QUOD_FILE_STATES").map_or(800, |text| text.parse().unwrap());
    let (blank, mut states, mut seed) = (blank().unwrap(), 0, 0);
    while states < wanted {
        states += sweep(&blank, seed).unwrap_or_else(|why| panic!("seed {seed}: {why}"));
        seed += 1;
    }
}
