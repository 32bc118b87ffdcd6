//! blkfront against Linux's blkback, QEMU's qdisk and QEMU's emulation of Xen.

use std::fs::{self, File};
use std::io::Write;

use anyhow::Result;
use quod_tests::{Run, random_bytes, tool};
use quod_xtask::lab::{Disk, HostKind, Outcome, Suite};

use crate::harness::{Lab, scenarios};

scenarios![
    Xen: [
        every_kind_of_disk_on_blkback,
        blkback_passes_on_what_its_device_says,
        each_cap_holds_on_blkback,
        barriers_stand_in_for_flushes,
        many_disks_in_every_numbering,
        a_hundred_reconnections_leak_nothing,
        a_backend_in_a_driver_domain,
        every_kind_of_disk_on_qdisk,
    ],
    QemuXen: [every_kind_of_disk_on_qdisk],
];

const SIZE: u64 = 8 << 20;
/// Deep enough to fill a small ring and to reach every queue.
const LOAD: &str = "rw=randwrite bs=4k iodepth=160 runtime=0.3 verify=1";

fn for_each(disks: &str, commands: &str) -> String {
    disks
        .split(' ')
        .map(|disk| commands.replace("{}", disk) + "; ")
        .collect()
}

/// Checks what `inspect` printed for each disk, given as words.
#[track_caller]
fn assert_inspected(outcome: &Outcome, expected: &[(&str, &str)]) {
    for (key, values) in expected {
        assert_eq!(outcome.values(key).join(" "), *values, "{key}");
    }
}

/// A file of noise in the host, and how `sha256` begins its line.
fn noise(lab: &Lab) -> Result<(String, String)> {
    let local = lab.path("noise");
    fs::write(&local, random_bytes(1, 1 << 20))?;
    Ok((
        lab.upload(&local)?,
        tool("sha256sum").arg(&local).run()[..66].into(),
    ))
}

/// Commands that leave a ragged run of `U`s on `disk`, after a discarded megabyte.
fn mark(disk: &str) -> String {
    format!(
        "fill {disk} 0 {SIZE} 1; discard {disk} 0 1M; fill {disk} 2097153 3000001 85; flush {disk}; "
    )
}

/// Judges [`mark`] by the host's file.
fn assert_marked(lab: &Lab, file: &str) -> Result<()> {
    let mut expected = vec![1; SIZE as usize];
    expected[..1 << 20].fill(0);
    expected[2_097_153..][..3_000_001].fill(b'U');
    assert!(lab.read(file)? == expected, "{file} differs");
    assert_eq!(
        lab.sh(&format!("stat -c %b {file}"))?.parse::<u64>()? * 512,
        SIZE - (1 << 20)
    );
    Ok(())
}

