//! One tuned Linux guest on the same image, served by Quod and by QEMU.

use anyhow::{Context, Result, ensure};
use quod_lab::{Disk, Shell};

use super::linux::Linux;
use super::load::{LOADS, REGION_MIB};
use super::results::{Sample, Side, Unit};
use super::session::{Bench, Rig};

/// Each group of rows, with its sides and the guest's disk for each.
const GROUPS: [(&str, [(Side, &str); 2]); 2] = [
    ("serve", [(Side::Quod, "xvda"), (Side::Qdisk, "xvdb")]),
    ("serve-file", [(Side::Quod, "xvdc"), (Side::OnDisk, "xvda")]),
];
const MEMORY_ROW: &str = "serve/memory";
/// The number of qdisk's device in xenstore.
const XVDB: u32 = 51728;

pub fn measure(bench: &mut Bench) -> Result<()> {
    let args = bench.args;
    let rows =
        (GROUPS.iter()).flat_map(|(group, sides)| LOADS.map(|it| (it.row(group), it, sides)));
    let rows = Vec::from_iter(rows.filter(|(row, ..)| args.wants(row)));
    if rows.is_empty() && !args.wants(MEMORY_ROW) || args.without_quod {
        return Ok(());
    }
    let rig = bench.rig()?;
    let (raw, dir) = (rig.data.disk(REGION_MIB)?, rig.host.new_path());
    // Debian's QEMU for Xen has no QED, so it gets the same data as qcow2.
    rig.host.sh(&format!(
        "mkdir -p {dir}/files; cd {dir}
         qemu-img convert -f raw -O qed {raw} xvda
         qemu-img convert -f raw -O qcow2 {raw} xvdb
         cp xvda files/a.qed; mke2fs -q -t ext4 -b 4096 -d files ext4 {}M; rm -r files",
        REGION_MIB + 32
    ))?;
    let disks = ["xvda", "ext4"].map(|file| Disk::blkback(&format!("{dir}/{file}")));
    let mut store = rig.start(&rig.quod.clone().memory(32), disks)?;
    store.ask("mount xvdb /sr; serve")?;
    let served = |target| Disk::served(store.guest.name(), target);
    let disks = [
        (served("xvda.qed"), "xvda"),
        (
            Disk::qdisk(&format!("{dir}/xvdb")).parameter("format=qcow2"),
            "xvdb",
        ),
        (served("/sr/a.qed"), "xvdc"),
    ];
    let mut linux = Linux::boot(
        &rig,
        true,
        &disks.map(|(disk, name)| (disk.vdev(name), name)),
    )?;
    let same = "cmp -n 2M /dev/xvda /dev/xvdb && cmp -n 2M /dev/xvda /dev/xvdc";
    let domid = linux.turn(|shell| shell.ask(same).map(|_| shell.guest.domid()))?;
    let qemu = find_qemu(&rig, domid, &format!("{dir}/xvdb"))?;

    // How many blocks of each disk the loads must have written.
    let mut written = std::collections::BTreeMap::new();
    for (row, load, sides) in rows {
        let runs = args.runs_at(load.depth);
        bench
            .turns
            .take_runs(runs, &row, &sides.map(|it| it.0), |turn| {
                let (_, device) = sides[usize::from(turn.side != Side::Quod)];
                let fio = load.fio(rig.args, Side::LinuxTuned, &format!("/dev/{device}"));
                let (output, disturbed) = linux.turn(|shell| rig.watch(|| shell.ask(&fio)))?;
                let sample = load.sample_of_fio(&row, &output)?.disturbed(disturbed);
                if load.kib > 4 && turn.side != Side::Qdisk {
                    // The store unmaps a thousand idle pages, which the next turn must not pay for.
                    rig.host.sh("sleep 2.2")?;
                }
                if load.writes() {
                    let blocks = written.entry(device).or_default();
                    *blocks = load.least_blocks(rig.args, &sample).max(*blocks);
                }
                Ok(vec![sample])
            })?;
    }
    if args.wants(MEMORY_ROW) {
        let sides = [Side::Quod, Side::Qdisk];
        bench.turns.take(MEMORY_ROW, &sides, |turn| {
            let kib = match turn.side {
                Side::Quod => quod_kib(&mut store)?,
                _ => resident_kib(&rig, qemu)?,
            };
            Ok(vec![Sample::new(MEMORY_ROW, Unit::Kibibytes, kib)])
        })?;
    }

    linux.turn(|shell| shell.ask("sync /dev/xvd[abc]"))?;
    for (device, blocks) in written {
        let extract = "debugfs -R 'dump /a.qed xvdc' ext4";
        let extract = if device == "xvdc" { extract } else { "" };
        (rig.host).sh(&format!(
            "cd {dir}\n{extract}\nqemu-img convert -U -O raw {device} flat"
        ))?;
        rig.data.ensure_written(&format!("{dir}/flat"), blocks)?;
    }
    Ok(())
}

/// All of the domain's memory that is not free, the kernel's own included.
fn quod_kib(store: &mut Shell) -> Result<f64> {
    let counters = store.ask("counters")?;
    let free = counters
        .lines()
        .find_map(|line| line.strip_prefix("memory-free: "));
    let free: f64 = free.context("no free memory among the counters")?.parse()?;
    Ok(f64::from(32 << 10) - free / 1024.0)
}

/// The process in dom0 that serves `image` as qcow2 to the guest `domid`.
fn find_qemu(rig: &Rig, domid: u32, image: &str) -> Result<u32> {
    let read = |key: String| rig.host.sh(&format!("xenstore-read /local/domain/{key}"));
    let params = read(format!("0/backend/qdisk/{domid}/{XVDB}/params"))?;
    ensure!(params == format!("qcow2:{image}"), "qdisk serves {params}");
    let pid = read(format!("{domid}/image/device-model-pid"))?.parse()?;
    let open = rig.host.sh(&format!("readlink /proc/{pid}/fd/*"))?;
    let has_image = open.lines().any(|file| file == image);
    ensure!(has_image, "the guest's QEMU does not have {image} open");
    Ok(pid)
}

fn resident_kib(rig: &Rig, pid: u32) -> Result<f64> {
    let find = format!("awk '/^VmRSS/ {{ print $2 }}' /proc/{pid}/status");
    Ok(rig.host.sh(&find)?.parse()?)
}
