//! What a logical volume costs, against Quod's own rate on the disk that holds it.

use anyhow::Result;
use quod_lab::Disk;

use super::load::{LARGE_READ, RANDOM_READ, REGION_MIB};
use super::results::Side;
use super::session::Bench;

/// Reads of a linear volume that lvm2 made.
pub fn linear(bench: &mut Bench) -> Result<()> {
    let (args, sides) = (bench.args, bench.args.sides(&[Side::Quod, Side::Raw]));
    let mut loads = vec![RANDOM_READ, LARGE_READ];
    loads.retain(|load| args.wants(&load.row("lvm")));
    if loads.is_empty() || sides.is_empty() {
        return Ok(());
    }
    let rig = bench.rig()?;
    let (content, disk) = (rig.data.disk(REGION_MIB)?, rig.data.disk(REGION_MIB + 1)?);
    rig.host.sh_with_lvm(&format!(
        "loop=$(losetup -f --show {disk})
        vgcreate -q -s 1m bench $loop; lvcreate -qy -L {REGION_MIB}m -n data bench
        dd if={content} of=/dev/bench/data bs=1M status=none
        vgchange -q -an bench; losetup -d $loop"
    ))?;
    let mut quod = rig.quod_with([Disk::blkback(&disk)])?;
    rig.data.ensure_read(&mut quod, "bench-data", &content)?;
    for load in loads {
        let row = load.row("lvm");
        bench.turns.take(&row, &sides, |turn| {
            let device = match turn.side {
                Side::Raw => "xvda",
                _ => "bench-data",
            };
            Ok(vec![load.timed(&rig, &mut quod, device, &row)?])
        })?;
    }
    drop(quod);
    bench.clean()
}
