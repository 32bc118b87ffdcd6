//! The workload on a small QED image, and a power cut at every moment of it.

use std::ops::Range;
use std::time::Duration;

use quod_block::{ByteOffset, Disk, RamDisk};
use quod_qed::{Backing, CreateOptions, Image, OpenOptions};
use quod_runtime::Runtime;

use super::{Contents, CrashDisk, Cut, FaultInjector, Ledger, STALE, Tag, Workload};
use crate::Rng;

/// The smallest clusters keep a crash state cheap.
const SMALL_CLUSTER: u64 = 4096;
/// The clusters in a table.
const TABLE_SIZE: u32 = 2;
const BACKING_WRITE: u32 = 1;
/// Where the header has `features` and `autoclear_features`.
const FEATURE_OFFSETS: (usize, usize) = (16, 32);

const CLIENTS: usize = 4;
const STEPS: usize = 16;
const STATES_PER_CUT: usize = 2;
/// One crash state in so many is put to work again, and crashes again.
const RECOVERY_ODDS: u32 = 150;

/// The layout of the image, which follows from its cluster size.
#[derive(Clone, Copy)]
struct Layout {
    cluster: u64,
}

impl Layout {
    /// The bytes of the image that one cached slice of a table maps.
    fn slice_span(self) -> u64 {
        512 * self.cluster
    }

    fn table_span(self) -> u64 {
        u64::from(TABLE_SIZE) * self.cluster / 8 * self.cluster
    }

    /// Three tables, and a last cluster of three sectors.
    fn image_bytes(self) -> u64 {
        2 * self.table_span() + self.slice_span() + 2 * self.cluster + 1536
    }

    /// The backing disk ends in the middle of a window, and of a cluster.
    fn backing_sectors(self) -> u64 {
        2 * self.table_span() / 512 + 2
    }

    /// The start and the end of the image, and both sides of the borders of slices and tables.
    fn windows(self) -> Vec<Range<u64>> {
        let (reach, slice, table) = (2 * self.cluster, self.slice_span(), self.table_span());
        let around = |border: u64| border.saturating_sub(reach) / 512..(border + reach) / 512;
        let mut windows = Vec::from([0, slice, table, 2 * table].map(around));
        windows.push((2 * table + slice) / 512..self.image_bytes() / 512);
        windows
    }
}

/// The circumstances of a trial.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// The source of every random choice.
    pub seed: u64,
    /// Whether there is a backing disk.
    pub backed: bool,
    /// The block size of the disk under the image.
    pub block_size: u32,
    /// The size of the table cache. With none, changed slices are forced out all the time.
    pub cache_bytes: usize,
    /// The size of the disk under the image, in clusters.
    pub clusters: u64,
}

impl Setup {
    /// The header and the L1 table.
    pub const EMPTY: u64 = 3;
    /// Everything that the workload can have allocated at once.
    pub const ENOUGH: u64 = Self::EMPTY + 3 * 2 + 17;

    /// One of the setups, by `seed`. The disk is so small that freed clusters are soon used again.
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            seed,
            backed: rng.bool(),
            block_size: [512, 512, 2048, 4096][rng.usize(..4)],
            cache_bytes: if rng.bool() { 0 } else { 1 << 20 },
            clusters: Self::ENOUGH + rng.u64(..8),
        }
    }
}

/// An image on a [`CrashDisk`], with a workload for it.
pub struct Trial {
    /// Its circumstances.
    pub setup: Setup,
    /// What it all runs on.
    pub runtime: Runtime,
    /// The disk under the image.
    pub medium: CrashDisk,
    /// The clients, and their ledger.
    pub workload: Workload,
}

impl Drop for Trial {
    fn drop(&mut self) {
        self.runtime.cancel_all();
    }
}

impl Trial {
    /// An empty image amid stale bytes. It asks for a check, so that opening it has to write.
    pub fn new(setup: Setup) -> Self {
        Self::with_cluster_size(setup, SMALL_CLUSTER)
    }

    /// [`new`](Self::new), with clusters of `cluster` bytes.
    pub fn with_cluster_size(setup: Setup, cluster: u64) -> Self {
        let layout = Layout { cluster };
        let runtime = Runtime::simulated();
        let stale = vec![STALE; (setup.clusters * cluster) as usize];
        let blank = CrashDisk::new(&runtime, stale, 512, 0);
        let mut options = CreateOptions::new(layout.image_bytes())
            .cluster_size(cluster)
            .table_size(TABLE_SIZE);
        if setup.backed {
            options = options.backing(Backing::new("base", true));
        }
        runtime
            .run(quod_qed::create(&blank.direct(), &options))
            .unwrap();
        runtime.cancel_all();
        let mut contents = blank.contents();
        contents[FEATURE_OFFSETS.0] |= 2;
        contents[FEATURE_OFFSETS.1] |= 1;

        let initial = |sector| match setup.backed && sector < layout.backing_sectors() {
            true => Tag::of(BACKING_WRITE, sector),
            false => Tag::ZERO,
        };
        Self::over(
            setup,
            Contents::new(&contents),
            Ledger::new(layout.windows(), initial),
        )
    }

    fn over(setup: Setup, contents: Contents, ledger: Ledger) -> Self {
        let runtime = Runtime::simulated();
        let mut workload = Workload::new(ledger, setup.seed);
        workload.may_fill = setup.clusters < Setup::ENOUGH;
        Self {
            setup,
            medium: CrashDisk::holding(&runtime, contents, setup.block_size, setup.seed),
            workload,
            runtime,
        }
    }

    /// This is no field, since a private one would stop programs from building a `Trial` themselves.
    fn layout(&self) -> Layout {
        let cluster = self.medium.snapshot().len() as u64 / self.setup.clusters;
        Layout { cluster }
    }

