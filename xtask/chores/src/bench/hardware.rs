//! `--host xl`: the rows of a raw disk on this machine's own Xen, with a device that is sacrificed.
//!
//! Each turn boots a guest of its own, so nothing else on the host is touched.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use quod_lab::process::capture;
use quod_lab::{LinuxGuest, Tree};
use quod_xtask::disk::Access;
use quod_xtask::xl::{self, Guest, Kernel, Launch};

use super::args::Args;
use super::data::{BLOCK_BYTES, figure, report};
use super::linux;
use super::load::{LOADS, Load, REGION_MIB, WRITTEN_BYTE};
use super::results::{Sample, Side};
use super::turns::Turns;

const SIDES: [Side; 5] = [
    Side::Quod,
    Side::Linux,
    Side::LinuxTuned,
    Side::LinuxUring,
    Side::Dom0,
];
const REGION_BYTES: usize = (REGION_MIB as usize) << 20;
/// Enough for Linux to boot under emulation, and for the longest run.
const LIMIT: Duration = Duration::from_secs(300);

/// Asks for leave to overwrite `device`, and then measures the wanted rows on it.
pub fn measure(device: &Path, args: &Args, turns: &mut Turns) -> Result<()> {
    let mut loads = LOADS.to_vec();
    loads.retain(|load| args.wants(&load.row("blkback")));
    if loads.is_empty() {
        return Ok(());
    }
    xl::check_host()?;
    check(device).with_context(|| format!("cannot measure on {device:?}"))?;
    confirm(device)?;
    let quod = match &args.kernel {
        Some(file) => Kernel::read(file)?,
        None => Kernel::stock()?,
    };

    for load in loads {
        let row = load.row("blkback");
        turns.take(&row, &args.sides(&SIDES), |turn| {
            // A thin device would answer a read of a hole without any I/O.
            if turn.is_first {
                fill(device)?;
            }
            let sample = match turn.side {
                Side::Quod => by_quod(&quod, device, args, load, &row)?,
                Side::Dom0 => load.sample_of_fio(&row, &by_dom0(device, args, load)?)?,
                side => by_linux(side, device, args, load, &row)?,
            };
            if turn.is_first && load.writes() {
                let (written, due) = (count_written(device)?, load.least_blocks(args, &sample));
                ensure!(written >= due, "a load wrote {written} blocks, not {due}");
            }
            Ok(vec![sample])
        })?;
    }
    Ok(())
}

fn check(device: &Path) -> Result<()> {
    let is_device = fs::metadata(device)?.file_type().is_block_device();
    ensure!(is_device, "it is not a block device");
    let length = xl::Disk::open(device, Access::Write)?.length();
    let fits = length >= REGION_BYTES as u64;
    ensure!(fits, "it is smaller than {REGION_MIB} MiB");
    Ok(())
}

fn confirm(device: &Path) -> Result<()> {
    eprint!(
        "This destroys the first {REGION_MIB} MiB of {device:?}, and so any filesystem on it.\n\
         Type its name to go on: "
    );
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    let agrees = Path::new(answer.trim_end_matches(['\r', '\n'])) == device;
    ensure!(agrees, "that is not its name, so nothing was written");
    Ok(())
}

fn fill(device: &Path) -> Result<()> {
    // Somebody may have taken the device into use since the last turn.
    let _claim = xl::Disk::open(device, Access::Write)?;
    let file = File::options().write(true).open(device)?;
    file.write_all_at(&vec![!WRITTEN_BYTE; REGION_BYTES], 0)?;
    Ok(file.sync_all()?)
}

fn count_written(device: &Path) -> Result<u64> {
    let mut region = vec![0; REGION_BYTES];
    File::open(device)?.read_exact_at(&mut region, 0)?;
    let written = [WRITTEN_BYTE; BLOCK_BYTES as usize];
    Ok(region
        .chunks(written.len())
        .filter(|it| *it == written)
        .count() as u64)
}

/// A guest with `device` as its xvda.
fn launch(kernel: Kernel, device: &Path, memory_mib: u64) -> Result<Launch> {
    let mut launch = Launch::new(kernel);
    launch.disks.push(xl::Disk::open(device, Access::Write)?);
    (launch.memory_mib, launch.timeout) = (Some(memory_mib), Some(LIMIT));
    Ok(launch)
}

fn by_quod(kernel: &Kernel, device: &Path, args: &Args, load: Load, row: &str) -> Result<Sample> {
    let mut launch = launch(kernel.clone(), device, 128)?;
    launch.options = args.options.clone();
    launch.commands = Some(load.timed_commands(args, "xvda").join("; "));
    let outcome = Guest::start(launch)?.wait();
    let console = outcome.console.clone();
    outcome.success()?;
    Ok(load.sample(row, figure(&report(&console)?, "iops")?))
}

fn by_linux(side: Side, device: &Path, args: &Args, load: Load, row: &str) -> Result<Sample> {
    let tuned = side != Side::Linux;
    let (prepare, fio) = (
        linux::prepare("xvda", tuned),
        load.fio(args, side, "/dev/xvda"),
    );
    let guest = LinuxGuest::new(&format!("{prepare}\n{fio}"), linux::blkfront(tuned), "xvdb")?;
    let mut launch = launch(Kernel::read(&guest.kernel)?, device, linux::MEMORY_MIB)?;
    launch
        .disks
        .push(xl::Disk::open(&guest.root, Access::Read)?);
    (launch.script, launch.options) = (Some(guest.initramfs), vec![guest.options]);
    // Linux gives no exit status, so only fio's report can tell that it has done its work.
    let outcome = Guest::start(launch)?.wait();
    let sample = load.sample_of_fio(row, &outcome.console);
    sample.or_else(|error| outcome.success().and(Err(error)))
}

fn by_dom0(device: &Path, args: &Args, load: Load) -> Result<String> {
    let _claim = xl::Disk::open(device, Access::Write)?;
    // fio takes a colon in a name for a separator, so it gets the device as its standard input.
    let line = load.fio(args, Side::Dom0, "/dev/stdin");
    let mut fio = Tree::tools()?.tool("fio")?;
    fio.args(line.split_whitespace().skip(1));
    let output = capture(fio.stdin(File::options().read(true).write(true).open(device)?))?;
    Ok(String::from_utf8_lossy(&output).into_owned())
}