fn every_kind_of_disk_on_blkback(lab: &Lab) -> Result<()> {
    let image = lab.path("on-4kn.qed");
    tool("qemu-img")
        .args(["create", "-f", "qed"])
        .arg(&image)
        .arg("1M")
        .run();
    File::options()
        .append(true)
        .open(&image)?
        .write_all(&[0xa5; 1 << 20])?;
    let written = [lab.blank(SIZE)?, lab.blank(SIZE)?, lab.blank(SIZE)?];
    let ((fixed, hash), qed) = (noise(lab)?, lab.upload(&image)?);
    let (distrust, trusted) = match Suite::from_env()? {
        // The xl of Xen 4.17 cannot parse the word.
        Suite::Bookworm => ("discard", "true true true true true true"),
        Suite::Trixie => ("untrusted", "true true false true true true"),
    };
    let config = (lab.quod()?)
        .disk(Disk::blkback(&written[0]))
        .disk(Disk::blkback(&written[1]).sector_size(4096))
        .disk(Disk::blkback(&written[2]).parameter(distrust))
        .disk(Disk::blkback(&fixed).sector_size(2048).cdrom())
        .disk(Disk::blkback(&fixed).read_only())
        .disk(
            Disk::blkback(&qed)
                .sector_size(4096)
                .parameter("no-discard"),
        );
    let commands = [
        for_each("xvda xvdb xvdc xvdd xvde", "selftest {} --destroy"),
        for_each("xvda xvdb xvdc", &mark("{}")),
        for_each("xvdd xvde", "sha256 {}; try fill {} 0 1 1"),
        for_each("xvda xvdb xvdc xvdd xvde xvdf", "inspect {}"),
        "fill xvdf.qed 512 512 7; try discard xvda 2M 1M --secure".into(),
    ];
    let outcome = lab.run(&config.commands(commands.concat()))?.success()?;
    assert_inspected(
        &outcome,
        &[
            ("block-size", "512 4096 512 2048 512 4096"),
            ("blocks", "16384 2048 16384 512 2048 336"),
            ("trusted", trusted),
            ("cdrom", "false false false true false false"),
            ("read-only", "false false false true true false"),
            ("trim", "true true true false false false"),
            ("flush", "flush flush flush none none flush"),
        ],
    );
    outcome
        .shows(&format!("{hash}xvdd"))?
        .shows(&format!("{hash}xvde"))?;
    let refusals = outcome.values("failed");
    assert!(
        refusals[..2].iter().all(|why| why.contains("read-only")),
        "{refusals:?}"
    );
    assert!(refusals[2].contains("secure discard"), "{refusals:?}");
    written
        .iter()
        .try_for_each(|file| assert_marked(lab, file))?;

    lab.download(&qed, &image)?;
    let reads = ["read -P 0 0 512", "read -P 7 512 512", "read -P 0 1k 63k"];
    tool("qemu-io")
        .args(reads.map(|read| ["-c", read]).concat())
        .arg(&image)
        .run();
    Ok(())
}

