//! Quod, Linux and dom0 itself, in turn on the same disk.

use anyhow::{Context, Result};
use quod_lab::{Backend, Disk, Shell};

use super::linux::Linux;
use super::load::{LOADS, Load, REGION_MIB};
use super::results::{Sample, Side};
use super::session::{Bench, Rig};
use super::turns::Turn;

/// A group of rows.
#[derive(Clone, Copy)]
struct Group {
    name: &'static str,
    backend: Backend,
    address: &'static str,
    /// The name that guests give the disk.
    device: &'static str,
    sides: &'static [Side],
}

const GUESTS: &[Side] = &[
    Side::Quod,
    Side::Baseline,
    Side::Linux,
    Side::LinuxTuned,
    Side::LinuxUring,
];
const GROUPS: [Group; 3] = [
    Group {
        name: "blkback",
        backend: Backend::Blkback,
        address: "xvda",
        device: "xvda",
        sides: &[
            Side::Quod,
            Side::Baseline,
            Side::Linux,
            Side::LinuxTuned,
            Side::LinuxUring,
            Side::Dom0,
        ],
    },
    Group {
        name: "qdisk",
        backend: Backend::Qdisk,
        address: "xvdb",
        device: "xvdb",
        sides: GUESTS,
    },
    Group {
        name: "pvscsi",
        backend: Backend::Scsi,
        address: "0:0:0:0",
        device: "sda",
        sides: GUESTS,
    },
];

/// One disk, and those of the guests on it that are wanted.
struct Contest<'a> {
    rig: Rig<'a>,
    file: String,
    loop_device: String,
    quod: Option<Shell>,
    baseline: Option<Shell>,
    linux: Option<Linux>,
    tuned: Option<Linux>,
}

pub fn measure(bench: &mut Bench) -> Result<()> {
    let args = bench.args;
    let loads = |group: &Group| LOADS.map(|load| (load, load.row(group.name)));
    let mut groups = GROUPS.to_vec();
    groups.retain(|group| loads(group).iter().any(|(_, row)| args.wants(row)));
    let sides = Vec::from_iter(groups.iter().flat_map(|group| args.sides(group.sides)));
    if sides.is_empty() {
        return Ok(());
    }
    let mut contest = Contest::start(bench.rig()?, &groups, &sides)?;
    for group in groups {
        for (load, row) in loads(&group).iter().filter(|(_, row)| args.wants(row)) {
            let (runs, sides) = (args.runs_at(load.depth), args.sides(group.sides));
            bench.turns.take_runs(runs, row, &sides, |turn| {
                Ok(vec![contest.turn(turn, group.device, *load, row)?])
            })?;
        }
    }
    Ok(())
}

impl<'a> Contest<'a> {
    fn start(rig: Rig<'a>, groups: &[Group], sides: &[Side]) -> Result<Self> {
        let file = rig.data.disk(REGION_MIB)?;
        let loop_device = rig.host.sh(&format!("losetup -f --show {file}"))?;
        let disks = Vec::from_iter(groups.iter().map(|group| {
            let path = match group.backend {
                Backend::Blkback => &loop_device,
                _ => &file,
            };
            let disk = Disk::new(group.backend, path).vdev(group.address);
            (disk, group.device)
        }));
        let has = |side| sides.contains(&side);
        let linux = has(Side::Linux).then(|| Linux::boot(&rig, false, &disks));
        let tuned = has(Side::LinuxTuned) || has(Side::LinuxUring);
        let tuned = tuned.then(|| Linux::boot(&rig, true, &disks));
        let start = |guest| rig.start(guest, disks.iter().map(|disk| disk.0.clone()));
        let quod = has(Side::Quod).then(|| start(&rig.quod));
        let baseline = rig.baseline.as_ref().map(start);
        Ok(Self {
            linux: linux.transpose()?,
            tuned: tuned.transpose()?,
            quod: quod.transpose()?,
            baseline: baseline.transpose()?,
            rig,
            file,
            loop_device,
        })
    }

    fn turn(&mut self, turn: Turn, device: &str, load: Load, row: &str) -> Result<Sample> {
        let checks_writes = turn.is_first && load.writes();
        if checks_writes {
            self.rig.data.fill(&self.file, REGION_MIB)?;
        }
        let sample = match turn.side {
            Side::Quod | Side::Baseline => {
                let guest = match turn.side {
                    Side::Quod => &mut self.quod,
                    _ => &mut self.baseline,
                };
                let quod = guest.as_mut().context("Quod is not running")?;
                let sample = load.timed(&self.rig, quod, device, row)?;
                if turn.is_first {
                    self.rig.data.ensure_read(quod, device, &self.file)?;
                }
                sample
            }
            side => self.fio(side, device, load, row)?,
        };
        if checks_writes {
            let blocks = load.least_blocks(self.rig.args, &sample);
            self.rig.data.ensure_written(&self.file, blocks)?;
        }
        Ok(sample)
    }

    fn fio(&mut self, side: Side, device: &str, load: Load, row: &str) -> Result<Sample> {
        let rig = &self.rig;
        let (output, disturbed) = if side == Side::Dom0 {
            rig.watch(|| rig.host.sh(&load.fio(rig.args, side, &self.loop_device)))?
        } else {
            let guest = match side {
                Side::Linux => &mut self.linux,
                _ => &mut self.tuned,
            };
            let fio = load.fio(rig.args, side, &format!("/dev/{device}"));
            let guest = guest.as_mut().context("Linux is not running")?;
            guest.turn(|shell| rig.watch(|| shell.ask(&fio)))?
        };
        Ok(load.sample_of_fio(row, &output)?.disturbed(disturbed))
    }
}
