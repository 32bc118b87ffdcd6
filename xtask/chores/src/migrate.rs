//! `cargo xtask migrate`: a guest under verified load moves live between two hosts of the lab,
//! which share its disk over NBD.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use quod_lab::{Config, Disk, Host, HostKind, HostOptions, PAIR_ADDRESSES, Shell};
use quod_xtask::build;
use quod_xtask::project::Project;
use serde_json::Value;

const SHARED: &str = "/dev/nbd0";

/// The arguments of `cargo xtask migrate`.
#[derive(clap::Args)]
pub struct Args {
    /// How often the guest moves, there and back in turn
    #[arg(long, default_value_t = 4)]
    moves: usize,
    /// How long each load lasts. A move must end within it
    #[arg(long, default_value_t = 30)]
    seconds: u32,
    /// Boot this ELF file instead of building one
    #[arg(long, value_name = "FILE")]
    kernel: Option<PathBuf>,
}

/// Fails if data is lost, or if a move did not happen under load.
pub fn main(args: Args) -> Result<ExitCode> {
    let project = Project::find()?;
    ensure!(project.is_quod(), "`migrate` runs in Quod's own checkout");
    let kernel = match &args.kernel {
        Some(kernel) => std::path::absolute(kernel)?,
        None => build::kernel(&project, &build::Args::default())?,
    };
    let logs = project.new_logs("migrate")?;
    let hosts = Host::boot_pair(&HostOptions::new(HostKind::Xen), &logs)?;
    migrate(&hosts, Config::new(kernel).memory(16), &args)
        .with_context(|| format!("the run failed; its logs are in {}", logs.display()))?;
    Ok(ExitCode::SUCCESS)
}

fn migrate(hosts: &[Host; 2], config: Config, args: &Args) -> Result<()> {
    let (file, server) = (hosts[0].blank(64 << 20)?, PAIR_ADDRESSES[0]);
    let _nbd = hosts[0].spawn(&format!(
        "exec qemu-nbd -f raw -x disk --bind {server} --shared 2 --persistent {file}"
    ));
    for host in hosts {
        host.sh(&format!(
            "modprobe nbd
             until nbd-client {server} {SHARED} -N disk; do ((++tries < 60)); sleep 1; done"
        ))?;
    }

    let config = config.disk(Disk::blkback(SHARED));
    let mut shell = Shell::of_quod(hosts[0].start(&config)?)?;
    shell.ask("qed create xvda 32M")?;
    for (done, block) in (0..args.moves).zip(["4k", "64k", "512", "256k"].iter().cycle()) {
        let (to, seconds) = ((done + 1) % 2, args.seconds);
        // So that each load allocates, and changes the tables that the other host has written.
        shell.ask("discard xvda.qed 0 32M")?;
        shell.begin(&format!(
            "bench xvda.qed rw=randwrite bs={block} iodepth=8 runtime={seconds} verify=1"
        ))?;
        let reports = |shell: &Shell| shell.guest.console().matches("\"verified\"").count();
        (shell.guest).migrate_to(&hosts[to], PAIR_ADDRESSES[to])?;
        ensure!(
            reports(&shell) == done,
            "the load ended before the move did; --seconds makes it longer"
        );
        let output = shell.finish()?;
        let report = output.lines().find_map(|line| line.parse::<Value>().ok());
        let verified = report.and_then(|report| report["verified"].as_u64());
        ensure!(
            verified > Some(0) && !output.contains("error:"),
            "the load failed:\n{output}"
        );
        let verified = verified.unwrap_or_default();
        println!("Moved to host {to}, with {verified} blocks of {block} verified");
    }

    let sum = shell.ask("sha256 xvda.qed")?;
    shell.guest.xl("shutdown")?;
    shell.guest.wait()?.success()?;
    // Status 3 is for leaks alone, which is what qemu-img calls free room.
    let stored = hosts[0].sh(&format!(
        "cp {file} {file}.qed; qemu-img check -q {file}.qed >&2 || [ $? = 3 ]
         qemu-img convert {file}.qed {file}.raw; sha256sum <{file}.raw"
    ))?;
    ensure!(
        stored
            .split(' ')
            .next()
            .is_some_and(|hex| sum.contains(hex)),
        "the guest saw {sum}, and the server has {stored}"
    );
    println!("{} moves, nothing lost", args.moves);
    Ok(())
}
