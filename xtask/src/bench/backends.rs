//! Quod, Linux and dom0 itself, in turn on the same disk.

use anyhow::Result;

use super::load::{LOADS, Load, REGION_MIB, Script};
use super::results::Side;
use super::{Bench, fio};
use crate::lab::{Backend, Disk};
use crate::progress;

/// Each group of rows, with its backend, its address and the name that guests give it.
const GROUPS: [(&str, Backend, &str, &str); 3] = [
    ("blkback", Backend::Blkback, "xvda", "xvda"),
    ("qdisk", Backend::Qdisk, "xvdb", "xvdb"),
    ("pvscsi", Backend::Scsi, "0:0:0:0", "sda"),
];

pub fn measure(bench: &mut Bench) -> Result<()> {
    let loads = |group| {
        let wanted = |load: &Load| bench.args.wants(&load.row(group));
        LOADS.into_iter().filter(wanted).collect::<Vec<_>>()
    };
    let mut groups = GROUPS.map(|group| (group, loads(group.0))).to_vec();
    groups.retain(|(_, loads)| !loads.is_empty());
    if groups.is_empty() {
        return Ok(());
    }
    let file = bench.full_file(REGION_MIB)?;
    let loop_device = bench.host.sh(&format!("losetup -f --show {file}"))?;
    let disk = |backend, address| match backend {
        Backend::Blkback => Disk::blkback(&loop_device).vdev(address),
        _ => Disk::new(backend, &file).vdev(address),
    };

    // Linux is slow to boot, so its guests stay, and are paused while others are measured.
    let attached = |&((_, backend, address, device), _): &_| (disk(backend, address), device);
    let disks: Vec<_> = groups.iter().map(attached).collect();
    let mut peers = Vec::new();
    for (tuned, mut sides) in [
        (false, vec![Side::Linux]),
        (true, vec![Side::LinuxTuned, Side::LinuxUring]),
    ] {
        sides.retain(|side| bench.args.wants_side(*side));
        if let Some(side) = sides.first() {
            let boot = || fio::guest(&bench.host, tuned, &disks);
            let mut peer = progress::step(&format!("Booting {side}"), boot)?;
            peer.guest.xl("pause")?;
            peers.push((sides, peer));
        }
    }

    for ((group, backend, address, device), loads) in groups {
        let mut script = Script::default();
        for &load in &loads {
            script.timed(device, bench.seconds, &load.row(group), Side::Quod, load);
        }
        let quod = bench.quod.clone().disk(disk(backend, address));
        bench.rounds(group, |bench| {
            script.run(bench, &quod)?;
            let mut outputs = Vec::new();
            for (sides, peer) in &mut peers {
                peer.guest.xl("unpause")?;
                for &side in &*sides {
                    if backend == Backend::Blkback || side != Side::LinuxUring {
                        let device = format!("/dev/{device}");
                        let fio = fio::command(side, &device, &loads, bench.seconds);
                        outputs.push((side, peer.ask(&fio)?));
                    }
                }
                peer.guest.xl("pause")?;
            }
            if backend == Backend::Blkback && bench.args.wants_side(Side::Dom0) {
                let fio = fio::command(Side::Dom0, &loop_device, &loads, bench.seconds);
                outputs.push((Side::Dom0, bench.host.sh(&fio)?));
            }
            for (side, output) in outputs {
                for (load, rate) in loads.iter().zip(fio::rates(&output, &loads)?) {
                    let row = bench.results.row(&load.row(group), load.unit());
                    row.add(side, rate);
                }
            }
            Ok(())
        })?;
    }
    Ok(())
}
