//! scsifront against Linux's scsiback and LIO.

use std::fs;

use anyhow::Result;
use quod_tests::{Run, random_bytes, tool};
use quod_xtask::lab::{Disk, Shell};

use crate::harness::{Lab, scenarios};

scenarios![Xen: [every_kind_of_unit, units_come_and_go, an_unready_unit_is_named_and_tried_again, resumes_under_load]];

const MIB: u64 = 1 << 20;

#[track_caller]
fn expect(output: &str, texts: &[&str]) {
    for text in texts {
        assert!(output.contains(text), "no {text:?} in:\n{output}");
    }
}

fn every_kind_of_unit(lab: &Lab) -> Result<()> {
    let (image, content) = (lab.path("disk.qed"), random_bytes(5, MIB as usize));
    let (plain, protected) = (lab.blank(64 * MIB)?, lab.write(&content)?);
    let (huge, host_of_image) = (lab.blank(3 << 40)?, lab.blank(32 * MIB)?);
    let device = lab.sh(&format!("losetup --find --show {}", lab.blank(8 * MIB)?))?;
    let script = r#"
        selftest sda --destroy
        selftest sdb --destroy; inspect sdb
        selftest sdc --destroy; try scsi send sdc 2a000000000000000100 --out 00
        selftest sdd --destroy; fill sdd 2T 512 0x5a
        selftest sde --destroy
        qed create sdf 16M; selftest sdf.qed --destroy; mkfs fat sdf.qed; mount sdf /d
        cp sdc /d/copy.bin; umount /d
        fill sda 0 64M 1; discard sda 0 63M
        scsi list
        # WRITE with force-unit-access, which the disk itself does not trust LIO with.
        scsi send sda 2a080001ffff00000100 --out ONES
        try scsi send sda 28000000000000000100 --out ONES
        scsi send 0:0:0:0 12000000ff00 --in 255
        scsi send sda 42000000000000001800 --out "0016 0010 00000000 000000000001f800 00000400 00000000"
        scsi send sda 000000000000 --abort-after 0
        try scsi send sda c00000000000
        # LIO gives descriptor sense for a disk of this size.
        try scsi send sdd 8800ffffffffffff0000000000010000 --in 512
        scsi reset sda; try scsi send sda 000000000000
        scsi reset sda; sha256 sda 0 512; inspect sda
    "#
    .replace("ONES", &"01".repeat(512));
    let config = lab
        .quod()?
        .ramdisk(&lab.write(script)?)
        .disk(Disk::scsi(&host_of_image).vdev("1:2:3:4"))
        .disk(Disk::scsi(&device).vdev("1:0:0:0"))
        .disk(Disk::scsi(&plain))
        .disk(
            Disk::scsi(&lab.blank(8 * MIB)?)
                .sector_size(4096)
                .parameter("--write-through --no-unmap"),
        )
        .disk(Disk::scsi(&protected).read_only())
        .disk(Disk::scsi(&huge));
    let outcome = lab.run(&config)?.success()?;

    for (key, values) in [
        ("block-size", ["4096", "512"]),
        ("trim", ["false", "true"]),
        ("write-cache", ["false", "true"]),
        ("force-unit-access", ["false", "false"]),
        ("max-segments", ["128", "128"]),
        ("retries", ["0", "1"]),
    ] {
        assert_eq!(outcome.values(key), values, "{key}");
    }
    assert!(outcome.value::<u64>("indirect-requests")? > 0);
    assert_eq!(outcome.values("transferred"), ["512", "96", "24", "0"]);
    expect(
        &outcome.console,
        &[
            "1:2:3:4  LIO-ORG",
            "unit attention: the unit was reset",
            "data protect: write protected",
            "READ takes data from the device",
            "illegal request: unknown command",
            "illegal request: block out of range",
        ],
    );

    assert!(lab.read(&protected)? == content);
    assert_eq!(
        lab.sh(&format!("stat -c %b {plain}"))?,
        "1024",
        "sectors left after both UNMAPs"
    );
    assert_eq!(
        lab.sh(&format!(
            "dd if={huge} bs=4 skip={} count=1 status=none",
            1_u64 << 39
        ))?,
        "ZZZZ"
    );
    lab.download(&host_of_image, &image)?;
    let raw = lab.path("disk.raw");
    tool("qemu-img")
        .args(["convert", "-f", "qed", "-O", "raw"])
        .args([&image, &raw])
        .run();
    tool("fsck.fat").arg("-n").arg(&raw).run();
    tool("mcopy")
        .arg("-i")
        .arg(&raw)
        .arg("::copy.bin")
        .arg(lab.path("copy.bin"))
        .run();
    assert!(fs::read(lab.path("copy.bin"))? == content);
    Ok(())
}

