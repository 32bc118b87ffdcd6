//! Files out of a qcow2 image in dom0: `quod disk --host xl`, against a Linux guest that gets the
//! image through qdisk, much as libguestfs does. dom0's clock times each from command to exit.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use quod_lab::process::capture;
use quod_lab::{Disk, Host, Tree};

use super::convert::text;
use super::results::{Sample, Side, Unit};
use super::session::{Bench, NATIVE_CLOCK, Rig};
use crate::package;

const SMALL_FILE: &str = "xl/small-file";
const TREE: &str = "xl/tree-100M";
/// The same for Quod. For Linux it has only the mount and tar, by the guest's own clock.
const TREE_BOOTED: &str = "xl/tree-100M-linux-booted";
const FILES: usize = 1000;
const TREE_BYTES: usize = 100 << 20;
const HOSTNAME: &str = "the-customers-host";

pub fn measure(bench: &mut Bench) -> Result<()> {
    let sides = bench.args.sides(&[Side::Quod, Side::Linux]);
    let wants_tree = bench.args.wants(TREE) || bench.args.wants(TREE_BOOTED);
    if sides.is_empty() || !(bench.args.wants(SMALL_FILE) || wants_tree) {
        return Ok(());
    }
    let (rig, folder) = (bench.rig()?, tempfile::tempdir()?);
    let host = &rig.host;
    let (quod, image) = (host.new_path(), make_image(host, folder.path())?);
    if sides.contains(&Side::Quod) {
        let package = package::write(bench.project, bench.args.kernel.as_deref(), false)?;
        let uploaded = host.upload(package.join("quod"))?;
        host.sh(&format!("install {uploaded} {quod}"))?;
    }

    if bench.args.wants(SMALL_FILE) {
        let job = "mount -o ro /dev/xvda /tmp/d; cat /tmp/d/etc/hostname";
        let (linux, console) = linux(host, job, &[Disk::qdisk(&image)])?;
        let quod = format!("{quod} disk cat --host xl {image} /etc/hostname >{console}");
        bench.turns.take(SMALL_FILE, &sides, |turn| {
            let command = if turn.side == Side::Quod {
                &quod
            } else {
                &linux
            };
            let sample = timed(&rig, SMALL_FILE, command)?;
            host.sh(&format!("grep {HOSTNAME} {console}; rm {console}"))?;
            Ok(vec![sample])
        })?;
    }
    if wants_tree {
        let (spare, copy) = (host.blank(2 * TREE_BYTES as u64)?, host.new_path());
        let job = "began=$EPOCHREALTIME; mount -o ro /dev/xvda /tmp/d
                   tar -c -b 2048 -f /dev/xvdb -C /tmp/d tree; sync /dev/xvdb
                   echo microseconds $((${EPOCHREALTIME/./} - ${began/./}))";
        let (linux, console) = linux(host, job, &[Disk::qdisk(&image), Disk::blkback(&spare)])?;
        let quod = format!("{quod} disk get --host xl {image} /tree {copy}");
        bench.turns.take(TREE, &sides, |turn| {
            let command = if turn.side == Side::Quod {
                &quod
            } else {
                &linux
            };
            let whole = timed(&rig, TREE, command)?;
            let (sizes, mut booted) = match turn.side {
                Side::Quod => (format!("find {copy} -type f -printf '%s\\n'"), whole.value),
                _ => (format!("tar -tvf {spare} | awk '/^-/ {{ print $3 }}'"), 0.0),
            };
            if turn.side == Side::Linux {
                let line = format!("grep -ao 'microseconds [0-9]*' {console} | cut -d' ' -f2");
                booted = host.sh(&line)?.parse::<f64>()? / 1000.0;
            }
            host.sh(&format!(
                "[ \"$({sizes} | awk '{{ sum += $1 }} END {{ print NR, sum }}')\" = '{FILES} {}' ]
                 rm -rf {copy} {console}; fallocate -p -l 1G {spare}",
                TREE_BYTES / FILES * FILES
            ))?;
            let booted = Sample::new(TREE_BOOTED, Unit::Milliseconds, booted);
            Ok(vec![booted.disturbed(whole.is_disturbed), whole])
        })?;
    }
    Ok(())
}

/// Puts a qcow2 image in the host, with ext4 that holds `/etc/hostname` and `/tree`.
fn make_image(host: &Host, folder: &Path) -> Result<String> {
    let [root, raw, image] = ["root", "raw", "qcow2"].map(|name| folder.join(name));
    fs::create_dir_all(root.join("etc"))?;
    fs::write(root.join("etc/hostname"), format!("{HOSTNAME}\n"))?;
    for (index, content) in text(TREE_BYTES)
        .chunks_exact(TREE_BYTES / FILES)
        .enumerate()
    {
        let parent = root.join(format!("tree/{}", index / 50));
        fs::create_dir_all(&parent)?;
        fs::write(parent.join(index.to_string()), content)?;
    }
    let tool = |name, words: &str| -> Result<Command> {
        let mut command = Tree::tools()?.tool(name)?;
        command.args(words.split(' '));
        Ok(command)
    };
    capture(
        tool("mke2fs", "-q -t ext4 -d")?
            .args([&root, &raw])
            .arg("1G"),
    )?;
    capture(tool("qemu-img", "convert -O qcow2")?.args([&raw, &image]))?;
    host.upload(image)
}

/// The command that runs `job` in a Linux guest whose first disk is qcow2, and its console's file.
fn linux(host: &Host, job: &str, disks: &[Disk]) -> Result<(String, String)> {
    let wait = |name| format!("until [ -b /dev/{name} ]; do sleep 0.01; done\n");
    let waits = String::from_iter(["xvda", "xvdb"].iter().take(disks.len()).map(wait));
    let guest = host.linux(&format!("{waits}mkdir /tmp/d; {job}"), &[])?;
    let guest = disks.iter().cloned().fold(guest, quod_lab::Config::disk);
    let text = host.xl_configuration("peer", &guest.memory(256).setting(NATIVE_CLOCK))?;
    let file = host.write(text.replace("format=raw,vdev=xvda", "format=qcow2,vdev=xvda"))?;
    let console = "/var/log/xen/console/guest-peer.log".into();
    Ok((format!("xl create -q -F {file}"), console))
}

fn timed(rig: &Rig, row: &str, command: &str) -> Result<Sample> {
    let script =
        format!("began=$EPOCHREALTIME; {command}; echo $((${{EPOCHREALTIME/./}} - ${{began/./}}))");
    let (output, disturbed) = rig.watch(|| rig.host.sh(&script))?;
    let microseconds = output.lines().last().context("the time is missing")?;
    let sample = Sample::new(
        row,
        Unit::Milliseconds,
        microseconds.parse::<f64>()? / 1000.0,
    );
    Ok(sample.disturbed(disturbed))
}
