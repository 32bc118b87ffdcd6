//! A QED image whose header and tables say anything, checked, repaired, read and written.

use std::time::Duration;

use quod_block::{ByteOffset, Disk, RamDisk, Request, Sector};
use quod_qed::{Backing, CreateOptions, Error, Image, OpenOptions};
use quod_runtime::Runtime;

use crate::Target;

pub const IMAGES: Target = Target {
    name: "qed",
    run,
    seeds,
};

const CLUSTER: u64 = 4096;
const DISK_CLUSTERS: u64 = 96;
/// The input gives the start of each of the first clusters, which is where the entries that the
/// seeds use are. Whole clusters would be nearly all zeroes, and waste the fuzzer's time.
const GIVEN_BYTES: usize = 96;
const GIVEN_CLUSTERS: usize = 20;

/// Places in the first two tables of the smallest geometries.
const PLACES: [u64; 5] = [0, CLUSTER + 512, 3 * CLUSTER, 2 << 20, 4 << 20];

fn new_disk(runtime: &Runtime, block_size: u32) -> Disk {
    RamDisk::create(
        runtime,
        block_size,
        DISK_CLUSTERS * CLUSTER / u64::from(block_size),
    )
    .unwrap()
}

fn seeds() -> Vec<Vec<u8>> {
    let runtime = Runtime::simulated();
    let seed = async |table_size, backed| {
        let (disk, mut input) = (
            new_disk(&runtime, 512),
            vec![0; GIVEN_BYTES * GIVEN_CLUSTERS],
        );
        let mut options = CreateOptions::new((6 << 20) + 512)
            .cluster_size(CLUSTER)
            .table_size(table_size);
        if backed {
            options = options.backing(Backing::new("base", true));
        }
        quod_qed::create(&disk, &options).await?;
        let image = open(&disk, false).await?;
        for place in PLACES {
            image.disk().write_at(ByteOffset(place), b"data").await?;
        }
        image.disk().queue(Request::zero(Sector(24), 16)).await?;
        image.close().await?;
        for (start, cluster) in input.chunks_mut(GIVEN_BYTES).zip(0..) {
            disk.read_at(ByteOffset(cluster * CLUSTER), start).await?;
        }
        Ok::<_, Error>(input)
    };
    let kinds = [(1, false), (2, false), (2, true)];
    let seeds = kinds.map(|(table_size, backed)| runtime.run(seed(table_size, backed)).unwrap());
    runtime.cancel_all();
    seeds.into()
}

fn run(input: &[u8]) {
    let runtime = Runtime::simulated();
    let disk = new_disk(&runtime, 512 << (input.last().unwrap_or(&0) % 4));
    let work = async {
        for (start, cluster) in input.chunks(GIVEN_BYTES).zip(0..DISK_CLUSTERS) {
            disk.write_at(ByteOffset(cluster * CLUSTER), start)
                .await
                .unwrap();
        }
        examine(&disk).await;
    };
    runtime
        .run(runtime.timeout(Duration::from_secs(60), work))
        .expect("it hangs");
    runtime.cancel_all();
}

async fn open(disk: &Disk, read_only: bool) -> Result<Image, Error> {
    let probe = quod_qed::probe(disk).await?;
    let backing = probe
        .header()
        .backing()
        .map(|_| new_disk(disk.runtime(), 4096));
    let options = OpenOptions::default().read_only(read_only).cache_bytes(0);
    probe.open(&options.backing(backing)).await
}

/// What the image holds at [`PLACES`] and at its end, or `None` where that cannot be read.
async fn sample(image: &Image) -> Vec<Option<Vec<u8>>> {
    let (mut found, last) = (
        Vec::new(),
        image.header().size().saturating_sub(2 * CLUSTER),
    );
    for place in PLACES.into_iter().chain([last]) {
        let mut bytes = vec![0; 2 * CLUSTER as usize];
        let read = image.disk().read_at(ByteOffset(place), &mut bytes).await;
        found.push(read.ok().map(|()| bytes));
    }
    found
}

async fn examine(disk: &Disk) {
    let report = match quod_qed::check(disk).await {
        Ok(report) => report,
        Err(error) => return assert!(matches!(error, Error::NotQed(_) | Error::Header(_))),
    };
    let before = sample(&open(disk, true).await.unwrap()).await;
    if !report.is_sound() {
        disk.take_stats();
        assert!(matches!(open(disk, false).await, Err(Error::Corrupt(_))));
        assert_eq!(disk.stats().write.count, 0, "an open wrote");
        if !quod_qed::repair(disk).await.unwrap().is_sound() {
            return assert_eq!(disk.stats().write.count, 0, "a failed repair wrote");
        }
    }

    // Neither repairing nor packing changes anything that could be read.
    let packed = new_disk(disk.runtime(), 512);
    quod_qed::pack(disk, &packed).await.unwrap();
    for disk in [disk, &packed] {
        let after = sample(&open(disk, true).await.unwrap()).await;
        assert!(
            before
                .iter()
                .zip(after)
                .all(|(before, after)| before.is_none() || *before == after)
        );
    }

    let image = open(disk, false).await.unwrap();
    _ = image.resize(image.header().size() + 512).await;
    let sectors = image.header().size() / 512;
    _ = image
        .disk()
        .queue(Request::trim(Sector(0), sectors.min(24)))
        .await;
    for place in PLACES.into_iter().chain([sectors.saturating_sub(1) * 512]) {
        if image
            .disk()
            .write_at(ByteOffset(place), b"fuzz")
            .await
            .is_ok()
        {
            let mut found = [0; 4];
            image
                .disk()
                .read_at(ByteOffset(place), &mut found)
                .await
                .unwrap();
            assert_eq!(&found, b"fuzz");
        }
    }
    image.close().await.unwrap();
    assert!(quod_qed::check(disk).await.unwrap().is_sound());
}