    /// A new copy of the backing disk, if there is one.
    async fn backing(&self) -> Option<Disk> {
        if !self.setup.backed {
            return None;
        }
        let layout = self.layout();
        let disk = RamDisk::create(&self.runtime, 512, layout.backing_sectors()).unwrap();
        let sectors = layout.windows().into_iter().flatten();
        for sector in sectors.filter(|sector| *sector < layout.backing_sectors()) {
            let bytes = Tag::of(BACKING_WRITE, sector).bytes();
            disk.write_at(ByteOffset(sector * 512), &bytes)
                .await
                .unwrap();
        }
        Some(disk)
    }

    /// Opens the image on `lower` for writing, with a backing disk as slow as that.
    pub async fn open(&self, lower: &Disk) -> quod_qed::Result<Image> {
        let slow = |disk| FaultInjector::new(disk, 512, self.setup.seed).disk();
        let options = OpenOptions::default()
            .cache_bytes(self.setup.cache_bytes)
            .backing(self.backing().await.map(slow));
        Image::open(lower, &options).await
    }

    /// Runs the workload on `image`, and flushes.
    pub async fn work(&self, image: &Image) -> Result<(), String> {
        let now = || self.medium.now();
        self.workload
            .run(image.disk(), &now, CLIENTS, STEPS)
            .await?;
        self.workload.flush(image.disk(), &now).await;
        Ok(())
    }

    /// Opens the image and works on it. No request may fail.
    async fn live(&self, lower: &Disk) -> Result<(), String> {
        let image = self.open(lower).await.map_err(|error| error.to_string())?;
        self.work(&image).await?;
        match self.workload.errors.borrow().first() {
            Some(error) => Err(format!("a request failed: {error}")),
            None => Ok(()),
        }
    }

    /// Lives, perhaps after a life that a crash of the guest alone cut short: the disk then keeps
    /// its cache, and the next open sees tables that are not yet on the medium.
    fn run(&self, rng: &mut Rng) -> Result<(), String> {
        if rng.bool() {
            let (time, lower) = (Duration::from_micros(rng.u64(..3000)), self.medium.disk());
            let life = self.runtime.timeout(time, self.live(&lower));
            self.runtime.run(life).unwrap_or(Ok(()))?;
            self.runtime.cancel_all();
            self.workload.ledger.borrow_mut().guest_crashed();
        }
        let lower = FaultInjector::new(self.medium.direct(), self.setup.block_size, rng.u64(..));
        self.runtime.run(self.live(&lower.disk()))
    }

    /// Cuts the power at each of `cuts`, in several ways, and checks that the image then opens and
    /// holds what the ledger allows. Shows each state and its content to `survivor`.
    pub fn crash_at(
        &self,
        cuts: impl IntoIterator<Item = Cut>,
        mut survivor: impl FnMut(Vec<u8>, Vec<Tag>) -> Result<(), String>,
    ) -> Result<(), String> {
        self.check_states(cuts, |contents, tags| survivor(contents.to_vec(), tags))
    }

    fn check_states(
        &self,
        cuts: impl IntoIterator<Item = Cut>,
        mut survivor: impl FnMut(Contents, Vec<Tag>) -> Result<(), String>,
    ) -> Result<(), String> {
        let mut rng = Rng::with_seed(self.setup.seed);
        let (ledger, backing) = (
            self.workload.ledger.borrow(),
            self.runtime.run(self.backing()),
        );
        let mut replay = self.medium.replay();
        for cut in cuts {
            replay.advance_to(cut);
            let states = if replay.has_unflushed_writes() {
                STATES_PER_CUT
            } else {
                1
            };
            for _ in 0..states {
                let contents = replay.crash_state(&mut rng);
                let disk = CrashDisk::holding(&self.runtime, contents.clone(), 512, 0).direct();
                let recovered = self.runtime.run(async {
                    let options = OpenOptions::default().backing(backing.clone());
                    let image = Image::open(&disk, &options).await;
                    let image = image.map_err(|error| error.to_string())?;
                    ledger.verify(image.disk(), Some(cut)).await
                });
                let tags = recovered.map_err(|why| format!("after a cut at {cut}: {why}"))?;
                survivor(contents, tags)?;
            }
        }
        Ok(())
    }

    /// Runs, and crashes at every moment. Returns the number of crash states.
    fn crash_everywhere(&self, recoveries: u32) -> Result<u64, String> {
        let mut rng = Rng::with_seed(!self.setup.seed);
        self.run(&mut rng)?;
        let mut states = 0;
        self.check_states(0..=self.medium.now(), |contents, tags| {
            states += 1;
            if recoveries > 0 && rng.u32(..RECOVERY_ODDS) == 0 {
                let mut tags = tags.into_iter();
                let ledger = Ledger::new(self.layout().windows(), |_| tags.next().unwrap());
                let setup = Setup {
                    seed: rng.u64(..),
                    ..self.setup
                };
                states += Self::over(setup, contents, ledger).crash_everywhere(recoveries - 1)?;
            }
            Ok(())
        })?;
        Ok(states)
    }
}

/// Runs the trial with this seed, with a power cut at every write and flush, and more of them
/// while the image is reopened and used again. Returns the number of crash states that were
/// checked, or what was wrong with one.
pub fn sweep(seed: u64) -> Result<u64, String> {
    sweep_with_cluster_size(seed, SMALL_CLUSTER)
}

/// [`sweep`], with clusters of `cluster` bytes.
pub fn sweep_with_cluster_size(seed: u64, cluster: u64) -> Result<u64, String> {
    let setup = Setup::new(seed);
    let states = Trial::with_cluster_size(setup, cluster).crash_everywhere(1);
    states.map_err(|why| format!("{setup:?}, with clusters of {cluster} bytes: {why}"))
}
