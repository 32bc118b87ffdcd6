//! Booting, idling, and how costs grow with size.

use std::time::Instant;

use anyhow::{Result, bail};

use super::images::times;
use super::load::{self, Load, RANDOM_READ, REGION_MIB, Script};
use super::results::Side;
use super::{Bench, NATIVE_CLOCK};
use crate::lab::{Disk, GUEST_ROOT, Tree};
use crate::process::capture;

/// Both guests mount the same ext4 disk. Linux's clock starts some way into its boot, and it
/// mounts from a small initramfs, so the comparison leans its way.
pub fn boot(bench: &mut Bench) -> Result<()> {
    const MOUNTED: &str = "boot/entry-to-mounted";
    const XL: &str = "boot/xl-create";
    if !bench.args.wants(MOUNTED) && !bench.args.wants(XL) {
        return Ok(());
    }
    let quod = (bench.quod.clone())
        .disk(Disk::blkback(GUEST_ROOT).read_only())
        .commands("mount xvda /d --ro; counters");
    let mut guests = vec![(Side::Quod, quod)];
    if bench.args.wants_side(Side::Linux) {
        let linux = bench.host.linux("", &[])?.memory(256);
        guests.push((Side::Linux, linux.setting(NATIVE_CLOCK)));
    }
    // The first start also copies the kernel into dom0.
    bench.host.run(&guests[0].1)?.success()?;
    bench.rounds("booting", |bench| {
        for (side, config) in &guests {
            let began = Instant::now();
            let guest = bench.host.start(config)?;
            let xl = began.elapsed().as_secs_f64() * 1000.0;
            let outcome = guest.wait()?;
            let microseconds: f64 = outcome.value("uptime-us")?;
            let mounted = bench.results.row(MOUNTED, "ms");
            mounted.add(*side, microseconds / 1000.0);
            bench.results.row(XL, "ms").add(*side, xl);
        }
        Ok(())
    })
}

pub fn idle(bench: &mut Bench) -> Result<()> {
    const ROW: &str = "idle/wake-ups";
    const SECONDS: u32 = 4;
    if !bench.args.wants(ROW) {
        return Ok(());
    }
    // The short sleep shows what printing and the end of a sleep cost by themselves.
    let commands = format!(
        "mount xvda /d --ro; sleep 1; counters; sleep 0.5; counters; sleep {SECONDS}.5; counters"
    );
    let root = Disk::blkback(GUEST_ROOT).read_only();
    let guest = bench.quod.clone().disk(root).commands(commands);
    bench.rounds("idling", |bench| {
        let outcome = bench.host.run(&guest)?.success()?;
        let counts = outcome.values("wakeups").into_iter().map(str::parse);
        let [start, short, long] = counts.collect::<Result<Vec<f64>, _>>()?[..] else {
            bail!("a count of wake-ups is missing");
        };
        let extra = (long - short) - (short - start);
        let row = bench.results.row(ROW, "a second");
        row.add(Side::Quod, extra.max(0.0) / f64::from(SECONDS));
        Ok(())
    })
}

pub fn growth(bench: &mut Bench) -> Result<()> {
    opening(bench)?;
    depth(bench)
}

fn opening(bench: &mut Bench) -> Result<()> {
    const ROW: &str = "growth/open-2000-tables";
    if !bench.args.wants(ROW) {
        return Ok(());
    }
    let mut guest = bench.quod.clone();
    for tables in [2000, 200] {
        guest = guest.disk(Disk::blkback(&image_with_tables(bench, tables)?));
    }
    let guest = guest.commands(
        "qed open xvda; qed close xvda; qed open xvdb; qed close xvdb; \
         time qed open xvda; sleep 0.1; time qed open xvdb",
    );
    bench.rounds("opening images", |bench| {
        let seconds = times(&bench.host.run(&guest)?.success()?, 2)?;
        let row = bench.results.row(ROW, "ms");
        row.add(Side::Quod, seconds[0] * 1000.0);
        row.add(Side::Tenth, seconds[1] * 1000.0);
        Ok(())
    })
}

/// With 4 KiB clusters a table maps 8 MiB, so a write every 8 MiB allocates one each.
fn image_with_tables(bench: &Bench, tables: u32) -> Result<String> {
    let (tools, image) = (Tree::tools()?, tempfile::NamedTempFile::new()?);
    let qemu_img = |words: &str, last: &[&str]| {
        let mut qemu_img = tools.tool("qemu-img")?;
        capture(qemu_img.args(words.split(' ')).arg(image.path()).args(last))
    };
    qemu_img("create -f qed -o cluster_size=4k", &["16G"])?;
    let fill = format!("bench -f qed -t unsafe -w -s 4k -S 8M -c {tables}");
    qemu_img(&fill, &[])?;
    bench.host.upload(&image)
}

/// The time that one queue's worth of requests takes.
fn depth(bench: &mut Bench) -> Result<()> {
    const ROW: &str = "growth/depth-320";
    if !bench.args.wants(ROW) {
        return Ok(());
    }
    let deep = Load {
        depth: RANDOM_READ.depth * 10,
        ..RANDOM_READ
    };
    let loads = [(Side::Quod, deep), (Side::Tenth, RANDOM_READ)];
    let mut script = Script::default();
    for (side, load) in loads {
        script.timed("xvda", bench.seconds, ROW, side, load);
    }
    let disk = Disk::blkback(&bench.full_file(REGION_MIB)?);
    let guest = bench.quod.clone().disk(disk);
    bench.rounds("queue depth", |bench| {
        for ((side, load), report) in loads.iter().zip(script.reports(bench, &guest)?) {
            let milliseconds = f64::from(load.depth) * 1000.0 / load::rate(*load, &report)?;
            bench.results.row(ROW, "ms").add(*side, milliseconds);
        }
        Ok(())
    })
}