fn blkback_passes_on_what_its_device_says(lab: &Lab) -> Result<()> {
    let removable = lab.sh("modprobe sd_mod; modprobe null_blk nr_devices=1 memory_backed=1 gb=4096
         modprobe scsi_debug delay=0 removable=1 physblk_exp=3 lbpu=1 unmap_granularity=32
         until ls /sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block 2>/dev/null | grep .
         do sleep 0.2; done")?;
    let config = (lab.quod()?)
        .disk(Disk::blkback(&format!("/dev/{removable}")))
        .disk(Disk::blkback("/dev/nullb0"));
    let commands = for_each("xvda xvdb", "selftest {} --destroy; inspect {}");
    let outcome = lab
        .run(&config.commands(commands + "fill xvdb 3T 4 85"))?
        .success()?;
    assert_inspected(
        &outcome,
        &[
            ("removable", "true false"),
            ("physical-block-size", "4096 512"),
            ("trim-granularity", "16384"),
            ("blocks", "16384 8589934592"),
            ("flush", "flush none"),
        ],
    );
    let far = "dd if=/dev/nullb0 iflag=skip_bytes skip=3072G bs=4 count=1 status=none";
    assert_eq!(lab.sh(far)?, "UUUU");
    lab.sh("modprobe -r scsi_debug null_blk").map(drop)
}

fn each_cap_holds_on_blkback(lab: &Lab) -> Result<()> {
    for [order, queues, segments, persistent] in [[0, 1, 11, 0], [4, 1, 32, 1], [0, 4, 256, 0]] {
        let file = lab.blank(SIZE)?;
        let options = format!(
            "max-ring-order={order} max-queues={queues} max-segments={segments} persistent={persistent}"
        );
        let commands = format!(
            "selftest xvda --destroy; bench xvda {LOAD}; {} inspect xvda",
            mark("xvda")
        );
        let config = lab.quod()?.options(&options).disk(Disk::blkback(&file));
        let outcome = lab.run(&config.commands(commands))?.success()?;
        let found = ["ring-pages", "queues", "max-segments"].map(|key| outcome.value(key).ok());
        assert_eq!(found, [1 << order, queues, segments].map(Some));
        assert_eq!(
            outcome.value::<u64>("indirect-requests")? > 0,
            segments > 11
        );
        assert_marked(lab, &file)?;

        let agreed = lab.sh("dmesg | grep 'xen-blkback.*queues' | tail -n 1")?;
        assert!(
            agreed.contains(&format!("using {queues} queues")),
            "{agreed}"
        );
        assert_eq!(
            agreed.contains("persistent grants"),
            persistent == 1,
            "{agreed}"
        );
    }
    Ok(())
}

/// blkback offers flushes and barriers together, just as it connects. So its device is handed to
/// it late, with the guest paused until the one offer has been taken away.
fn barriers_stand_in_for_flushes(lab: &Lab) -> Result<()> {
    let file = lab.blank(SIZE)?;
    let device = lab.sh(&format!("losetup -f --show {file}"))?;
    let disk = Disk::blkback(&device)
        .stock_script()
        .parameter("script=/bin/true");
    let commands = format!("bench xvda {LOAD}; {} inspect xvda", mark("xvda"));
    let guest = lab.start(
        &lab.quod()?
            .options("connect-timeout=300")
            .disk(disk)
            .commands(commands),
    )?;
    let id = guest.domid();
    lab.sh(&format!(
        "export XENBUS_PATH=backend/vbd/{id}/51712
         reach() {{ until [ $(xenstore-read $1/state) = $2 ]; do sleep 0.1; done; }}
         reach /local/domain/{id}/device/vbd/51712 3; xl pause {id}
         quod-hotplug add; reach $XENBUS_PATH 4
         xenstore-rm $XENBUS_PATH/feature-flush-cache; xl unpause {id}"
    ))?;
    assert_inspected(&guest.wait()?.success()?, &[("flush", "barrier")]);
    assert_marked(lab, &file)
}

fn many_disks_in_every_numbering(lab: &Lab) -> Result<()> {
    let names = [
        ("hda", "xvda"),
        ("hdb", "xvdb"),
        ("hdd", "xvdd"),
        ("xvdc", "xvdc"),
        ("sde", "xvde"),
        ("sdf2", "xvdf2"),
        ("xvdg3", "xvdg3"),
        ("xvdp", "xvdp"),
        ("16640", "xvdq"),
        ("xvdr", "xvdr"),
        ("d26p20", "xvdaa20"),
        ("32768", "xvddy"),
    ];
    let (mut config, mut commands, mut files) = (lab.quod()?, String::new(), Vec::new());
    for (byte, (vdev, name)) in (b'a'..).zip(names) {
        let file = lab.blank(1 << 20)?;
        config = config.disk(Disk::blkback(&file).vdev(vdev));
        commands += &format!("fill {name} 0 1 {byte}; ");
        files.push(file);
    }
    let all = names.map(|(_, name)| name).join(" ");
    commands += &format!("bench {all} rw=randwrite bs=4k iodepth=8 runtime=0.3 verify=1 offset=4k");
    assert_eq!(
        lab.run(&config.commands(commands))?.success()?.json().len(),
        names.len()
    );
    assert_eq!(
        lab.sh(&format!("head -qc 1 {}", files.join(" ")))?,
        "abcdefghijkl"
    );
    Ok(())
}

fn a_hundred_reconnections_leak_nothing(lab: &Lab) -> Result<()> {
    let config = lab.quod()?.options("max-queues=2 max-ring-order=0");
    let mut guest = lab.start(&config.disk(Disk::blkback(&lab.blank(SIZE)?)))?;
    let keys = format!(
        "xenstore-ls -f /local/domain/{}/device | cut -d' ' -f1 | sort",
        guest.domid()
    );
    let mut listings = Vec::new();
    for cycles in [2, 100] {
        guest.type_keys(format!(
            "repeat {cycles} rebind xvda; fill xvda 0 1M 1; counters\r"
        ));
        guest.wait_for("ports: ")?;
        listings.push(lab.sh(&keys)?);
    }
    guest.type_keys("poweroff\r");
    let outcome = guest.wait()?.success()?;
    assert_eq!(listings[0], listings[1]);
    // With timing alone the heap varies by some 11 KB from one reading to the next.
    for (counter, slack) in [("grants", 0), ("ports", 0), ("heap-used", 24 << 10)] {
        let values: Result<Vec<u64>, _> = outcome
            .values(counter)
            .into_iter()
            .map(str::parse)
            .collect();
        let values = values?;
        assert!(values[1] <= values[0] + slack, "{counter}: {values:?}");
    }
    Ok(())
}

fn a_backend_in_a_driver_domain(lab: &Lab) -> Result<()> {
    let job = "modprobe -a loop xenfs xen-blkback; mount -t xenfs xenfs /proc/xen
        truncate -s 8M /tmp/disk; losetup /dev/loop0 /tmp/disk
        xl devd -F &
        echo serving
        until [ \"$(head -c 4 /tmp/disk | tr -d '\\0')\" = UUUU ]; do sleep 1; done
        echo marked; wait";
    let mut driver = lab.start(
        &lab.linux(job, &[])?
            .memory(384)
            .setting("driver_domain = 1"),
    )?;
    driver.wait_for("serving")?;
    let disk = Disk::blkback("/dev/loop0").parameter(&format!("backend={}", driver.name()));
    let commands = "selftest xvda --destroy; fill xvda 0 4 85; inspect xvda";
    let outcome = lab
        .run(&lab.quod()?.disk(disk).commands(commands))?
        .success()?;
    assert_eq!(outcome.value::<u32>("backend-domain")?, driver.domid());
    assert!(outcome.value::<bool>("persistent")? && outcome.value::<u64>("indirect-requests")? > 0);
    driver.wait_for("marked")?;
    driver.destroy().map(drop)
}

fn every_kind_of_disk_on_qdisk(lab: &Lab) -> Result<()> {
    let (written, (fixed, hash)) = ([lab.blank(SIZE)?, lab.blank(SIZE)?], noise(lab)?);
    // Under xl, QEMU has only 512-byte sectors, and fails to make a read-only disk but a CD-ROM.
    let (sector_size, ring_pages, last, cdroms) = match lab.kind() {
        HostKind::Xen => (512, 4, Disk::qdisk(&fixed).cdrom(), "false false true true"),
        HostKind::QemuXen => (
            4096,
            1,
            Disk::qdisk(&fixed).read_only(),
            "false false true false",
        ),
    };
    let config = (lab.quod()?)
        .disk(Disk::qdisk(&written[0]))
        .disk(Disk::qdisk(&written[1]).sector_size(sector_size))
        .disk(Disk::qdisk(&fixed).cdrom())
        .disk(last);
    let commands = [
        for_each("xvda xvdb xvdc xvdd", "selftest {} --destroy; inspect {}"),
        format!("bench xvda xvdb {LOAD}; rebind xvda; rebind xvdb; "),
        for_each("xvda xvdb", &mark("{}")),
        for_each("xvdc xvdd", "sha256 {}"),
    ];
    let outcome = lab.run(&config.commands(commands.concat()))?.success()?;
    assert_inspected(
        &outcome,
        &[
            ("block-size", &format!("512 {sector_size} 512 512")),
            ("size", "8388608 8388608 1048576 1048576"),
            ("cdrom", cdroms),
            ("read-only", "false false true true"),
            ("persistent", "false false false false"),
            ("max-segments", "11 11 11 11"),
        ],
    );
    assert_eq!(outcome.value::<u32>("ring-pages")?, ring_pages);
    outcome
        .shows(&format!("{hash}xvdc"))?
        .shows(&format!("{hash}xvdd"))?;
    written.iter().try_for_each(|file| assert_marked(lab, file))
}
