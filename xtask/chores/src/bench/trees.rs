//! Work on large trees, each beside a tenth of it: by the tool on this machine, and in a small guest.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use quod_lab::process::capture;
use quod_lab::{Disk, Tree};
use quod_xtask::project::Project;
use tempfile::TempDir;

use super::args::Args;
use super::quiet::{self, Subject};
use super::results::{Sample, Side, Unit};
use super::session::Bench;
use super::turns::Turns;

const LIST: &str = "trees/ls-200k-names";
const GET: &str = "trees/get-2000-deep";
const PUT: &str = "trees/put-20k-fat-names";
const DU: &str = "trees/du-100k-names";
const COPY: &str = "trees/cp-100k-link-pairs";
/// The same in only two directories, which then outgrow the cache.
const COPY_FLAT: &str = "trees/cp-100k-flat-link-pairs";
/// How many names a directory of [`COPY`] has.
const FAN_OUT: usize = 1000;

const SIDES: [Side; 2] = [Side::Quod, Side::Tenth];
const GUEST_MIB: u64 = 16;

/// Whether any of the tool's rows is to be measured.
pub fn is_wanted(args: &Args) -> bool {
    [LIST, GET, PUT].iter().any(|row| args.wants_here(row))
}

/// Each is timed as a whole process.
pub fn by_the_tool(project: &Project, args: &Args, turns: &mut Turns) -> Result<()> {
    for (row, count) in [(LIST, 200_000), (GET, 2000), (PUT, 20_000)] {
        if !args.wants_here(row) {
            continue;
        }
        let works = Work::pair(project, count)?;
        for work in &works {
            match row {
                LIST => work.fill(&["a"], None).and_then(|()| work.make_image())?,
                GET => work.make_deep_image()?,
                _ => work.fill(&["a"], None)?,
            }
        }
        turns.take(row, &SIDES, |turn| {
            let work = &works[usize::from(turn.side == Side::Tenth)];
            let words = match row {
                LIST => "ls image /a",
                GET => "get image /d out",
                _ => {
                    work.tool("create image --force --from empty --size 256M")?;
                    "put image tree/a /"
                }
            };
            let ((output, seconds), disturbed) = quiet::watch(Subject::Ourselves, || {
                let began = Instant::now();
                Ok((work.tool(words)?, began.elapsed().as_secs_f64()))
            })?;
            let listing = match row {
                LIST => output,
                GET => work.sh("find out; rm -r out")?,
                _ => work.tool("ls image /a")?,
            };
            let found = listing.lines().count();
            ensure!(found == work.count, "{row} gave {found} entries");
            let sample = Sample::new(row, Unit::Milliseconds, seconds * 1000.0);
            Ok(vec![sample.disturbed(disturbed)])
        })?;
    }
    Ok(())
}

/// In the copy, every first name comes before any second one, so all must be remembered at once.
pub fn in_a_guest(bench: &mut Bench) -> Result<()> {
    let sides = bench.args.sides(&SIDES);
    for (row, directories, fan_out) in [
        (DU, &["a"][..], None),
        (COPY, &["a", "b"], Some(FAN_OUT)),
        (COPY_FLAT, &["a", "b"], None),
    ] {
        if sides.is_empty() || !bench.args.wants(row) {
            continue;
        }
        let (rig, mut images) = (bench.rig()?, Vec::new());
        for work in Work::pair(&Project::find()?, 100_000)? {
            work.fill(directories, fan_out)?;
            work.make_image()?;
            images.push((rig.host.upload(work.path("image"))?, work.count));
        }
        bench.turns.take(row, &sides, |turn| {
            let (image, count) = &images[usize::from(turn.side == Side::Tenth)];
            let target = rig.host.blank(2 << 30)?;
            let work = match row {
                DU => "time du -s /from/a",
                _ => "mkfs ext4 xvdb; mount xvdb /to; time cp -a /from/. /to",
            };
            let config = (rig.quod.clone().memory(GUEST_MIB))
                .disk(Disk::blkback(image).read_only())
                .disk(Disk::blkback(&target))
                .commands(format!("mount xvda /from --ro; {work}"));
            let mut guest = rig.host.start(&config)?;
            // Line by line, since the whole can take longer than the lab waits for any one.
            let (seconds, disturbed) = rig.watch(|| {
                loop {
                    if let Some(time) = guest.wait_for("\n")?.trim().strip_prefix("time: ") {
                        return Ok(time.trim_end_matches(" s").parse::<f64>()?);
                    }
                }
            })?;
            guest.wait()?.success()?;
            if row != DU && turn.is_first {
                // It counts the names beyond each file's first.
                let facts = rig.host.sh(&format!("e2fsck -fnv {target}"))?;
                let links = facts
                    .lines()
                    .find_map(|it| it.trim().strip_suffix(" links"));
                let links = links.context("e2fsck gave no count of links")?;
                ensure!(links == count.to_string(), "the copy has {links} links");
            }
            rig.host.sh(&format!("rm {target}"))?;
            let sample = Sample::new(row, Unit::Milliseconds, seconds * 1000.0);
            Ok(vec![sample.disturbed(disturbed)])
        })?;
    }
    Ok(())
}

/// A folder in which work of one size is prepared.
struct Work {
    folder: TempDir,
    count: usize,
}

impl Work {
    /// The work of `count` entries, and of a tenth of that.
    fn pair(project: &Project, count: usize) -> Result<[Self; 2]> {
        let new = |count| {
            let folder = tempfile::tempdir_in(std::path::absolute(project.output())?)?;
            fs::create_dir(folder.path().join("empty"))?;
            anyhow::Ok(Self { folder, count })
        };
        Ok([new(count)?, new(count / 10)?])
    }

    fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Makes empty files in `tree`, each with a name in every one of `directories`. With `fan_out`,
    /// the names go into subdirectories of that many.
    fn fill(&self, directories: &[&str], fan_out: Option<usize>) -> Result<()> {
        for index in 0..self.count {
            let below = fan_out.map_or(String::new(), |names| (index / names).to_string());
            let place = |directory: &str| {
                let parent = self.path("tree").join(directory).join(&below);
                fs::create_dir_all(&parent)?;
                anyhow::Ok(parent.join(format!("a long name {index}.txt")))
            };
            let first = place(directories[0])?;
            File::create(&first)?;
            for other in &directories[1..] {
                fs::hard_link(&first, place(other)?)?;
            }
        }
        Ok(())
    }

    fn make_image(&self) -> Result<()> {
        self.tool("create image --from tree --fs ext4 --size 4G")
            .map(drop)
    }

    /// No path on this machine could reach so deep.
    fn make_deep_image(&self) -> Result<()> {
        fs::write(self.path("script"), "mkdir d\ncd d\n".repeat(self.count))?;
        let tools = Tree::tools()?;
        self.run(tools.tool("mke2fs")?, "-q -t ext4 image 64M")?;
        self.run(tools.tool("debugfs")?, "-w -f script image")
            .map(drop)
    }

    fn tool(&self, words: &str) -> Result<String> {
        self.run(
            Command::new(std::env::current_exe()?),
            &format!("disk {words}"),
        )
    }

    fn sh(&self, script: &str) -> Result<String> {
        let mut shell = Command::new("sh");
        let output = capture(shell.current_dir(&self.folder).args(["-ec", script]))?;
        Ok(String::from_utf8(output)?)
    }

    fn run(&self, mut command: Command, words: &str) -> Result<String> {
        let output = capture(command.current_dir(&self.folder).args(words.split(' ')))?;
        Ok(String::from_utf8(output)?)
    }
}
