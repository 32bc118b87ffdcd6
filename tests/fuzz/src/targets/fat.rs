//! Damaged FAT12, FAT16, FAT32 and exFAT volumes, read and written in a small guest's heap.
//!
//! The volumes are small and an input makes only a few calls, so that the fuzzer gets through many.

mod checksums;

use std::sync::LazyLock;

use quod_block::Disk;
use quod_fs::{Error, FileSystem, Options, Result, SetMetadata, Timestamp};
use quod_runtime::Runtime;
use quod_tests::filesystems::damage::{HEAP_BYTES, READ_ONLY};
use quod_tests::filesystems::{FileDisk, Image, Template};
use quod_tests::{Heap, Run, random_bytes};

use self::checksums::Checksums;
use crate::Target;

pub const FAT: Target = Target {
    name: "fat",
    run: |input| run(&*FAT_VOLUMES, input),
    seeds,
};

pub const EXFAT: Target = Target {
    name: "exfat",
    run: |input| run(&*EXFAT_VOLUMES, input),
    seeds,
};

/// The bit of the first byte that leaves exFAT's checksums as the damage has made them.
const UNSEALED: u8 = 0x40;
/// Each call takes four bytes of the input.
const CALLS: usize = 4;
const FILLER: [u8; 5120] = [0x5a; 5120];

/// The first [`EXISTING`] are on every volume.
const PATHS: [&str; 16] = [
    "/big",
    "/other",
    "/Small file.text",
    "/d",
    "/d/a name that takes several slots, and lies in the first cluster",
    "/d/EMPTY",
    "/d/a second name that is long enough to fill the rest of that cluster and to reach the next",
    "/d/école ωμέγα",
    "/d/e",
    "/",
    "/d/ANAMET~1",
    "/d/ÉCOLE ωμέγα",
    "/new",
    "/d/a new name, which is long enough for the directory to have to grow if it is made twice",
    "/d/e/f",
    "/d/e/f/Another.name",
];
const EXISTING: usize = 9;

struct Volume {
    template: Template,
    checksums: Option<Checksums>,
}

static FAT_VOLUMES: LazyLock<[Volume; 5]> = LazyLock::new(|| {
    [
        // A few calls fill this one, and its root directory.
        ("-F 12 -s 1 -r 16 -a", 40),
        // One entry of this FAT lies across two pages.
        ("-F 12 -s 1 -r 64 -R 7 -a", 256),
        ("-F 16 -s 1 -r 64 -f 1 -a", 2112),
        ("-F 32 -s 1 -R 8 -a", 256),
        ("-F 32 -S 2048 -s 1 -R 8 -a", 512),
    ]
    .map(|(options, kib)| volume(&format!("mkfs.fat --invariant -n LABEL {options}"), kib))
});

static EXFAT_VOLUMES: LazyLock<[Volume; 2]> = LazyLock::new(|| {
    [512, 1024].map(|cluster| volume(&format!("mkfs.exfat -L label -c {cluster}"), 3072))
});

fn volume(command: &str, kib: u64) -> Volume {
    let (image, is_exfat) = (Image::blank(kib << 10), command.contains("exfat"));
    image.command(command).run();
    if is_exfat {
        checksums::shorten_upcase(&image);
    }
    let runtime = Runtime::simulated();
    let (disk, _) = FileDisk::open(&runtime, &image.path(), 512);
    runtime.run(populate(&disk)).unwrap();
    let bytes = image.bytes();
    Volume {
        checksums: is_exfat.then(|| Checksums::new(&bytes)),
        template: Template::new(bytes),
    }
}

async fn populate(disk: &Disk) -> Result {
    let files = FileSystem::mount(disk, &Options::default()).await?;
    for path in &PATHS[..EXISTING] {
        match *path {
            "/d" | "/d/e" => files.create_dir(path).await?,
            "/big" | "/other" | "/d/EMPTY" => drop(files.create(path).await?),
            _ => files.write(path, &FILLER[..600]).await?,
        }
    }
    // Written in turns, so that both are in pieces.
    for _ in 0..4 {
        files.append("/big", &FILLER[..2048]).await?;
        files.append("/other", &FILLER[..700]).await?;
    }
    files.unmount().await
}

