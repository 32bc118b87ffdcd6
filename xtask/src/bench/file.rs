//! Allocating writes to an image in a file: quod-qed against `qemu-img bench`.
//!
//! Both write the same clusters in order, with the same depth, and drain and flush equally often.
//! QEMU uses its default cache mode. Each is timed from its first write until the last is durable.

use std::collections::VecDeque;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use quod_block::runtime::Runtime;
use quod_block::{Request, Sector};
use quod_qed::{Image, OpenOptions};

use crate::disk::{Access, FileDisk, grow, wait};
use crate::lab::Tree;
use crate::process::capture;

pub const WRITE_BYTES: u64 = 64 << 10;
const DEPTH: usize = 16;
const PATTERN: u8 = 0xa5;

/// What to time.
pub struct Workload {
    /// The folder for the scratch files; its filesystem is what is measured.
    pub folder: PathBuf,
    /// How many writes each run makes: a whole number of flush intervals.
    pub writes: u64,
    pub writes_per_flush: u64,
    /// How many runs of each side, interleaved.
    pub runs: u32,
}

/// What lies under the image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    /// Nothing.
    Fresh,
    /// A raw backing file.
    Backed,
}

/// The rate of each run in MiB/s.
#[derive(Clone, Debug, Default)]
pub struct Rates {
    /// Through `quod-qed`.
    pub quod: Vec<f64>,
    /// Through `qemu-img bench`.
    pub qemu: Vec<f64>,
}

/// Times both, on a new image for each run.
pub fn compare(workload: &Workload, base: Base) -> Result<Rates> {
    let (writes, interval) = (workload.writes, workload.writes_per_flush);
    let tools = Tree::tools()?;
    let scratch = tempfile::tempdir_in(std::path::absolute(&workload.folder)?)?;
    let (image, backing) = (scratch.path().join("image"), scratch.path().join("backing"));
    let size = writes * WRITE_BYTES;
    File::create(&backing)?.set_len(size)?;
    let new_image = || -> Result<()> {
        let mut create = tools.tool("qemu-img")?;
        create.args(["create", "-f", "qed"]);
        if base == Base::Backed {
            create.args(["-F", "raw", "-b", "backing"]);
        }
        capture(create.arg(&image).arg(size.to_string()))?;
        // Otherwise this run would pay for deleting the last one's data.
        Ok(rustix::fs::syncfs(File::open(&image)?)?)
    };

    let mut rates = Rates::default();
    let mebibytes = size as f64 / f64::from(1 << 20);
    for _ in 0..workload.runs {
        new_image()?;
        grow(&image, None)?;
        let backing = (base == Base::Backed).then_some(&*backing);
        rates
            .quod
            .push(mebibytes / time_quod(&image, backing, writes, interval)?);
        new_image()?;
        rates
            .qemu
            .push(mebibytes / time_qemu(&tools, &image, writes, interval)?);
    }
    Ok(rates)
}

fn time_quod(image: &Path, backing: Option<&Path>, writes: u64, interval: u64) -> Result<f64> {
    let runtime = Runtime::simulated();
    let lower = FileDisk::open(&runtime, image, Access::Write)?;
    let backing = backing.map(|path| FileDisk::open(&runtime, path, Access::Read));
    let options = OpenOptions::default().backing(backing.transpose()?);
    wait(&runtime, async {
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
    })
}

/// QEMU's own figure leaves out closing the image, which flushes. So this takes the time of the
/// whole process, less that of one which only reads a sector.
fn time_qemu(tools: &Tree, image: &Path, writes: u64, interval: u64) -> Result<f64> {
    let run = |options: &str| -> Result<(f64, String)> {
        let mut bench = tools.tool("qemu-img")?;
        bench.args(["bench", "-f", "qed", "-t", "writeback"]);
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
    fn both_sides_are_timed_and_nothing_is_left() -> Result<()> {
        let scratch = tempfile::tempdir()?;
        let workload = Workload {
            folder: scratch.path().to_owned(),
            writes: 32,
            writes_per_flush: 16,
            runs: 1,
        };
        let rates = compare(&workload, Base::Backed)?;
        assert!(rates.quod[0] > 0.0 && rates.qemu[0] > 0.0, "{rates:?}");
        assert_eq!(std::fs::read_dir(&scratch)?.count(), 0);
        Ok(())
    }
}
