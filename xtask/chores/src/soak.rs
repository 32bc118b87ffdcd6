//! `quod soak`: verified random I/O over every backend at once, while the host makes trouble.
//!
//! A restored or migrated guest starts its disks afresh, which would hide a leak. So the guest
//! stays in one domain for the first half of the time, and is moved only in the second.

mod files;
mod gauges;
mod serving;

use std::process::ExitCode;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use quod_lab::{Config, Disk, Host, HostKind, HostOptions, Shell, Tree};
use quod_xtask::project::Project;
use quod_xtask::{build, disk};
use serde_json::Value;
use tempfile::NamedTempFile;

use self::files::VOLUMES;
use self::gauges::History;

/// The arguments of `quod soak`.
#[derive(clap::Args)]
pub struct Args {
    /// How long to go on; the round that is under way is finished
    #[arg(long, default_value_t = 30)]
    minutes: u32,
    /// Soak a storage domain instead, while its guests come and go
    #[arg(long)]
    serving: bool,
    /// An option for the kernel's command line
    #[arg(long = "option", short, value_name = "KEY=VALUE")]
    options: Vec<String>,
}

/// QED on blkback, a raw disk on qdisk, and QED on pvSCSI.
const STEADY: [&str; 3] = ["xvda.qed", "xvdb", "sda.qed"];
/// The disk on dm-flakey. The first MiB of its image is written once and must never change.
const FLAKEY: &str = "xvdc";
const PLUGGED: &str = "xvdd";
/// The guest's counters, and those of each disk that is there between rounds. The sleep lets
/// the disks end their idle workers.
const READ_GAUGES: &str = "sleep 31; counters; inspect xvda; inspect xvdb; inspect xvdc; \
                           inspect xvde; inspect xvdf; inspect sda";
const DISK_BYTES: u64 = 40 << 20;
const IMAGE_SIZE: &str = "32M";
/// Long enough for a trouble to strike in the middle of it.
const LOAD_SECONDS: u32 = 8;
const BLOCK_SIZES: [&str; 5] = ["4k", "64k", "512", "12k", "256k"];
/// The most workers that a disk can have.
const WORKERS: u32 = 256;
/// Work on files takes more heap, in steps of up to 100 KiB, for about its first 55 passes.
const PASSES_TO_FILL_CACHES: u64 = 60;

struct Soak {
    host: Host,
    shell: Shell,
    /// The loop device under dm-flakey.
    flakey_loop: String,
    keepsake: String,
    /// Whether the failing disk has refused writes that its image had accepted. That depends on
    /// what the fault strikes, and the guest must own up to it when it ends.
    has_lost_writes: bool,
    /// Which of [`BLOCK_SIZES`] the next load takes.
    next_size: usize,
    /// How often the work on files has been done.
    passes: u32,
    requests: u64,
    verified: u64,
}

/// Runs rounds until the time is up. Fails if data is lost or a resource creeps.
pub fn main(args: Args) -> Result<ExitCode> {
    let project = Project::find()?;
    ensure!(project.is_quod(), "`soak` runs in Quod's own checkout");
    let kernel = build::kernel(&project, &build::Args::default())?;
    let logs = project.new_logs("soak")?;
    let host = Host::boot(&HostOptions::new(HostKind::Xen), &logs)?;
    let config = Config::new(kernel).options(&args.options.join(" "));
    let soak = if args.serving { serving::soak } else { soak };
    soak(host, config, Duration::from_secs(60) * args.minutes)
        .with_context(|| format!("the soak failed; its logs are in {}", logs.display()))?;
    Ok(ExitCode::SUCCESS)
}

