//! What an image costs, against Quod's own rate on a raw disk.

use anyhow::Result;
use quod_lab::Disk;

use super::data::BLOCK_BYTES;
use super::load::{LARGE_READ, LOADS, Load, RANDOM_READ, REGION_MIB};
use super::results::Side;
use super::session::{Bench, Rig};

/// Each format, as Quod and as qemu-img name it, with the loads that it takes.
const FORMATS: [(&str, &str, &[Load]); 3] = [
    ("qed", "qed", &LOADS),
    ("qcow2", "qcow2", &[RANDOM_READ, LARGE_READ]),
    ("vhd", "vpc -o force_size", &[RANDOM_READ, LARGE_READ]),
];
const SIDES: [Side; 2] = [Side::Quod, Side::Raw];

/// Loads on clusters that are already allocated, in images that qemu-img made.
pub fn allocated(bench: &mut Bench) -> Result<()> {
    let (args, sides) = (bench.args, bench.args.sides(&SIDES));
    for (format, qemu_format, loads) in FORMATS {
        let mut loads = loads.to_vec();
        loads.retain(|load| args.wants(&load.row(format)));
        if loads.is_empty() || sides.is_empty() {
            continue;
        }
        let rig = bench.rig()?;
        let (raw, image) = (rig.data.disk(REGION_MIB)?, rig.host.new_path());
        let convert = format!("qemu-img convert -f raw -O {qemu_format} {raw} {image}");
        rig.host.sh(&convert)?;
        let mut quod = rig.quod_with([Disk::blkback(&raw), Disk::blkback(&image)])?;
        let device = format!("xvdb.{format}");
        rig.data.ensure_read(&mut quod, &device, &raw)?;

        let mut least_blocks = None;
        for load in loads {
            let row = load.row(format);
            bench.turns.take(&row, &sides, |turn| {
                let is_raw = turn.side == Side::Raw;
                let sample =
                    load.timed(&rig, &mut quod, if is_raw { "xvda" } else { &device }, &row)?;
                if load.writes() && !is_raw {
                    least_blocks = least_blocks.max(Some(load.least_blocks(rig.args, &sample)));
                }
                Ok(vec![sample])
            })?;
        }
        if let Some(blocks) = least_blocks {
            quod.ask("qed close xvdb")?;
            ensure_image_written(&rig, &format!("-f qed {image}"), blocks)?;
        }
        drop(quod);
        bench.clean()?;
    }
    Ok(())
}

/// A pass of writes over an empty QED image, in which each write allocates a cluster.
struct Allocating {
    row: &'static str,
    load: Load,
    is_backed: bool,
}

const CLUSTER_KIB: u64 = 64;
const ALLOCATING: [Allocating; 3] = [
    Allocating {
        row: "qed/fresh",
        load: Load::new("write", CLUSTER_KIB, 16),
        is_backed: false,
    },
    Allocating {
        row: "qed/backed-64k",
        load: Load::new("write", CLUSTER_KIB, 16),
        is_backed: true,
    },
    // Only these copy on write: the rest of each cluster comes from the backing disk.
    Allocating {
        row: "qed/backed-4k",
        load: Load::new("randwrite", 4, 16),
        is_backed: true,
    },
];

/// Writes that allocate, against the same writes to a raw disk.
pub fn allocating(bench: &mut Bench) -> Result<()> {
    let (args, sides) = (bench.args, bench.args.sides(&SIDES));
    let rows = Vec::from_iter(ALLOCATING.iter().filter(|work| args.wants(work.row)));
    if rows.is_empty() || sides.is_empty() {
        return Ok(());
    }
    // Large enough that a pass takes a good part of a second.
    let mib = if args.is_intel() { 64 } else { 256 };
    let rig = bench.rig()?;
    let (raw, base) = (rig.data.disk(mib)?, rig.data.disk(mib)?);
    let image = rig.data.disk(mib + 2)?;
    let mut quod = rig.quod_with([&raw, &image, &base].map(|path| Disk::blkback(path)))?;

    for work in rows {
        let (row, load) = (work.row, work.load);
        let pass = |device| match load.kib {
            CLUSTER_KIB => format!("{} once=1", load.command(device)),
            _ => format!("{} once=1 step={CLUSTER_KIB}k", load.command(device)),
        };
        let backing = if work.is_backed { "--backing xvdc" } else { "" };
        let renew = format!("zero xvdb 0 64k; qed create xvdb {mib}M {backing}");
        bench.turns.take(row, &sides, |turn| {
            if turn.side == Side::Raw {
                quod.ask(&format!("{} size=16M", pass("xvda")))?;
                return Ok(vec![load.measure(&rig, &mut quod, &pass("xvda"), row)?]);
            }
            let pass = pass("xvdb.qed");
            quod.ask(&format!(
                "{renew}; {pass} size=16M; qed close xvdb; {renew}"
            ))?;
            let sample = load.measure(&rig, &mut quod, &pass, row)?;
            quod.ask("qed close xvdb")?;
            if turn.is_first {
                // Without its base, so that only what Quod copied can pass for the base's data.
                let alone = format!("--image-opts driver=qed,file.filename={image},backing=");
                let blocks = (mib << 20) / BLOCK_BYTES * load.kib / CLUSTER_KIB;
                ensure_image_written(&rig, &alone, blocks)?;
            }
            Ok(vec![sample])
        })?;
    }
    Ok(())
}

/// Has QEMU read the image that `source` names to qemu-img, and compares what it finds.
fn ensure_image_written(rig: &Rig, source: &str, blocks: u64) -> Result<()> {
    let flat = rig.host.new_path();
    (rig.host).sh(&format!("qemu-img convert -U -O raw {source} {flat}"))?;
    rig.data.ensure_written(&flat, blocks)?;
    rig.host.sh(&format!("rm {flat}")).map(drop)
}
