//! The copy that an appliance makes: its first work after boot, onto a sparse file in dom0.
//!
//! Unlike the other rows, it pays for mapping the guest's pages and for the file's new blocks.

use anyhow::Result;
use quod_lab::{Disk, Shell};

use super::{DISK_MIB, KINDS, Kind, LARGE_MIB, Work, Worker, judge, make_with_files};
use crate::bench::linux::Linux;
use crate::bench::results::{Sample, Side};
use crate::bench::session::{Bench, Rig};
use crate::bench::turns::Turn;

pub fn measure(bench: &mut Bench) -> Result<()> {
    for kind in &KINDS {
        let row = format!("first-copy/{}", kind.name);
        let sides = bench.args.sides(Work::Copy.sides(kind));
        if bench.args.wants(&row) && !sides.is_empty() {
            let rig = bench.rig()?;
            (bench.turns).take(&row, &sides, |turn| copy(&rig, kind, turn, &row))?;
        }
    }
    Ok(())
}

/// One turn, with a guest and a file of its own.
fn copy(rig: &Rig, kind: &Kind, turn: Turn, row: &str) -> Result<Vec<Sample>> {
    let file = rig.host.blank(DISK_MIB << 20)?;
    let device = rig.host.sh(&format!("losetup -f --show {file}"))?;
    make_with_files(rig, kind, &device, &format!("size={}", LARGE_MIB << 20))?;
    let disk = Disk::blkback(&device).vdev("xvda").parameter("no-discard");
    let copy = |shell: &mut Shell| {
        Worker {
            rig,
            shell,
            kind,
            turn,
        }
        .copy(row)
    };
    let sample = match turn.side {
        Side::Quod => copy(&mut rig.quod_with([disk])?)?,
        _ => Linux::boot(rig, true, &[(disk, "xvda")])?.turn(copy)?,
    };
    judge(rig, kind, Work::Copy, &device)?;
    rig.host.clean()?;
    Ok(vec![sample])
}
