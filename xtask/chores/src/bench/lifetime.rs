//! Booting, idling, and how costs grow with size.

use std::time::Instant;

use anyhow::{Context, Result, bail};
use quod_lab::process::capture;
use quod_lab::{Disk, GUEST_ROOT, Tree};

use super::load::{Load, RANDOM_READ, REGION_MIB};
use super::results::{Sample, Side, Unit};
use super::session::{Bench, NATIVE_CLOCK, Rig};

/// Both guests mount the same ext4 disk. Linux's clock starts some way into its boot, and it
/// mounts from a small initramfs, so the comparison leans its way.
pub fn boot(bench: &mut Bench) -> Result<()> {
    const MOUNTED: &str = "boot/entry-to-mounted";
    const XL: &str = "boot/xl-create";
    let sides = bench.args.sides(&[Side::Quod, Side::Linux]);
    if sides.is_empty() || !(bench.args.wants(MOUNTED) || bench.args.wants(XL)) {
        return Ok(());
    }
    let rig = bench.rig()?;
    let quod = (rig.quod.clone().memory(256))
        .disk(Disk::blkback(GUEST_ROOT).read_only())
        .commands("mount xvda /d --ro; counters");
    let linux = rig.host.linux("", &[])?.memory(256).setting(NATIVE_CLOCK);
    // The first start also copies the kernel into dom0.
    if sides.contains(&Side::Quod) {
        rig.host.run(&quod)?.success()?;
    }
    bench.turns.take(MOUNTED, &sides, |turn| {
        let config = if turn.side == Side::Quod {
            &quod
        } else {
            &linux
        };
        let ((xl, outcome), disturbed) = rig.watch(|| {
            let began = Instant::now();
            let guest = rig.host.start(config)?;
            Ok((began.elapsed().as_secs_f64(), guest.wait()?))
        })?;
        let microseconds: f64 = outcome.value("uptime-us")?;
        let mut samples = vec![milliseconds(MOUNTED, microseconds / 1e6).disturbed(disturbed)];
        // This one is by our own clock, which says nothing of the Intel host's.
        samples.extend((!rig.host.is_intel()).then(|| milliseconds(XL, xl)));
        Ok(samples)
    })
}

pub fn idle(bench: &mut Bench) -> Result<()> {
    const ROW: &str = "idle/wake-ups";
    const SECONDS: u32 = 4;
    let sides = bench.args.sides(&[Side::Quod]);
    if sides.is_empty() || !bench.args.wants(ROW) {
        return Ok(());
    }
    let rig = bench.rig()?;
    // The short sleep shows what printing and the end of a sleep cost by themselves.
    let commands = format!(
        "mount xvda /d --ro; sleep 1; counters; sleep 0.5; counters; sleep {SECONDS}.5; counters"
    );
    let root = Disk::blkback(GUEST_ROOT).read_only();
    let guest = rig.quod.clone().disk(root).commands(commands);
    bench.turns.take(ROW, &sides, |_| {
        let outcome = rig.host.run(&guest)?.success()?;
        let counts = outcome.values("wakeups").into_iter().map(str::parse);
        let [start, short, long] = counts.collect::<Result<Vec<f64>, _>>()?[..] else {
            bail!("a count of wake-ups is missing");
        };
        let extra = (long - short) - (short - start);
        let rate = extra.max(0.0) / f64::from(SECONDS);
        Ok(vec![Sample::new(ROW, Unit::WakeUps, rate)])
    })
}

pub fn growth(bench: &mut Bench) -> Result<()> {
    let sides = bench.args.sides(&[Side::Quod, Side::Tenth]);
    if sides.is_empty() {
        return Ok(());
    }
    opening(bench, &sides)?;
    depth(bench, &sides)
}

fn opening(bench: &mut Bench, sides: &[Side]) -> Result<()> {
    const ROW: &str = "growth/open-2000-tables";
    if !bench.args.wants(ROW) {
        return Ok(());
    }
    let rig = bench.rig()?;
    let mut quod = rig.quod_with([
        image_with_tables(&rig, 2000)?,
        image_with_tables(&rig, 200)?,
    ])?;
    bench.turns.take(ROW, sides, |turn| {
        let device = if turn.side == Side::Quod {
            "xvda"
        } else {
            "xvdb"
        };
        let (open, close) = (format!("qed open {device}"), format!("qed close {device}"));
        let commands = format!("{open}; {close}; sleep 0.1; time {open}; {close}");
        let (output, disturbed) = rig.watch(|| quod.ask(&commands))?;
        let time = |line: &str| {
            line.strip_prefix("time: ")?
                .strip_suffix(" s")?
                .parse()
                .ok()
        };
        let seconds = output.lines().find_map(time).context("a time is missing")?;
        Ok(vec![milliseconds(ROW, seconds).disturbed(disturbed)])
    })
}

/// With 4 KiB clusters a table maps 8 MiB, so a write every 8 MiB allocates one each.
fn image_with_tables(rig: &Rig, tables: u32) -> Result<Disk> {
    let (tools, image) = (Tree::tools()?, tempfile::NamedTempFile::new()?);
    let qemu_img = |words: &str, last: &[&str]| {
        let mut qemu_img = tools.tool("qemu-img")?;
        capture(qemu_img.args(words.split(' ')).arg(image.path()).args(last))
    };
    qemu_img("create -f qed -o cluster_size=4k", &["16G"])?;
    let fill = format!("bench -f qed -t unsafe -w -s 4k -S 8M -c {tables}");
    qemu_img(&fill, &[])?;
    Ok(Disk::blkback(&rig.host.upload(&image)?))
}

/// The time that one queue's worth of requests takes.
fn depth(bench: &mut Bench, sides: &[Side]) -> Result<()> {
    const ROW: &str = "growth/depth-320";
    if !bench.args.wants(ROW) {
        return Ok(());
    }
    let rig = bench.rig()?;
    let mut quod = rig.quod_with([Disk::blkback(&rig.data.disk(REGION_MIB)?)])?;
    bench.turns.take(ROW, sides, |turn| {
        let depth = RANDOM_READ.depth * if turn.side == Side::Quod { 10 } else { 1 };
        let load = Load {
            depth,
            ..RANDOM_READ
        };
        let rate = load.timed(&rig, &mut quod, "xvda", ROW)?;
        let time = milliseconds(ROW, f64::from(depth) / rate.value);
        Ok(vec![time.disturbed(rate.is_disturbed)])
    })
}

fn milliseconds(row: &str, seconds: f64) -> Sample {
    Sample::new(row, Unit::Milliseconds, seconds * 1000.0)
}
