//! Work on files, by Quod and by Linux, in turn on the same disk.
//!
//! Quod runs `fsbench`, and Linux runs a program that takes the same words. Each turn that writes
//! starts on a new filesystem, and each step on a new mount, so that nothing is read from a cache.

pub mod first_copy;

use anyhow::{Context, Result};
use quod_lab::{Disk, Shell};

use super::data::{PROGRAM, figure, report};
use super::linux::Linux;
use super::results::{Sample, Side, Unit};
use super::session::{Bench, Rig};
use super::turns::Turn;

/// The least that makes a FAT32 with clusters of 4 KiB.
const DISK_MIB: u64 = 264;
const SMALL_BYTES: u64 = 200;
const LARGE_MIB: u64 = 32;
const SYNCS: u64 = 200;

struct Kind {
    name: &'static str,
    mkfs: &'static str,
    fsck: &'static str,
    /// For Linux's `mount`. Quod does not record reads either.
    options: &'static str,
}

const KINDS: [Kind; 2] = [
    Kind {
        name: "ext4",
        // With its inode tables made, Linux has nothing to do in the background.
        mkfs: "mke2fs -qF -t ext4 -b 4096 -E nodiscard,lazy_itable_init=0,lazy_journal_init=1",
        fsck: "e2fsck -fn",
        options: "-t ext4 -o noatime",
    },
    Kind {
        name: "fat",
        mkfs: "mkfs.fat -F 32 -s 8",
        fsck: "fsck.fat -n",
        options: "-t vfat -o noatime",
    },
];

/// Quod only reads this one, so dom0 makes its files.
const XFS: Kind = Kind {
    name: "xfs",
    // The disk is a little smaller than mkfs.xfs otherwise allows.
    mkfs: "mkfs.xfs -qfK --unsupported",
    fsck: "xfs_repair -n",
    options: "-t xfs -o ro",
};

#[derive(Clone, Copy)]
enum Work {
    /// Copies a large file, and syncs.
    Copy,
    /// Creates small files and syncs, reads them, and removes them and syncs.
    Small { files: u64, directories: u64 },
    /// Appends a little to a file and syncs it, again and again.
    Sync,
    /// Reads small files that dom0 has made.
    ReadSmall { files: u64, directories: u64 },
    /// Reads a large file that dom0 has made.
    ReadLarge,
}

const WORKS: [Work; 5] = [
    Work::Copy,
    Work::Small {
        files: 1000,
        directories: 1,
    },
    Work::Small {
        files: 10_000,
        directories: 1,
    },
    Work::Small {
        files: 10_000,
        directories: 100,
    },
    Work::Sync,
];
const READS: [Work; 3] = [
    Work::ReadSmall {
        files: 10_000,
        directories: 1,
    },
    Work::ReadSmall {
        files: 10_000,
        directories: 100,
    },
    Work::ReadLarge,
];
const SMALL_STEPS: [&str; 3] = ["create", "read", "remove"];

impl Work {
    fn rows(self, kind: &Kind) -> Vec<String> {
        let kind = kind.name;
        let small = |set: String| {
            SMALL_STEPS
                .map(|step| format!("{kind}/{step}-{set}"))
                .into()
        };
        match self {
            Self::Copy => vec![format!("copy/{kind}")],
            Self::Sync => vec![format!("{kind}/write-and-sync")],
            Self::ReadLarge => vec![format!("{kind}/read-large")],
            Self::ReadSmall { files, directories } => {
                vec![format!("{kind}/read-{}", set_name(files, directories))]
            }
            Self::Small { files, directories } => small(set_name(files, directories)),
        }
    }

    /// The words that describe its files to `fsbench`, if they must be there before it starts.
    fn given_files(self) -> Option<String> {
        match self {
            Self::ReadLarge => Some(format!("size={}", LARGE_MIB << 20)),
            Self::ReadSmall { files, directories } => Some(small_files(files, directories)),
            _ => None,
        }
    }

