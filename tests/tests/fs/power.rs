//! Power cuts under the whole stack, with unflushed sectors lost at random: writes are both
//! reordered and torn.

use std::collections::BTreeSet;

use quod_block::runtime::Runtime;
use quod_block::{ByteOffset, Disk};
use quod_fs::{FileSystem, NewFileSystem, mkfs};
use quod_qed::{Image as Qed, OpenOptions};
use quod_tests::crash::{CrashDisk, Cut, STALE};
use quod_tests::filesystems::{Image, Tree, Workload};
use quod_tests::{Rng, Run};

use crate::rig::{EXT3, EXT4, FAT, Rig, assert_same, options, seeds, tree};

const STEPS: usize = 70;
const CUTS: usize = 24;

/// The filesystem after one step of a workload.
struct Moment {
    model: Tree,
    touched: Vec<String>,
    /// When the step began.
    began: Cut,
    /// When a sync after it returned.
    synced: Option<Cut>,
}

/// A workload's trace on a disk that holds a filesystem inside a QED image.
struct History {
    medium: CrashDisk,
    moments: Vec<Moment>,
}

fn in_qed(image: &Image) -> Image {
    let converted = Image::blank(0);
    let mut convert = image.command("qemu-img convert -O qed -o cluster_size=16k,table_size=2");
    convert.arg(converted.path()).run();
    converted
}

async fn open(disk: &Disk) -> Qed {
    let image = Qed::open(disk, &OpenOptions::default()).await;
    image.unwrap()
}

impl History {
    fn record(image: &Image, block_size: u32, seed: u64) -> Self {
        let mut initial = in_qed(image).bytes();
        initial.extend(vec![STALE; 3 << 20]);
        let runtime = Runtime::simulated();
        let medium = CrashDisk::new(&runtime, initial, block_size, seed);
        let (mut workload, mut rng) = (Workload::new(seed, 32 << 10), Rng::with_seed(seed));
        let mut moments = Vec::new();
        runtime.run(async {
            let image = open(&medium.disk()).await;
            let files = FileSystem::mount(image.disk(), &options()).await;
            let files = files.unwrap();
            for _ in 0..STEPS {
                let began = medium.now();
                let touched = workload.step(&files).await.unwrap();
                let sync = rng.u8(..4) == 0;
                if sync {
                    files.sync().await.unwrap();
                }
                moments.push(Moment {
                    model: workload.model.clone(),
                    touched,
                    began,
                    synced: sync.then(|| medium.now()),
                });
            }
            files.unmount().await.unwrap();
            image.close().await.unwrap();
        });
        Self { medium, moments }
    }

    /// Shows `judge` the filesystem as it is after power cuts here and there.
    fn cut(&self, seed: u64, mut judge: impl FnMut(Cut, &[u8])) {
        let (end, mut rng) = (self.medium.now(), Rng::with_seed(seed));
        // The first change and the unmount are short, and have protocols of their own.
        let mut cuts: BTreeSet<_> = (0..CUTS).map(|_| rng.usize(..=end)).collect();
        cuts.extend([
            rng.usize(..12),
            end - rng.usize(..12),
            end - rng.usize(..30),
        ]);
        let mut replay = self.medium.replay();
        for cut in cuts {
            println!("seed {seed}, cut {cut} of {end}");
            replay.advance_to(cut);
            let runtime = Runtime::simulated();
            let survivor = CrashDisk::new(&runtime, replay.crash(&mut rng), 512, seed);
            let content = runtime.run(async {
                let image = open(&survivor.direct()).await;
                let mut content = vec![0; image.disk().info().size() as usize];
                let read = image.disk().read_at(ByteOffset(0), &mut content).await;
                read.unwrap();
                image.close().await.unwrap();
                content
            });
            runtime.cancel_all();
            judge(cut, &content);
        }
    }

    /// What was last synced by `cut`, and the moments that had begun since.
    fn since_sync(&self, cut: Cut) -> (Tree, &[Moment]) {
        let done = |moment: &Moment| moment.synced.is_some_and(|synced| synced <= cut);
        let synced = self.moments.iter().rposition(done);
        let later = &self.moments[synced.map_or(0, |index| index + 1)..];
        (
            synced.map_or(Tree::new(), |index| self.moments[index].model.clone()),
            &later[..later.partition_point(|moment| moment.began <= cut)],
        )
    }

