//! What xl and a failing backend can do to a guest, each under a load that verifies its writes.

use std::thread;
use std::time::Duration;

use std::ops::{Deref, DerefMut};

use anyhow::{Result, ensure};
use quod_tests::{Run, tool};
use quod_xtask::lab::{Config, Disk, Ending, Shell};

use crate::harness::{Lab, scenarios};

scenarios![Xen: [
    reboot_and_shutdown_commit_first,
    disks_come_grow_and_go,
    the_guest_outlives_its_domain,
    data_read_ahead_survives_live_migration,
    twenty_restores_leak_nothing,
    a_lost_backend_fails_by_name_until_rebind,
    qemu_survives_a_stall_that_fails_its_disk,
]];

const MIB: u64 = 1 << 20;

/// A guest at its shell, with the ways in which these scenarios use it.
struct Operator(Shell);

impl Deref for Operator {
    type Target = Shell;

    fn deref(&self) -> &Shell {
        &self.0
    }
}

impl DerefMut for Operator {
    fn deref_mut(&mut self) -> &mut Shell {
        &mut self.0
    }
}

impl Operator {
    fn start(lab: &Lab, config: &Config) -> Result<Self> {
        let guest = lab.start(&config.clone().memory(16).options("log=info"))?;
        Shell::of_quod(guest).map(Self)
    }

    /// The error line of commands that must fail.
    fn failure(&mut self, commands: &str) -> Result<String> {
        self.begin(commands)?;
        self.error()
    }

    fn error(&mut self) -> Result<String> {
        let output = self.finish()?;
        let error = output.lines().find(|line| line.starts_with("error:"));
        ensure!(error.is_some(), "no error in:\n{output}");
        Ok(error.unwrap_or_default().to_owned())
    }

    fn number(&mut self, command: &str, key: &str) -> Result<u64> {
        value(&self.ask(command)?, key)
    }

    /// Starts rounds of writes to `devices`, each of which ends by reading everything back.
    fn load(&mut self, devices: &str) -> Result<()> {
        let settings = "rw=randwrite bs=64k iodepth=8 size=2M runtime=1 verify=1";
        self.begin(&format!("repeat 100000 bench {devices} {settings}"))?;
        self.verified()
    }

    /// Waits until the round that is running has passed.
    fn verified(&mut self) -> Result<()> {
        let mut output = String::new();
        while let Some(earlier) = self.guest.next_output()?.filter(|bytes| !bytes.is_empty()) {
            output += &String::from_utf8_lossy(&earlier);
        }
        ensure!(!output.contains("error:"), "{output}");
        loop {
            let line = self.guest.wait_for("\n")?;
            ensure!(!line.contains("error:"), "{line}");
            if line.contains("\"verified\":") {
                return Ok(());
            }
        }
    }

    fn unload(&mut self) -> Result<()> {
        self.verified()?;
        self.guest.type_keys("\x03");
        let error = self.error()?;
        ensure!(error.contains("interrupted"), "{error}");
        Ok(())
    }

    fn save_and_restore(&mut self, lab: &Lab) -> Result<()> {
        let image = self.guest.save()?;
        self.guest.restore(&image)?;
        lab.sh(&format!("rm {image}"))?;
        self.resumed("a new domain")
    }

    fn resumed(&mut self, place: &str) -> Result<()> {
        let output = self.guest.wait_for(&format!("resumed in {place}"))?;
        ensure!(!output.contains("error:"), "{output}");
        Ok(())
    }
}

fn value(output: &str, key: &str) -> Result<u64> {
    let value = output
        .lines()
        .find_map(|line| line.strip_prefix(key)?.strip_prefix(": "));
    Ok(value.unwrap_or(output).trim().parse()?)
}

/// Has the judges read `file` from the FAT volume in the QED image `disk`, which must be clean.
fn read_back(lab: &Lab, disk: &str, file: &str) -> Result<String> {
    let (image, raw) = (lab.path("image.qed"), lab.path("image.raw"));
    lab.download(disk, &image)?;
    assert_closed(&std::fs::read(&image)?);
    tool("qemu-img").arg("convert").args([&image, &raw]).run();
    tool("fsck.fat").arg("-n").arg(&raw).run();
    Ok(tool("mtype")
        .arg("-i")
        .arg(&raw)
        .arg(format!("::{file}"))
        .run())
}