    fn sides(self, kind: &Kind) -> &'static [Side] {
        match self {
            // To Linux a FAT directory is a list: this would take it most of an hour on the Intel host.
            Self::Small {
                files: 10_000,
                directories: 1,
            } if kind.name == "fat" => &[Side::Quod],
            // Linux's FAT takes every write that lengthens a file through the page cache.
            Self::Copy if kind.name != "fat" => &[Side::Quod, Side::LinuxTuned, Side::LinuxDirect],
            _ => &[Side::Quod, Side::LinuxTuned],
        }
    }
}

fn set_name(files: u64, directories: u64) -> String {
    match directories {
        1 => format!("{}k-files", files / 1000),
        _ => format!("{}k-in-{directories}-dirs", files / 1000),
    }
}

fn small_files(files: u64, directories: u64) -> String {
    format!("files={files} dirs={directories} size={SMALL_BYTES}")
}

pub fn measure(bench: &mut Bench) -> Result<()> {
    let args = bench.args;
    let mut jobs = Vec::from_iter(KINDS.iter().flat_map(|kind| WORKS.map(|work| (kind, work))));
    jobs.extend(READS.map(|work| (&XFS, work)));
    jobs.retain(|(kind, work)| work.rows(kind).iter().any(|row| args.wants(row)));
    let sides = Vec::from_iter(
        jobs.iter()
            .flat_map(|(kind, work)| args.sides(work.sides(kind))),
    );
    if sides.is_empty() {
        return Ok(());
    }
    let rig = bench.rig()?;
    let file = rig.data.disk(DISK_MIB)?;
    let device = rig.host.sh(&format!("losetup -f --show {file}"))?;
    // Linux does not discard unless it is told to, and a hole in dom0's memory is slow to refill.
    let disk = Disk::blkback(&device).vdev("xvda").parameter("no-discard");
    let has_linux = sides.iter().any(|side| *side != Side::Quod);
    let linux = has_linux.then(|| Linux::boot(&rig, true, &[(disk.clone(), "xvda")]));
    let quod = sides.contains(&Side::Quod).then(|| rig.quod_with([disk]));
    let (mut linux, mut quod) = (linux.transpose()?, quod.transpose()?);

    for (kind, work) in jobs {
        let (rows, given) = (work.rows(kind), work.given_files());
        if let Some(files) = &given {
            make_with_files(&rig, kind, &device, files)?;
        }
        bench
            .turns
            .take(&rows[0], &args.sides(work.sides(kind)), |turn| {
                if given.is_none() {
                    in_dom0(&rig, kind.mkfs, &device)?;
                }
                let run = |shell: &mut Shell| {
                    Worker {
                        rig: &rig,
                        shell,
                        kind,
                        turn,
                    }
                    .run(work, &rows)
                };
                let samples = match turn.side {
                    Side::Quod => run(quod.as_mut().context("Quod is not running")?)?,
                    _ => linux.as_mut().context("Linux is not running")?.turn(run)?,
                };
                if turn.is_first {
                    judge(&rig, kind, work, &device)?;
                }
                Ok(samples)
            })?;
    }
    Ok(())
}

/// One guest, in its turn.
struct Worker<'a> {
    rig: &'a Rig<'a>,
    shell: &'a mut Shell,
    kind: &'a Kind,
    turn: Turn,
}