fn soak(host: Host, config: Config, length: Duration) -> Result<()> {
    let blank = || host.blank(DISK_BYTES);
    let images = [blank()?, blank()?, blank()?];
    let volumes = [blank()?, blank()?];
    let flakey_loop = host.sh(&format!("losetup -f --show {}", images[2]))?;
    let table = format!("0 {} linear {flakey_loop} 0", DISK_BYTES / 512);
    host.sh(&format!("dmsetup create flakey --table '{table}'"))?;
    let config = config
        .disk(Disk::blkback(&images[0]))
        .disk(Disk::qdisk(&blank()?))
        .disk(Disk::blkback("/dev/mapper/flakey"))
        .disk(Disk::scsi(&images[1]))
        .disk(Disk::blkback(&volumes[0]).vdev(VOLUMES[0].device))
        .disk(Disk::qdisk(&volumes[1]).vdev(VOLUMES[1].device));

    let mut shell = Shell::of_quod(host.start(&config)?)?;
    for device in ["xvda", "sda", FLAKEY] {
        shell.ask(&format!("qed create {device} {IMAGE_SIZE}"))?;
    }
    for volume in VOLUMES {
        let (kind, device) = (volume.kind, volume.device);
        shell.ask(&format!(
            "qed create {device} {IMAGE_SIZE}; mkfs {kind} {device}.qed; mount {device} /{kind}"
        ))?;
    }
    shell.ask(&format!("fill {FLAKEY}.qed 0 1M 0x5a; flush {FLAKEY}.qed"))?;
    let mut soak = Soak {
        keepsake: shell.ask(&format!("sha256 {FLAKEY}.qed 0 1M"))?,
        has_lost_writes: false,
        host: host.clone(),
        shell,
        flakey_loop,
        next_size: 0,
        passes: 0,
        requests: 0,
        verified: 0,
    };

    soak.warm_up(length)?;
    let staying = soak.stage("in one domain", length / 2, Soak::staying_round)?;
    soak.reread_files()?;
    let moving = soak.stage("with moves", length / 2, Soak::moving_round)?;
    soak.shell.guest.xl("shutdown")?;
    let outcome = soak.shell.guest.wait()?;
    match soak.has_lost_writes {
        true => drop(outcome.failure(FLAKEY)?),
        false => drop(outcome.success()?),
    }
    for image in &images {
        judge(&host, image)?;
    }
    for (volume, image) in VOLUMES.iter().zip(&volumes) {
        volume.judge(judge(&host, image)?.path())?;
    }
    staying.ensure_flat().context("in one domain")?;
    moving.ensure_flat().context("with moves")?;
    let rounds = staying.rounds() + moving.rounds();
    let (requests, verified, passes) = (soak.requests, soak.verified, soak.passes);
    println!(
        "{rounds} rounds, {requests} requests, {verified} blocks verified, \
         {passes} passes over files, nothing lost"
    );
    Ok(())
}

impl Soak {
    /// Takes what grows to a limit up to that limit, so that any later growth is a leak.
    fn warm_up(&mut self, length: Duration) -> Result<()> {
        // An image's tables of requests and workers stay as large as its busiest moment needed.
        // Reads of the holes near its end fill them, and share no page with the backend.
        let load = format!("rw=read bs=512 iodepth={WORKERS} offset=30M size=1M once=1");
        for device in ["xvda", "sda", VOLUMES[0].device, VOLUMES[1].device] {
            self.shell.ask(&format!("bench {device}.qed {load}"))?;
        }
        // A disk's tables of pages and grants grow with its largest load, and the failing disk
        // would not meet that until late.
        self.next_size = BLOCK_SIZES.len() - 1;
        self.under_load(&[&format!("{FLAKEY}.qed")], |_| Ok(()))?;
        // A short soak could not show a leak anyway.
        let passes = PASSES_TO_FILL_CACHES.min(length.as_secs() / 30);
        println!("Warming up, with {passes} passes over the files");
        (0..passes).try_for_each(|_| self.work_on_files(|_| Ok(())))
    }

    /// Runs rounds for `length`, and reads the gauges after each.
    fn stage(
        &mut self,
        name: &str,
        length: Duration,
        round: fn(&mut Self) -> Result<()>,
    ) -> Result<History> {
        let (began, mut history) = (Instant::now(), History::default());
        while history.rounds() == 0 || began.elapsed() < length {
            // So that the loads allocate in every round, and reuse clusters.
            for image in ["xvda.qed", "sda.qed"] {
                self.shell.ask(&format!("discard {image} 0 {IMAGE_SIZE}"))?;
            }
            round(self)?;
            let readings = history.add(&self.shell.ask(READ_GAUGES)?)?;
            let (seconds, round) = (began.elapsed().as_secs(), history.rounds());
            println!("{seconds:5} s {name}: round {round}, {readings}");
        }
        Ok(history)
    }

    /// Every trouble that leaves the guest where it is. All these rounds do the same.
    fn staying_round(&mut self) -> Result<()> {
        self.next_size = 0;
        self.plug()?;
        self.under_load(&[PLUGGED], |_| Ok(()))?;
        self.under_load(&[], |soak| soak.shell.guest.detach(PLUGGED))?;
        self.io_errors()?;
        self.under_load(&[], |_| Ok(()))?;
        self.work_on_files(|_| Ok(()))
    }

    /// One of each trouble, each under load.
    fn moving_round(&mut self) -> Result<()> {
        // With this, each trouble meets every size in turn.
        self.next_size += 1;
        self.plug()?;
        self.under_load(&[PLUGGED], Self::save_and_restore)?;
        self.under_load(&[], |soak| soak.shell.guest.detach(PLUGGED))?;
        self.under_load(&[], |soak| soak.shell.guest.migrate())?;
        self.io_errors()?;
        self.work_on_files(|soak| soak.shell.guest.migrate())?;
        self.work_on_files(Self::save_and_restore)?;
        self.reread_files()?;
        // These rounds differ in the buffers that they leave idle. A new domain starts with none.
        self.save_and_restore()?;
        let reconnect = "flush xvda; flush xvdb; flush sda; try flush xvdc; flush xvde; flush xvdf";
        self.shell.ask(reconnect).map(drop)
    }