fn assert_closed(image: &[u8]) {
    const FEATURES: usize = 16;
    const NEED_CHECK: u8 = 2;
    assert_eq!(&image[..4], b"QED\0");
    assert_eq!(image[FEATURES] & NEED_CHECK, 0, "the image was left open");
}

fn reboot_and_shutdown_commit_first(lab: &Lab) -> Result<()> {
    let [files, busy] = [lab.blank(8 * MIB)?, lab.blank(8 * MIB)?];
    let config = lab
        .quod()?
        .disk(Disk::blkback(&files))
        .disk(Disk::blkback(&busy));
    let mut set_up = "qed create xvda 16M; mkfs fat xvda.qed; qed create xvdb 16M";
    for (verb, ending) in [("reboot", Ending::Reboot), ("shutdown", Ending::PowerOff)] {
        let mut operator = Operator::start(lab, &config)?;
        operator.ask(&format!(
            "{set_up}; mount xvda /d; write /d/{verb} unsynced"
        ))?;
        operator.load("xvdb.qed")?;
        operator.guest.xl(verb)?;
        let outcome = operator.0.guest.wait()?.success()?;
        assert_eq!(outcome.ending, ending);
        outcome.shows("xvda: closed")?.shows("xvdb: closed")?;
        assert_eq!(read_back(lab, &files, verb)?.trim_end(), "unsynced");
        assert_closed(&lab.read(&busy)?);
        set_up = "qed check xvdb";
    }
    Ok(())
}

fn disks_come_grow_and_go(lab: &Lab) -> Result<()> {
    let [steady, files, small] = [
        lab.blank(4 * MIB)?,
        lab.blank(8 * MIB)?,
        lab.blank(4 * MIB)?,
    ];
    let mut operator = Operator::start(lab, &lab.quod()?.disk(Disk::blkback(&steady)))?;
    let at_first = operator.number("wait xvda; counters", "ports")?;

    operator.begin("wait xvdb 200; qed create xvdb 16M; mkfs fat xvdb.qed; mount xvdb /d")?;
    operator.guest.attach(Disk::blkback(&files))?;
    assert!(!operator.finish()?.contains("error:"));

    operator.load("xvda")?;
    operator.guest.attach(Disk::blkback(&small))?;
    operator.unload()?;
    operator.ask("wait xvdc 200; qed create xvdc 64M")?;
    assert!(
        operator
            .failure("fill xvdc.qed 8M 8M 1")?
            .contains("disk grow")
    );
    operator.load("xvda")?;
    lab.grow(&small, 16 * MIB)?;
    operator.verified()?;
    operator.unload()?;
    operator.ask("fill xvdc.qed 8M 8M 1; write /d/note unsynced")?;

    operator.load("xvda xvdc.qed")?;
    operator.guest.detach("xvdb")?;
    operator.verified()?;
    assert_eq!(read_back(lab, &files, "note")?.trim_end(), "unsynced");
    operator.guest.detach("xvdc")?;
    let error = operator.error()?;
    // Which it is depends on whether the detach met a request, or the start of a round.
    let says_why = ["closed", "is gone", "no disk"]
        .iter()
        .any(|why| error.contains(why));
    assert!(error.contains("xvdc") && says_why, "{error}");
    assert_closed(&lab.read(&small)?);
    assert!(operator.failure("flush xvdc")?.contains("xvda"));
    assert_eq!(operator.number("counters", "ports")?, at_first);

    operator.guest.attach(Disk::blkback(&files))?;
    let note = operator.ask("wait xvdb 200; mount xvdb /d; cat /d/note")?;
    assert!(note.contains("unsynced"));
    assert!(!operator.guest.console().contains("ERROR"));
    Ok(())
}