fn seeds() -> Vec<Vec<u8>> {
    let seed = |number: u8| {
        let choice = (number % 10) | if number < 5 { READ_ONLY } else { 0 };
        let length = 4 * CALLS + 8 * usize::from(number % 4);
        [vec![choice], random_bytes(number.into(), length)].concat()
    };
    (0..60).map(seed).collect()
}

/// The first byte picks a volume, and has the bits [`READ_ONLY`] and [`UNSEALED`]. The calls
/// follow, and then the damage.
fn run(volumes: &'static [Volume], input: &[u8]) {
    let Some(([choice, calls @ ..], changes)) = input.split_first_chunk::<{ 1 + 4 * CALLS }>()
    else {
        return;
    };
    let (runtime, read_only) = (Runtime::simulated(), choice & READ_ONLY != 0);
    let volume = &volumes[usize::from(choice & !(READ_ONLY | UNSEALED)) % volumes.len()];
    let (disk, is_sound) = (
        volume.template.damaged(&runtime, changes),
        changes.len() < 8,
    );
    if let (Some(checksums), 0) = (&volume.checksums, choice & UNSEALED) {
        runtime.run(checksums.renew(&disk));
    }
    let writes = disk.stats().write.count;
    assert!(!is_sound || writes == 0, "a right checksum was changed");
    let work = async {
        let files = FileSystem::mount(&disk, &Options::default().read_only(read_only)).await?;
        assert!(!is_sound || files.read_only().is_some() == read_only);
        for call in calls.as_chunks().0 {
            if let Err(Error::Damaged(detail)) = make_call(&files, *call).await {
                assert!(!is_sound, "{detail}");
            }
        }
        files.unmount().await
    };
    let outcome = Heap::limited(HEAP_BYTES, || runtime.run(work));
    assert!(!read_only || disk.stats().write.count == writes);
    assert!(!is_sound || outcome.is_ok(), "{outcome:?}");
    runtime.cancel_all();
}

async fn make_call(files: &FileSystem, [verb, paths, number, other]: [u8; 4]) -> Result {
    let [path, second] = [paths % 16, paths / 16].map(|index| PATHS[usize::from(index)]);
    let far = u64::from(number) << (other % 57);
    // A write fills any gap before it, so it goes either near the start or beyond any volume.
    let near = match other {
        0..240 => u64::from(number) << (other % 7),
        _ => u64::from(number) << (other - 199),
    };
    let bytes = &FILLER[..usize::from(other) * 20];
    match verb % 15 {
        0 => files.metadata(path).await.map(drop),
        1 => files.list(path).await.map(drop),
        2 => {
            let file = files.open(path).await?;
            file.read_at(far, &mut [0; 5000]).await.map(drop)
        }
        3 => {
            let file = files.open(path).await?;
            let buffer = file.buffer(8192).await?;
            file.read_into(far, &buffer, 0, 8192).await.map(drop)
        }
        4 => files.open(path).await?.write_at(near, bytes).await,
        5 => {
            let file = files.open(path).await?;
            let buffer = file.buffer(FILLER.len()).await?;
            file.write_from(near, &buffer, 0, bytes.len()).await
        }
        6 => files.open(path).await?.set_len(near).await,
        7 => files.write(path, bytes).await,
        8 => files.create_dir(path).await,
        9 => files.remove(path).await,
        10 => files.rename(path, second).await,
        11 => {
            let time = Timestamp::new(far.cast_signed(), number.into());
            let changes = SetMetadata::new().modified(time).mode(0o444);
            files.set_metadata(path, changes).await
        }
        12 => files.label().await.and(files.space().await).map(drop),
        13 => Ok(files.remove_dir_all(path).await?),
        _ => files.sync().await,
    }
}
