//! Allocating writes to an image in a file: quod-qed against `qemu-img bench`.
//!
//! Both write the same clusters in order, with the same depth, and drain and flush equally often.
//! Both use direct I/O where the filesystem has it. Each is timed from its first write until the
//! last is durable, and then QEMU reads the image back.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use quod_block::runtime::Runtime;
use quod_block::{Request, Sector};
use quod_lab::Tree;
use quod_lab::process::capture;
use quod_qed::{Image, OpenOptions};
use quod_xtask::disk::{Access, FileDisk, grow};
use quod_xtask::project::Project;
use rustix::fs::{Mode, OFlags};
use tempfile::TempDir;

use super::args::Args;
use super::quiet::{self, Subject};
use super::results::{Sample, Side, Unit};
use super::turns::Turns;

const SIDES: [Side; 2] = [Side::Quod, Side::Qemu];
const ROWS: [(&str, Base); 2] = [("file/fresh", Base::Fresh), ("file/backed", Base::Backed)];
const WRITE_BYTES: u64 = 64 << 10;
const DEPTH: usize = 16;
const PATTERN: u8 = 0xa5;

/// What to time.
struct Workload {
    /// Holds the scratch files; its filesystem is what is measured.
    folder: TempDir,
    /// How many writes each run makes: a whole number of flush intervals.
    writes: u64,
    writes_per_flush: u64,
    base: Base,
}

/// What lies under the image.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Base {
    /// Nothing.
    Fresh,
    /// A raw backing file.
    Backed,
}

/// Whether any of these rows is to be measured.
pub fn is_wanted(args: &Args) -> bool {
    ROWS.iter().any(|(row, _)| args.wants_here(row))
}

pub fn measure(project: &Project, args: &Args, turns: &mut Turns) -> Result<()> {
    for (row, base) in ROWS.into_iter().filter(|(row, _)| args.wants_here(row)) {
        let workload = Workload {
            folder: tempfile::tempdir_in(std::path::absolute(project.output())?)?,
            writes: (256 << 20) / WRITE_BYTES,
            writes_per_flush: 256,
            base,
        };
        turns.take(row, &SIDES, |turn| Ok(vec![workload.run(row, turn.side)?]))?;
    }
    Ok(())
}

impl Workload {
    /// Times `side` on a new image.
    fn run(&self, row: &str, side: Side) -> Result<Sample> {
        let (writes, interval, tools) = (self.writes, self.writes_per_flush, Tree::tools()?);
        let [image, backing] = ["image", "backing"].map(|name| self.folder.path().join(name));
        let size = writes * WRITE_BYTES;
        let mut create = tools.tool("qemu-img")?;
        create.args(["create", "-f", "qed"]);
        let backing = (self.base == Base::Backed).then_some(&*backing);
        if let Some(backing) = backing {
            if !backing.exists() {
                fs::write(backing, vec![!PATTERN; size as usize])?;
            }
            create.args(["-F", "raw", "-b", "backing"]);
        }
        capture(create.arg(&image).arg(size.to_string()))?;
        if side == Side::Quod {
            grow(&image, None)?;
        }
        // Otherwise this run would pay for deleting the last one's data.
        rustix::fs::syncfs(File::open(&image)?)?;

        let (seconds, disturbed) = quiet::watch(Subject::Ourselves, || match side {
            Side::Quod => time_quod(&image, backing, writes, interval),
            _ => time_qemu(&tools, &image, writes, interval),
        })?;
        let mut qemu_io = tools.tool("qemu-io")?;
        qemu_io.args([
            "-r",
            "-f",
            "qed",
            "-c",
            &format!("read -P {PATTERN} 0 {size}"),
        ]);
        capture(qemu_io.arg(&image))?;
        let rate = size as f64 / f64::from(1 << 20) / seconds;
        Ok(Sample::new(row, Unit::Mebibytes, rate).disturbed(disturbed))
    }
}

fn time_quod(image: &Path, backing: Option<&Path>, writes: u64, interval: u64) -> Result<f64> {
    let runtime = Runtime::simulated();
    let lower = FileDisk::open(&runtime, image, Access::Write)?;
    let backing = backing.map(|path| FileDisk::open(&runtime, path, Access::Read));
    let options = OpenOptions::default().backing(backing.transpose()?);
    let seconds = runtime.run(async {
        let image = Image::open(&lower, &options).await?;
        let (disk, blocks) = (image.disk(), WRITE_BYTES / 512);
        let buffer = disk.buffer(DEPTH * WRITE_BYTES as usize).await?;
        buffer.fill(0, buffer.size(), PATTERN);

        let start = Instant::now();
        let mut pending = VecDeque::new();
        for index in 0..writes {
            let at = index as usize % DEPTH * WRITE_BYTES as usize;
            pending.push_back(disk.queue(Request::write(
                Sector(index * blocks),
                blocks,
                &buffer,
                at,
            )));
            if (index + 1).is_multiple_of(interval) {
                pending.push_back(disk.flush());
            }
            let most = if index + 1 == writes { 0 } else { DEPTH - 1 };
            while pending.len() > most
                && let Some(oldest) = pending.pop_front()
            {
                oldest.await?;
            }
        }
        let seconds = start.elapsed().as_secs_f64();
        image.close().await.map(|()| seconds)
    });
    // The tasks would keep the files open and locked.
    runtime.cancel_all();
    seconds.map_err(|error| anyhow!("{error}"))
}

/// QEMU's name for the way in which the tool writes beside `file`: with direct I/O if it can.
pub fn qemu_cache(file: &Path) -> &'static str {
    match rustix::fs::open(file, OFlags::RDONLY | OFlags::DIRECT, Mode::empty()) {
        Ok(_) => "none",
        Err(_) => "writeback",
    }
}

/// QEMU's own figure leaves out closing the image, which flushes. So this takes the time of the
/// whole process, less that of one which only reads a sector.
fn time_qemu(tools: &Tree, image: &Path, writes: u64, interval: u64) -> Result<f64> {
    let cache = qemu_cache(image);
    let run = |options: &str| -> Result<(f64, String)> {
        let mut bench = tools.tool("qemu-img")?;
        bench.args(["bench", "-f", "qed", "-t", cache]);
        let start = Instant::now();
        let output = capture(bench.args(options.split(' ')).arg(image))?;
        let seconds = start.elapsed().as_secs_f64();
        Ok((seconds, String::from_utf8_lossy(&output).into_owned()))
    };
    let (overhead, _) = run("-c 1 -s 512")?;
    let (whole, output) = run(&format!(
        "-w -s {WRITE_BYTES} -d {DEPTH} -c {writes} --pattern {PATTERN} --flush-interval {interval}"
    ))?;
    let reported: f64 = output
        .split_once("Run completed in ")
        .and_then(|(_, rest)| rest.split(' ').next()?.parse().ok())
        .with_context(|| format!("qemu-img bench printed no time:\n{output}"))?;
    Ok(reported.max(whole - overhead))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_sides_write_all_that_they_are_timed_for() -> Result<()> {
        let workload = Workload {
            folder: tempfile::tempdir()?,
            writes: 32,
            writes_per_flush: 16,
            base: Base::Backed,
        };
        for side in SIDES {
            assert!(workload.run("row", side)?.value > 0.0);
        }
        Ok(())
    }
}