    /// What has not been touched since the last sync must be as it was then.
    fn durable(&self, cut: Cut) -> Tree {
        let (mut synced, later) = self.since_sync(cut);
        for path in later.iter().flat_map(|moment| &moment.touched) {
            synced.remove(path);
        }
        synced
    }

    /// Panics unless all that was durable is there, and every byte of every file is one that this
    /// file, under some name, has had in that place since.
    fn judge(&self, cut: Cut, found: &Tree) {
        for (path, content) in self.durable(cut) {
            assert!(found.get(&path) == Some(&content), "{path} was synced");
        }
        let (synced, later) = self.since_sync(cut);
        let models = || later.iter().map(|moment| &moment.model).chain([&synced]);
        for (path, content) in found {
            assert!(models().any(|model| model.contains_key(path)), "{path}");
            let Some(content) = content else { continue };
            if models().any(|model| {
                model
                    .get(path)
                    .is_some_and(|it| it.as_ref() == Some(content))
            }) {
                continue;
            }
            // Data is not journaled, so it may be newer than the name that leads to it.
            let mut names = BTreeSet::from([path]);
            for moment in later {
                if moment.touched.iter().any(|name| names.contains(name)) {
                    names.extend(&moment.touched);
                }
            }
            let versions: Vec<_> = models()
                .flat_map(|model| names.iter().filter_map(|name| model.get(*name)?.as_ref()))
                .collect();
            for (at, byte) in content.iter().enumerate() {
                let known =
                    *byte == 0 || versions.iter().any(|version| version.get(at) == Some(byte));
                assert!(known, "{path} has foreign data at {at}");
            }
        }
    }
}

/// Both our recovery and e2fsck's replay must leave nothing to mend, and the same files.
fn survives(image: &Image, block_size: u32, salt: u64) {
    for seed in seeds().map(|seed| seed << 8 | salt) {
        let history = History::record(image, block_size, seed);
        let mut compared = 0;
        history.cut(seed, |cut, content| {
            let ours = Rig::over(Image::holding(content), 512);
            let found = ours.with(tree);
            history.judge(cut, &found);
            ours.image.check();

            let theirs = Image::holding(content);
            if !has_torn_superblock(&theirs) {
                theirs.command("e2fsck -p -E journal_only").run();
                theirs.check();
                assert_same(&theirs.tree().unwrap(), &found);
                compared += 1;
            }
        });
        assert!(compared >= CUTS / 2, "e2fsck judged only {compared} cuts");
    }
}

/// e2fsck mends such a superblock only from a backup, and with a full check.
fn has_torn_superblock(image: &Image) -> bool {
    let output = image.command("dumpe2fs -h").output().unwrap();
    String::from_utf8_lossy(&output.stderr).contains("Superblock checksum")
}

#[test]
fn ext4_with_1k_blocks() {
    survives(&Image::make(EXT4, 4), 512, 1);
}

#[test]
fn ext4_with_4k_blocks_on_4kn() {
    survives(&Image::make(&format!("{EXT4} -b 4096"), 8), 4096, 2);
}

/// Its journal has checksums, as one has that Linux has used.
#[test]
fn ext4_from_our_mkfs() {
    let rig = Rig::over(Image::blank(8 << 20), 512);
    let made = mkfs(&rig.disk, NewFileSystem::Ext4, &rig.options);
    rig.runtime.run(made).unwrap();
    survives(&rig.image, 512, 3);
}

#[test]
fn ext3() {
    survives(&Image::make(EXT3, 4), 512, 4);
}

/// FAT has no journal, so only what was synced and then left alone is safe.
#[test]
fn fat_keeps_what_was_synced() {
    for seed in seeds() {
        let history = History::record(&Image::make(FAT, 4), 512, seed);
        history.cut(seed, |cut, content| {
            Rig::over(Image::holding(content), 512).with(async |files| {
                for (path, content) in history.durable(cut) {
                    let Some(content) = content else { continue };
                    assert!(files.read(&path).await? == content, "{path} was synced");
                }
                Ok(())
            });
        });
    }
}
