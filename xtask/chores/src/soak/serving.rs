//! `quod soak --serving`: one storage domain, whose memory must stay flat while guests come and go.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use quod_lab::{Config, Disk, Host, Shell};

use super::gauges::History;

const LOAD: &str = "bench xvda rw=randwrite iodepth=32 size=8M verify=1";
/// They differ from round to round, and so do the buffers that the store needs.
const BLOCK_SIZES: [&str; 3] = ["64k", "4k", "12k"];
/// The sleep lets the store's disks end their idle workers.
const READ_GAUGES: &str = "sync; sleep 31; counters; inspect xvda";

/// Runs rounds for `length`. One guest stays all the time, and each round has two more.
pub fn soak(host: Host, config: Config, length: Duration) -> Result<()> {
    let (folder, disk) = (host.new_path(), host.new_path());
    host.sh(&format!(
        "mkdir {folder}; seq 2000000 >{disk}; truncate -s 16M {disk}
         qemu-img convert -c -O qcow2 {disk} {folder}/base.qcow2; rm {disk}
         mke2fs -q -t ext4 -b 4096 -d {folder} {disk} 128M"
    ))?;
    let store = config.clone().memory(32).disk(Disk::blkback(&disk));
    let mut store = Shell::of_quod(host.start(&store)?)?;
    store.ask("mount xvda /sr; serve")?;
    let start = |store: &mut Shell, name: &str| {
        store.ask(&format!("qed create {name} --backing /sr/base.qcow2"))?;
        let disk = Disk::served(store.guest.name(), name);
        Shell::of_quod(host.start(&config.clone().memory(16).disk(disk))?)
    };

    let mut staying = start(&mut store, "/sr/staying.qed")?;
    let (began, mut history) = (Instant::now(), History::default());
    while history.rounds() == 0 || began.elapsed() < length {
        let round = history.rounds();
        let load = format!("{LOAD} bs={}", BLOCK_SIZES[round % BLOCK_SIZES.len()]);
        let names = ["leaving", "dying"].map(|name| format!("/sr/{name}-{round}.qed"));
        let mut leaving = start(&mut store, &names[0])?;
        let mut dying = start(&mut store, &names[1])?;
        dying.begin(&format!("{load} runtime=1000"))?;
        for guest in [&mut staying, &mut leaving] {
            let report = guest.ask(&format!("{load} runtime=1; flush xvda"))?;
            ensure!(report.contains("\"verified\""), "no load ran:\n{report}");
        }
        dying.guest.destroy()?;
        leaving.guest.xl("shutdown")?;
        leaving.guest.wait()?.success()?;
        wait_until_one_is_served(&mut store)?;
        store.ask(&format!("rm {}", names.join(" ")))?;

        let readings = history.add(&store.ask(READ_GAUGES)?)?;
        let (seconds, round) = (began.elapsed().as_secs(), history.rounds());
        println!("{seconds:5} s serving: round {round}, {readings}");
    }

    for mut guest in [staying.guest, store.guest] {
        guest.xl("shutdown")?;
        guest.wait()?.success()?;
    }
    host.sh(&format!(
        "e2fsck -fn {disk}; cd {folder}; debugfs -R 'dump /staying.qed staying.qed' {disk}
         qemu-img check --image-opts driver=qed,file.filename=staying.qed,backing= || [ $? = 3 ]"
    ))?;
    history.ensure_flat()?;
    println!("{} guests came and went", 2 * history.rounds());
    Ok(())
}

fn wait_until_one_is_served(store: &mut Shell) -> Result<()> {
    let began = Instant::now();
    loop {
        let listing = store.ask("sleep 0.5; lsblk")?;
        if !listing.contains("leaving") && !listing.contains("dying") {
            return Ok(());
        }
        let is_in_time = began.elapsed() < Duration::from_secs(60);
        ensure!(
            is_in_time,
            "the store keeps a disk of a guest that has gone:\n{listing}"
        );
    }
}
