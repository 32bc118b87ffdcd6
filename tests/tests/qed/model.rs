//! Random concurrent requests over many geometries, with the image passed to and from QEMU.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use quod_qed::{Backing, CreateOptions, Image, OpenOptions};
use quod_runtime::Runtime;
use quod_tests::crash::{FaultInjector, Kind, Ledger, STALE, Tag, Verdict, Workload};
use quod_tests::{Rng, TempDir, temp_dir};
use quod_xtask::disk::{self, Access, FileDisk};

use crate::qemu;
use crate::rig::{KIB, MIB};

const BACKING_WRITE: u32 = 1;
/// Clusters of room, beyond that for three tables.
const ROOM: u64 = 48;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Base {
    None,
    Raw,
    /// A QED image over a raw disk.
    Chain,
}

struct Model {
    folder: TempDir,
    cluster: u64,
    table: u64,
    size: u64,
    base: Base,
    rng: Rng,
    workload: Workload,
}

impl Model {
    fn new(cluster: u64, table: u64, base: Base) -> Self {
        let seed = cluster + table + base as u64;
        // The image reaches a little into its second table, unless that lies so far out that
        // `qemu-img compare` would abort.
        let table_span = (table * cluster / 8 * cluster).min(2048 * MIB);
        let reach = (2 * cluster).min(96 * KIB);
        let size = table_span + cluster + reach + 512;
        let borders = [0, cluster.max(4 * reach), 512 * cluster, table_span];
        let around =
            |border: u64| border.saturating_sub(reach) / 512..(border + reach.min(cluster)) / 512;
        let mut windows = Vec::from(borders.map(around));
        windows.dedup();
        windows.push((table_span + cluster) / 512..size / 512);

        // The backing disk ends within a window, and not at the end of a cluster.
        let base_end = if base == Base::None {
            0
        } else {
            table_span / 512 + 3
        };
        let initial = |sector| {
            if sector < base_end {
                Tag::of(BACKING_WRITE, sector)
            } else {
                Tag::ZERO
            }
        };
        let model = Self {
            folder: temp_dir(),
            cluster,
            table,
            size,
            base,
            rng: Rng::with_seed(seed),
            workload: Workload::new(Ledger::new(windows, initial), seed),
        };
        model.export("base.raw", base_end * 512);
        model
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes the expected content to a raw file.
    fn export(&self, name: &str, size: u64) {
        let file = File::create(self.path(name)).unwrap();
        for (sector, tag) in self.workload.ledger.borrow().latest() {
            file.write_all_at(&tag.bytes(), sector * 512).unwrap();
        }
        file.set_len(size).unwrap();
    }

    fn create_with_qemu(&mut self) {
        let (folder, size) = (self.folder.path().to_owned(), self.size);
        let create = format!(
            "create -f qed -o cluster_size={},table_size={}",
            self.cluster, self.table
        );
        let backing = match self.base {
            Base::None => "",
            Base::Raw => " -F raw -b base.raw",
            Base::Chain => {
                qemu::img(
                    &folder,
                    &format!("create -f qed -F raw -b base.raw middle.qed {size}"),
                );
                self.qemu_writes(&self.path("middle.qed"));
                " -F qed -b middle.qed"
            }
        };
        qemu::img(&folder, &format!("{create}{backing} image.qed {size}"));
    }

    fn create_ourselves(&self) {
        let mut options = CreateOptions::new(self.size)
            .cluster_size(self.cluster)
            .table_size(self.table as u32);
        if self.base == Base::Raw {
            options = options.backing(Backing::new("base.raw", true));
        }
        let path = self.path("image.qed");
        File::create(&path)
            .unwrap()
            .set_len(options.header().unwrap().empty_size())
            .unwrap();
        let runtime = Runtime::simulated();
        let disk = FileDisk::open(&runtime, &path, Access::Write).unwrap();
        runtime.run(quod_qed::create(&disk, &options)).unwrap();
        runtime.cancel_all();
    }

    fn qemu_writes(&mut self, image: &Path) {
        let mut ledger = self.workload.ledger.borrow_mut();
        let mut commands = Vec::new();
        for _ in 0..12 {
            let window = self.rng.choice(ledger.windows()).unwrap();
            let mut sectors = random_part(&mut self.rng, window);
            let mut byte = if self.rng.bool() {
                0
            } else {
                self.rng.u8(1..STALE)
            };
            let cluster = self.cluster / 512;
            // Against the specification, QEMU fills a zero cluster from the backing disk when it
            // writes part of it. So it gets only whole requests for clusters that may be such.
            let touched = sectors.start / cluster..sectors.end.div_ceil(cluster);
            let is_risky = self.base != Base::None
                && ledger
                    .latest()
                    .any(|(sector, tag)| tag == Tag::ZERO && touched.contains(&(sector / cluster)));
            if is_risky || byte == 0 && self.rng.bool() {
                byte = 0;
                let start = sectors.start - sectors.start % cluster;
                sectors = start..(start + cluster).min(self.size / 512);
            }
            let how = if byte == 0 {
                "-z".to_owned()
            } else {
                format!("-P {byte}")
            };
            let (offset, length) = (sectors.start * 512, (sectors.end - sectors.start) * 512);
            commands.push(format!("write {how} {offset} {length}"));
            ledger.queued(&sectors, 0, |_| Tag(u64::from_le_bytes([byte; 8])));
            ledger.done(&sectors);
        }
        qemu::io(image, commands);
    }

    /// Adds room in which every cluster starts and ends with stale bytes.
    fn add_stale_room(&self) {
        let path = self.path("image.qed");
        let start = path.metadata().unwrap().len();
        let end = disk::grow(&path, Some((ROOM + 3 * self.table) * self.cluster)).unwrap();
        let file = File::options().write(true).open(path).unwrap();
        let stale = vec![STALE; (self.cluster / 2).min(32 * KIB) as usize];
        for cluster in (start..end).step_by(self.cluster as usize) {
            file.write_all_at(&stale, cluster).unwrap();
            file.write_all_at(&stale, cluster + self.cluster - stale.len() as u64)
                .unwrap();
        }
    }

    /// Checks what is there, runs the workload, and checks again.
    fn our_turn(&mut self, steps: usize) {
        let runtime = Runtime::simulated();
        let (block_size, cache_bytes) = (512 << self.rng.u32(..4), self.rng.usize(..32 << 10));
        let file = |name, access| FileDisk::open(&runtime, &self.path(name), access).unwrap();
        let lower = FaultInjector::new(file("image.qed", Access::Write), block_size, steps as u64);
        // A real flush would only slow the test: nothing here cuts the power.
        lower.intercept(|call| match call.kind {
            Kind::Flush => Verdict::Ignore,
            _ => Verdict::Proceed,
        });
        runtime.run(async {
            let mut backing = (self.base != Base::None).then(|| file("base.raw", Access::Read));
            if self.base == Base::Chain {
                let options = OpenOptions::default().backing(backing);
                let middle = Image::open(&file("middle.qed", Access::Read), &options).await;
                backing = Some(middle.unwrap().disk().clone());
            }
            let options = OpenOptions::default()
                .backing(backing)
                .cache_bytes(cache_bytes);
            let image = Image::open(&lower.disk(), &options).await.unwrap();
            for steps in [0, steps] {
                self.workload
                    .run(image.disk(), &|| 0, 8, steps)
                    .await
                    .unwrap();
                let ledger = self.workload.ledger.borrow().clone();
                ledger.verify(image.disk(), None).await.unwrap();
            }
            image.close().await.unwrap();
        });
        runtime.cancel_all();
        assert!(
            self.workload.errors.borrow().is_empty(),
            "{:?}",
            self.workload.errors
        );
    }

    fn judge_with_qemu(&self) {
        qemu::assert_sound(&self.path("image.qed"), self.cluster);
        self.export("model.raw", self.size);
        qemu::img(
            self.folder.path(),
            "compare -f qed -F raw image.qed model.raw",
        );
    }
}

fn random_part(rng: &mut Rng, window: &Range<u64>) -> Range<u64> {
    let start = rng.u64(window.clone());
    start..rng.u64(start..window.end) + 1
}

fn back_and_forth(cluster: u64, table: u64, base: Base) {
    println!("clusters of {cluster}, tables of {table}, {base:?}");
    let mut model = Model::new(cluster, table, base);
    let image = model.path("image.qed");
    if base == Base::Chain || model.rng.bool() {
        model.create_with_qemu();
    } else {
        model.create_ourselves();
    }
    let steps = if cluster > 128 * KIB { 8 } else { 30 };
    model.add_stale_room();
    model.our_turn(steps);
    model.judge_with_qemu();

    // QEMU appends after the room, which leaves a hole in the middle for our next turn.
    model.qemu_writes(&image);
    model.our_turn(steps);
    model.judge_with_qemu();

    disk::shrink(&image).unwrap();
    model.qemu_writes(&image);
    model.our_turn(0);
    model.judge_with_qemu();
}

#[test]
fn small_clusters_agree_with_qemu() {
    for table in [2_u64, 4, 8, 16] {
        for base in [Base::None, Base::Raw, Base::Chain] {
            back_and_forth(
                [4 * KIB, 8 * KIB][(table.ilog2() as usize + base as usize) % 2],
                table,
                base,
            );
        }
    }
}

#[test]
fn ordinary_clusters_agree_with_qemu() {
    back_and_forth(16 * KIB, 8, Base::Raw);
    back_and_forth(32 * KIB, 16, Base::None);
    back_and_forth(64 * KIB, 4, Base::None);
    back_and_forth(64 * KIB, 4, Base::Raw);
    back_and_forth(64 * KIB, 4, Base::Chain);
    back_and_forth(128 * KIB, 2, Base::Raw);
}

#[test]
fn large_clusters_agree_with_qemu() {
    back_and_forth(256 * KIB, 2, Base::Raw);
    back_and_forth(512 * KIB, 4, Base::None);
    back_and_forth(MIB, 2, Base::None);
}

/// QEMU opens no image whose tables are one cluster, so the model is the only judge.
#[test]
fn single_cluster_tables_agree_with_the_model() {
    for (cluster, base) in [
        (4 * KIB, Base::None),
        (4 * KIB, Base::Raw),
        (64 * KIB, Base::Raw),
    ] {
        let mut model = Model::new(cluster, 1, base);
        model.create_ourselves();
        model.add_stale_room();
        model.our_turn(30);
        model.our_turn(30);
        disk::shrink(&model.path("image.qed")).unwrap();
        model.our_turn(0);
    }
}