impl Worker<'_> {
    fn run(&mut self, work: Work, rows: &[String]) -> Result<Vec<Sample>> {
        match work {
            Work::Copy => {
                self.step(&format!("A work=create size={}", LARGE_MIB << 20))?;
                Ok(vec![self.copy(&rows[0])?])
            }
            Work::Sync => {
                let words = format!("B work=append files={SYNCS} size={SMALL_BYTES}");
                Ok(vec![self.sample(&rows[0], Unit::Syncs, SYNCS, &words)?])
            }
            Work::ReadLarge => {
                let size = LARGE_MIB << 20;
                if self.turn.is_first {
                    self.step(&format!("A work=read size={size}"))?;
                }
                let words = format!("A work=skim size={size}");
                Ok(vec![self.sample(
                    &rows[0],
                    Unit::Mebibytes,
                    LARGE_MIB,
                    &words,
                )?])
            }
            Work::ReadSmall { files, directories } => {
                let words = format!("A work=read {}", small_files(files, directories));
                Ok(vec![self.sample(&rows[0], Unit::Files, files, &words)?])
            }
            Work::Small { files, directories } => {
                let set = small_files(files, directories);
                let steps = SMALL_STEPS.iter().zip(rows);
                let samples = steps.map(|(step, row)| {
                    self.sample(row, Unit::Files, files, &format!("A work={step} {set}"))
                });
                samples.collect()
            }
        }
    }

    fn copy(&mut self, row: &str) -> Result<Sample> {
        let copy = match self.turn.side {
            Side::LinuxDirect => "copy-direct",
            _ => "copy",
        };
        let words = format!("A work={copy} size={} to=/tmp/d/B", LARGE_MIB << 20);
        self.sample(row, Unit::Mebibytes, LARGE_MIB, &words)
    }

    fn sample(&mut self, row: &str, unit: Unit, amount: u64, words: &str) -> Result<Sample> {
        let (seconds, disturbed) = self.step(words)?;
        Ok(Sample::new(row, unit, amount as f64 / seconds).disturbed(disturbed))
    }

    /// Runs `words` between a mount and an unmount. Returns its time, and if it was disturbed.
    fn step(&mut self, words: &str) -> Result<(f64, bool)> {
        let (mount, program) = match self.turn.side {
            Side::Quod => ("mount xvda /tmp/d".to_owned(), "fsbench"),
            _ => (mount(self.kind, "", "/dev/xvda"), PROGRAM),
        };
        self.shell.ask(&mount)?;
        // dom0 is busy for a moment with the echo of the command.
        let command = format!("sleep 0.1; {program} /tmp/d/{words}");
        let (output, disturbed) = self.rig.watch(|| self.shell.ask(&command))?;
        self.shell.ask("umount /tmp/d")?;
        Ok((figure(&report(&output)?, "nanoseconds")? / 1e9, disturbed))
    }
}

fn mount(kind: &Kind, more_options: &str, device: &str) -> String {
    let options = kind.options;
    format!("mkdir -p /tmp/d; mount {options}{more_options} {device} /tmp/d")
}

/// Has dom0 make a filesystem, and in it the files that the words `files` describe.
fn make_with_files(rig: &Rig, kind: &Kind, device: &str, files: &str) -> Result<()> {
    in_dom0(rig, kind.mkfs, device)?;
    let mount = mount(kind, ",rw", device);
    let fill = format!("{mount}; {PROGRAM} /tmp/d/A work=create {files}; umount /tmp/d");
    rig.host.sh(&fill).map(drop)
}

/// Runs `tool` on `device`. The guests' requests go past dom0's cache of it, so that is emptied.
fn in_dom0(rig: &Rig, tool: &str, device: &str) -> Result<()> {
    let forget = format!("blockdev --flushbufs {device}");
    rig.host
        .sh(&format!("{forget}; {tool} {device}; {forget}"))
        .map(drop)
}

/// Has dom0 check the filesystem, and read the file that `work` has left in it.
fn judge(rig: &Rig, kind: &Kind, work: Work, device: &str) -> Result<()> {
    in_dom0(rig, kind.fsck, device)?;
    let size = match work {
        Work::Copy => LARGE_MIB << 20,
        Work::Sync => SYNCS * SMALL_BYTES,
        // Reading them checks them, and their directory can be removed only if they all were.
        Work::Small { .. } | Work::ReadSmall { .. } | Work::ReadLarge => return Ok(()),
    };
    let (mount, read) = (mount(kind, ",ro", device), format!("work=read size={size}"));
    let check = format!("{mount}; trap 'umount /tmp/d' EXIT; {PROGRAM} /tmp/d/B {read}");
    rig.host.sh(&check).map(drop)
}