fn the_guest_outlives_its_domain(lab: &Lab) -> Result<()> {
    let disks = [
        lab.blank(4 * MIB)?,
        lab.blank(8 * MIB)?,
        lab.blank(8 * MIB)?,
    ];
    let on = |backend: fn(&str) -> Disk| -> Result<Config> {
        let config = lab.quod()?.memory(16).options("request-timeout=20");
        Ok(disks
            .iter()
            .map(|disk| backend(disk))
            .fold(config, Config::disk))
    };
    let mut operator = Operator::start(lab, &on(Disk::blkback)?)?;
    operator.ask("qed create xvdb 16M; qed create xvdc 16M; mkfs fat xvdc.qed")?;
    operator.ask("mount xvdc /d; write /d/before unsynced")?;
    assert!(operator.number("inspect xvda", "max-segments")? > 16);
    operator.load("xvda xvdb.qed")?;

    operator
        .guest
        .xl(&format!("save -c {{}} {}", lab.new_path()))?;
    operator.resumed("the same domain")?;
    operator.verified()?;

    // For longer than a request may take, since Xen's clock runs on.
    operator.guest.xl("pause")?;
    thread::sleep(Duration::from_secs(21));
    operator.guest.xl("unpause")?;
    operator.verified()?;

    operator.save_and_restore(lab)?;
    operator.verified()?;

    operator.guest.migrate()?;
    operator.resumed("a new domain")?;
    operator.verified()?;

    let image = operator.guest.save()?;
    operator.guest.restore_as(&image, &on(Disk::qdisk)?)?;
    operator.resumed("a new domain")?;
    operator.verified()?;
    operator.unload()?;
    assert_eq!(operator.number("inspect xvda", "max-segments")?, 11);

    operator.begin("cp /d/before /d/after; poweroff")?;
    let outcome = operator.0.guest.wait()?.success()?;
    assert!(!outcome.console.contains("ERROR"), "{}", outcome.console);
    assert_eq!(read_back(lab, &disks[2], "after")?.trim_end(), "unsynced");

    let stamps = outcome.console.lines().filter_map(|line| {
        let (stamp, _) = line.split_once("] INFO")?;
        stamp.rsplit_once('[')?.1.parse::<f64>().ok()
    });
    let stamps: Vec<_> = stamps.collect();
    assert!(stamps.len() >= 8 && stamps.is_sorted(), "{stamps:?}");
    Ok(())
}

/// The load of the other scenarios writes to its buffers, and so hides a page that only the
/// backend changed from being left behind.
fn data_read_ahead_survives_live_migration(lab: &Lab) -> Result<()> {
    let noise = lab.new_path();
    let hash = lab.sh(&format!(
        "head -c 6M /dev/urandom | tee {noise} | sha256sum"
    ))?;
    let disks = [lab.blank(8 * MIB)?, noise].map(|disk| Disk::blkback(&disk));
    let mut operator = Operator::start(lab, &disks.into_iter().fold(lab.quod()?, Config::disk))?;
    operator.ask("mkfs fat xvda; mount xvda /d; cp xvdb /d/noise; sync")?;
    operator.begin("repeat 100000 sha256 /d/noise")?;
    let mut output = String::new();
    for _ in 0..2 {
        output += &operator.guest.wait_for("/d/noise\n")?;
        operator.guest.migrate()?;
        output += &operator.guest.wait_for("resumed in a new domain")?;
        output += &operator.guest.wait_for("/d/noise\n")?;
        output += &operator.guest.wait_for("/d/noise\n")?;
    }
    let mut sums = output
        .split(|character: char| !character.is_ascii_hexdigit())
        .filter(|word| word.len() == 64)
        .peekable();
    assert!(
        sums.peek().is_some() && sums.all(|sum| sum == &hash[..64]),
        "{hash}\n{output}"
    );
    Ok(())
}

fn twenty_restores_leak_nothing(lab: &Lab) -> Result<()> {
    let config = lab.quod()?.disk(Disk::blkback(&lab.blank(4 * MIB)?));
    let mut operator = Operator::start(lab, &config)?;
    let mut counters_after = |cycles| -> Result<String> {
        operator.load("xvda")?;
        for _ in 0..cycles {
            operator.save_and_restore(lab)?;
        }
        operator.unload()?;
        // Idle buffer pages depend on the load's busiest moment. A new domain starts with none.
        operator.save_and_restore(lab)?;
        operator.ask("flush xvda; sleep 0.5; counters")
    };
    // The first cycles fill the shell's history. The disk may gain a few workers later still.
    let (before, after) = (counters_after(2)?, counters_after(20)?);
    for (key, slack) in [("grants", 0), ("ports", 0), ("heap-used", 8 << 10)] {
        let leaked = value(&after, key)? > value(&before, key)? + slack;
        assert!(!leaked, "{key} grew from\n{before}\nto\n{after}");
    }
    Ok(())
}