fn units_come_and_go(lab: &Lab) -> Result<()> {
    let (first, second) = (lab.blank(8 * MIB)?, lab.blank(8 * MIB)?);
    let mut shell = Shell::of_quod(lab.start(&lab.quod()?)?)?;
    let (name, domid) = (shell.guest.name().to_owned(), shell.guest.domid());
    let idle = shell.ask("counters")?;
    shell.guest.attach(Disk::scsi(&first).vdev("0:0:0:0"))?;
    shell.ask("wait sda")?;

    shell.begin("bench sda rw=randwrite bs=4k iodepth=8 runtime=4 verify=1")?;
    shell.guest.attach(Disk::scsi(&second).vdev("0:0:1:0"))?;
    expect(&shell.finish()?, &["\"verified\""]);
    shell.ask("wait sdb; mkfs fat sdb; mount sdb /d; write /d/note kept")?;
    shell.guest.detach("0:0:1:0")?;
    expect(&shell.ask("try sha256 sdb")?, &["failed:", "sdb"]);
    let copy = lab.path("second.raw");
    lab.download(&second, &copy)?;
    tool("fsck.fat").arg("-n").arg(&copy).run();
    assert_eq!(
        tool("mtype").arg("-i").arg(&copy).arg("::note").run(),
        "kept"
    );

    lab.sh(&format!("truncate -s 16M {first}; quod-scsi resize {name}"))?;
    expect(
        &shell.ask("fill sda 15M 1M 1; inspect sda")?,
        &["size: 16777216"],
    );

    lab.sh(&format!(
        "xenstore-write /local/domain/0/backend/vscsi/{domid}/0/state 6"
    ))?;
    shell.guest.wait_for("scsi0: the backend closed")?;
    let output = shell.ask("try sha256 sda; rebind sda; try flush sda; selftest sda --destroy")?;
    expect(&output, &["sda: the backend closed", "may have been lost"]);

    lab.sh(&format!("quod-scsi detach {name} 0"))?;
    let after = shell.ask("sleep 0.5; counters")?;
    for key in ["grants: ", "ports: "] {
        let count = |text: &str| {
            text.lines()
                .find(|line| line.starts_with(key))
                .map(String::from)
        };
        assert_eq!(count(&after).unwrap(), count(&idle).unwrap());
    }
    shell.begin("poweroff")?;
    shell.guest.wait()?.failure("is durable").map(drop)
}

fn an_unready_unit_is_named_and_tried_again(lab: &Lab) -> Result<()> {
    // LIO answers little but INQUIRY on a port that is unavailable.
    let (available, unavailable) = (0, 3);
    let set_ports = |state: u8| {
        let groups = "/sys/kernel/config/target/core/fileio_0/*/alua/default_tg_pt_gp";
        lab.sh(&format!(
            "for g in {groups}; do echo {state} >$g/alua_access_state; done"
        ))
    };
    let mut shell = Shell::of_quod(lab.start(&lab.quod()?)?)?;
    shell.guest.xl("pause")?;
    shell
        .guest
        .attach(Disk::scsi(&lab.blank(8 * MIB)?).vdev("0:0:0:0"))?;
    set_ports(unavailable)?;
    shell.guest.xl("unpause")?;
    shell.guest.wait_for("sda: ")?;
    for command in ["try wait sda", "try rebind sda"] {
        expect(
            &shell.ask(command)?,
            &["sda failed to connect", "not ready"],
        );
    }
    set_ports(available)?;
    shell.ask("rebind sda; fill sda 0 4k 1")?;

    // The unit goes with a write that cannot be flushed, and no command is there to hear of it.
    set_ports(unavailable)?;
    shell.guest.detach("0:0:0:0")?;
    expect(
        &shell.ask("try sync")?,
        &["an earlier failure may have lost data: sda"],
    );
    shell.begin("poweroff")?;
    shell.guest.wait()?.failure("is durable").map(drop)
}

fn resumes_under_load(lab: &Lab) -> Result<()> {
    let [loaded, mounted] =
        [lab.blank(16 * MIB)?, lab.blank(16 * MIB)?].map(|path| Disk::scsi(&path));
    let mut shell = Shell::of_quod(lab.start(&lab.quod()?.memory(32).disk(loaded).disk(mounted))?)?;
    shell.ask("qed create sdb 8M; mkfs fat sdb.qed; mount sdb /d; write /d/note before")?;
    for migrate in [false, true] {
        // Only Ctrl-C ends the load, so it is running whenever the guest is suspended.
        shell.begin("repeat 10000 bench sda rw=randwrite bs=64k iodepth=32 runtime=1 verify=1")?;
        shell.guest.wait_for("\"verified\"")?;
        if migrate {
            shell.guest.migrate()?;
        } else {
            let image = shell.guest.save()?;
            shell.guest.restore(&image)?;
        }
        let rounds = |shell: &Shell| shell.guest.console().matches("\"verified\"").count();
        let before = rounds(&shell);
        while rounds(&shell) < before + 2 {
            shell.guest.wait_for("\"verified\"")?;
        }
        shell.guest.type_keys("\x03");
        expect(&shell.finish()?, &["interrupted"]);
    }
    let output = shell.ask("write /d/more after; umount /d; mount sdb /d; cat /d/note /d/more")?;
    expect(&output, &["before", "after"]);
    shell.begin("poweroff")?;
    shell.guest.wait()?.success().map(drop)
}
