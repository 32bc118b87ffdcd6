//! What QED and a filesystem cost, against Quod's own raw rate and against QEMU's driver.

use anyhow::{Result, ensure};

use super::Bench;
use super::file::{Base, WRITE_BYTES, Workload, compare};
use super::load::{self, LARGE_WRITE, LOADS, Load, REGION_MIB, Script};
use super::results::Side;
use crate::lab::{Config, Disk, Outcome};
use crate::progress;
use crate::project::Project;

pub const FILE_ROWS: [(&str, Base); 2] =
    [("file/fresh", Base::Fresh), ("file/backed", Base::Backed)];

const ALLOCATING: Load = Load::new("write", "64k", 16);
/// Large enough that filling it takes a good part of a second.
const IMAGE_MIB: u64 = 256;

/// Quod with a raw disk as xvda, the room for an image as xvdb, and data to copy as xvdc.
fn guest(bench: &Bench) -> Result<Config> {
    let mut config = bench.quod.clone();
    for mib in [IMAGE_MIB, IMAGE_MIB + 2, REGION_MIB] {
        config = config.disk(Disk::blkback(&bench.full_file(mib)?));
    }
    Ok(config)
}

/// The commands that replace whatever xvdb holds with an empty image.
fn new_image(options: &str) -> String {
    format!("zero xvdb 0 64k; qed create xvdb {IMAGE_MIB}M {options}")
}

pub fn allocated(bench: &mut Bench) -> Result<()> {
    let wanted = |load: &Load| bench.args.wants(&load.row("qed"));
    let loads: Vec<_> = LOADS.into_iter().filter(wanted).collect();
    if loads.is_empty() {
        return Ok(());
    }
    let mut script = Script::default();
    script.prepare(&new_image(""));
    script.prepare(&format!("fill xvdb.qed 0 {REGION_MIB}M 1; flush xvdb.qed"));
    for load in loads {
        let row = load.row("qed");
        script.timed("xvdb.qed", bench.seconds, &row, Side::Quod, load);
        script.timed("xvda", bench.seconds, &row, Side::Raw, load);
    }
    let guest = guest(bench)?;
    bench.rounds("allocated clusters", |bench| script.run(bench, &guest))
}

pub fn allocating(bench: &mut Bench) -> Result<()> {
    let mut rows = vec![("qed/fresh", ""), ("qed/backed", "--backing xvdc")];
    rows.retain(|(row, _)| bench.args.wants(row));
    if rows.is_empty() {
        return Ok(());
    }
    let pass = |device| format!("{} once=1", ALLOCATING.command(device));
    let mut script = Script::default();
    for (row, options) in rows {
        script.prepare(&new_image(options));
        script.warm_up(&format!("{} size=32M; qed close xvdb", pass("xvdb.qed")));
        script.prepare(&new_image(options));
        script.measure(&pass("xvdb.qed"), row, Side::Quod, ALLOCATING);
        script.prepare("qed close xvdb");
        script.warm_up(&format!("{} size=32M", pass("xvda")));
        script.measure(&pass("xvda"), row, Side::Raw, ALLOCATING);
    }
    let guest = guest(bench)?;
    bench.rounds("allocating writes", |bench| script.run(bench, &guest))
}

pub fn copying(bench: &mut Bench) -> Result<()> {
    let mut kinds = vec!["fat", "ext4"];
    kinds.retain(|kind| bench.args.wants(&format!("copy/{kind}")));
    if kinds.is_empty() {
        return Ok(());
    }
    let guest = guest(bench)?;
    bench.rounds("copying a file", |bench| {
        for kind in &kinds {
            let raw = LARGE_WRITE.command("xvda");
            let commands = format!(
                "{}; mkfs {kind} xvdb.qed; mount xvdb /d; cp xvdc /d/from; sync; sleep 0.1; \
                 time cp /d/from /d/to; time sync; {raw} runtime=0.5; {raw} runtime={}",
                new_image(""),
                bench.seconds
            );
            let outcome = bench.host.run(&guest.clone().commands(commands))?;
            let outcome = outcome.success()?;
            let seconds: f64 = times(&outcome, 2)?.iter().sum();
            let raw = load::rate(LARGE_WRITE, &outcome.json().pop().unwrap_or_default())?;
            let row = bench.results.row(&format!("copy/{kind}"), "MiB/s");
            row.add(Side::Quod, REGION_MIB as f64 / seconds);
            row.add(Side::Raw, raw);
        }
        Ok(())
    })
}

pub fn in_a_file(bench: &mut Bench) -> Result<()> {
    for (name, base) in FILE_ROWS {
        if !bench.args.wants(name) {
            continue;
        }
        let workload = Workload {
            folder: Project::find()?.output(),
            writes: (IMAGE_MIB << 20) / WRITE_BYTES,
            writes_per_flush: 256,
            runs: bench.runs,
        };
        let rates = progress::step(&format!("Measuring {name}"), || compare(&workload, base))?;
        let row = bench.results.row(name, "MiB/s");
        for (quod, qemu) in rates.quod.into_iter().zip(rates.qemu) {
            row.add(Side::Quod, quod);
            row.add(Side::Qemu, qemu);
        }
    }
    Ok(())
}

/// The seconds that each of the guest's `count` `time` commands printed.
pub fn times(outcome: &Outcome, count: usize) -> Result<Vec<f64>> {
    let seconds = |text: &str| text.strip_suffix(" s")?.parse().ok();
    let times: Vec<_> = (outcome.values("time").into_iter().filter_map(seconds)).collect();
    ensure!(times.len() == count, "a time is missing");
    Ok(times)
}