fn a_lost_backend_fails_by_name_until_rebind(lab: &Lab) -> Result<()> {
    let config = (lab.quod()?.options("request-timeout=5 connect-timeout=20"))
        .disk(Disk::blkback(&lab.blank(4 * MIB)?))
        .disk(Disk::qdisk(&lab.blank(4 * MIB)?));
    let mut operator = Operator::start(lab, &config)?;
    let domid = operator.guest.domid();

    // A disk whose backend does not exist, which must hold up nothing that follows.
    let ghost = format!("/local/domain/{domid}/device/vbd/51760");
    let nobody = format!("/local/domain/{domid}/data/nobody");
    lab.sh(&format!(
        "xenstore-write {nobody}/state 1 {ghost}/state 1 {ghost}/backend-id 0 {ghost}/backend {nobody}
         xenstore-chmod -r {ghost} n{domid}"
    ))?;

    let blkback = |verb| {
        lab.sh(&format!(
            "echo vbd-{domid}-51712 >/sys/bus/xen-backend/drivers/vbd/{verb}"
        ))
    };
    operator.load("xvda xvdb")?;
    blkback("unbind")?;
    let error = operator.error()?;
    assert!(
        error.contains("xvda") && error.contains("backend"),
        "{error}"
    );
    blkback("bind")?;
    operator.ask("rebind xvda; try flush xvda")?;

    let qemu = lab.sh(&format!(
        "xenstore-read /local/domain/{domid}/image/device-model-pid"
    ))?;
    operator.load("xvda xvdb")?;
    lab.sh(&format!("kill -STOP {qemu}"))?;
    let error = operator.error();
    lab.sh(&format!("kill -CONT {qemu}"))?;
    let error = error?;
    assert!(
        error.contains("xvdb") && error.contains("timed out"),
        "{error}"
    );
    operator.ask("rebind xvdb; try flush xvdb")?;

    operator.load("xvda xvdb")?;
    lab.sh(&format!(
        "xenstore-write /local/domain/0/backend/vbd/{domid}/51712/state 5"
    ))?;
    let error = operator.error()?;
    assert!(error.contains("xvda: the backend closed"), "{error}");
    operator.ask("rebind xvda; try flush xvda")?;
    operator.load("xvda xvdb")?;
    operator.unload()?;

    let error = operator.failure("flush xvdd")?;
    assert!(
        error.contains("xvdd") && error.contains("timed out"),
        "{error}"
    );
    Ok(())
}

/// QEMU can crash if it wakes to find both requests and `Closed`, and it serves the other disk too.
fn qemu_survives_a_stall_that_fails_its_disk(lab: &Lab) -> Result<()> {
    let config = (lab.quod()?.options("request-timeout=5"))
        .disk(Disk::qdisk(&lab.blank(4 * MIB)?))
        .disk(Disk::qdisk(&lab.blank(4 * MIB)?));
    let mut operator = Operator::start(lab, &config)?;
    let home = format!("/local/domain/{}", operator.guest.domid());
    let qemu = lab.sh(&format!("xenstore-read {home}/image/device-model-pid"))?;

    operator.load("xvda")?;
    lab.sh(&format!("kill -STOP {qemu}"))?;
    let error = operator.error();
    // Longer than the guest waits for a backend to close.
    thread::sleep(Duration::from_secs(5));
    let state = lab.sh(&format!("xenstore-read {home}/device/vbd/51712/state"));
    lab.sh(&format!("kill -CONT {qemu}"))?;
    let error = error?;
    assert!(error.contains("xvda: timed out"), "{error}");
    assert_eq!(state?.trim(), "5", "the frontend stays at Closing");

    operator.load("xvdb")?;
    operator.guest.detach("xvda")?;
    operator.unload()
}