    fn plug(&mut self) -> Result<()> {
        let plugged = Disk::blkback(&self.host.blank(DISK_BYTES)?).vdev(PLUGGED);
        self.under_load(&[], |soak| soak.shell.guest.attach(plugged))?;
        self.shell.ask(&format!("wait {PLUGGED} 60")).map(drop)
    }

    fn work_on_files(&mut self, trouble: fn(&mut Self) -> Result<()>) -> Result<()> {
        let mut commands = VOLUMES.map(|volume| volume.work(self.passes));
        // The trouble strikes early, so the volumes take turns to go first.
        commands.rotate_left(self.passes as usize / 2 % VOLUMES.len());
        self.passes += 1;
        self.shell.begin(&commands.concat().join("; "))?;
        trouble(self)?;
        let output = self.shell.finish()?;
        ensure!(
            !output.contains("error:"),
            "work on files failed:\n{output}"
        );
        Ok(())
    }

    fn reread_files(&mut self) -> Result<()> {
        let lines = VOLUMES.map(|volume| volume.reread(self.passes - 1));
        (lines.iter()).try_for_each(|line| self.shell.ask(line).map(drop))
    }

    fn save_and_restore(&mut self) -> Result<()> {
        let image = self.shell.guest.save()?;
        self.shell.guest.restore(&image)?;
        self.host.sh(&format!("rm {image}")).map(drop)
    }

    fn under_load(
        &mut self,
        extra: &[&str],
        trouble: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let output = self.load(extra, trouble)?;
        ensure!(!output.contains("error:"), "the load failed:\n{output}");
        self.count(&output, &[&STEADY, extra].concat())
    }

    /// The failing disk must say so, the others must not notice, and it must recover whole.
    fn io_errors(&mut self) -> Result<()> {
        let image = format!("{FLAKEY}.qed");
        let (target, up, down) = (self.flakey_loop.clone(), 0, 1);
        let fail = |soak: &mut Self| soak.remap(&format!("flakey {target} 0 {up} {down}"));
        let output = self.load(&[&image], fail)?;
        self.remap(&format!("linear {target} 0"))?;
        let named = |line: &str| line.starts_with("error:") && line.contains(FLAKEY);
        ensure!(output.lines().any(named), "no error came:\n{output}");
        self.count(&output, &STEADY)?;

        self.shell.begin(&format!("qed close {FLAKEY}"))?;
        self.has_lost_writes |= self.shell.finish()?.lines().any(named);
        (self.shell).ask(&format!("rebind {FLAKEY}; qed check {FLAKEY}"))?;
        let keepsake = self.shell.ask(&format!("sha256 {image} 0 1M"))?;
        ensure!(keepsake == self.keepsake, "{image} lost flushed data");
        Ok(())
    }

    fn remap(&self, target: &str) -> Result<()> {
        let table = format!("0 {} {target}", DISK_BYTES / 512);
        let swap = format!("dmsetup reload flakey --table '{table}'; dmsetup resume flakey");
        self.host.sh(&swap).map(drop)
    }

    fn load(
        &mut self,
        extra: &[&str],
        trouble: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<String> {
        let block = BLOCK_SIZES[self.next_size % BLOCK_SIZES.len()];
        self.next_size += 1;
        self.shell.begin(&format!(
            "bench {} rw=randwrite bs={block} iodepth=8 offset=3M size=24M \
             runtime={LOAD_SECONDS} verify=1",
            [&STEADY, extra].concat().join(" ")
        ))?;
        sleep(Duration::from_millis(500));
        trouble(self)?;
        self.shell.finish()
    }

    /// Requires that each of `devices` verified something, and adds it up.
    fn count(&mut self, output: &str, devices: &[&str]) -> Result<()> {
        let reports: Vec<Value> = output.lines().filter_map(|l| l.parse().ok()).collect();
        for &device in devices {
            let report = reports.iter().find(|report| report["device"] == device);
            let figure = |key: &str| {
                let figure = report.and_then(|report| report[key].as_u64());
                let figure = figure.filter(|&count| count > 0);
                figure.with_context(|| format!("nothing was verified on {device}:\n{output}"))
            };
            self.requests += figure("requests")?;
            self.verified += figure("verified")?;
        }
        Ok(())
    }
}

/// Has both QEMU and our own checker look at an image that the guest has left. Returns a copy.
fn judge(host: &Host, image: &str) -> Result<NamedTempFile> {
    let copy = NamedTempFile::new()?;
    host.download(image, &copy)?;
    let report = disk::check(copy.path(), false)?;
    ensure!(report.is_sound(), "an image is corrupt:\n{report}");
    let mut qemu_img = Tree::tools()?.tool("qemu-img")?;
    let check = qemu_img.arg("check").arg(copy.path()).output()?;
    // Status 3 is for leaks alone, which is what qemu-img calls free room.
    let sound = matches!(check.status.code(), Some(0 | 3));
    ensure!(sound, "qemu-img finds an image corrupt: {check:?}");
    Ok(copy)
}
