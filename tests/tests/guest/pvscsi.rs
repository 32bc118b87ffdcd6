//! scsifront against Linux's scsiback and LIO.

use std::fs;

use anyhow::Result;
use quod_tests::{Run, random_bytes, tool};
use quod_xtask::lab::{Disk, Guest};

use crate::harness::{Lab, scenarios};

scenarios![Xen: [every_kind_of_unit, units_come_and_go, resumes_under_load]];

const MIB: u64 = 1 << 20;

/// Types `commands` at the prompt, and returns what they print.
fn ask(guest: &mut Guest, commands: &str) -> Result<String> {
    guest.type_keys(format!("{commands}\recho \"fin\"ished\r"));
    guest.wait_for("finished\n")
}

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
        conformance sda; inspect sda
        conformance sdb; inspect sdb
        conformance sdc; try scsi send sdc 2a000000000000000000
        conformance sdd; fill sdd 2T 512 0x5a
        conformance sde
        qed create sdf 16M; conformance sdf.qed; mkfs fat sdf.qed; mount sdf /d
        cp sdc /d/copy.bin; umount /d
        fill sda 0 64M 1; discard sda 0 63M
        scsi list
        scsi send 0:0:0:0 12000000ff00 --in 255
        scsi send sda 42000000000000001800 --out "0016 0010 00000000 000000000001f800 00000400 00000000"
        scsi send sda 000000000000 --abort-after 0
        try scsi send sda c00000000000
        scsi reset sda; sha256 sda 0 512
    "#;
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

    assert_eq!(outcome.console.matches("conformance: ok").count(), 6);
    for (key, values) in [
        ("block-size", ["512", "4096"]),
        ("trim", ["true", "false"]),
        ("write-cache", ["true", "false"]),
        ("force-unit-access", ["true", "false"]),
        ("max-segments", ["128", "128"]),
    ] {
        assert_eq!(outcome.values(key), values, "{key}");
    }
    assert!(outcome.value::<u64>("indirect-requests")? > 0);
    assert_eq!(outcome.values("transferred"), ["36", "24", "0"]);
    expect(
        &outcome.console,
        &[
            "1:2:3:4  LIO-ORG",
            "data protect: write protected",
            "illegal request: unknown command",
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
    let mut guest = lab.start(&lab.quod()?)?;
    guest.wait_for("> ")?;
    let idle = ask(&mut guest, "counters")?;
    guest.attach(Disk::scsi(&first).vdev("0:0:0:0"))?;
    ask(&mut guest, "wait sda")?;

    guest.type_keys("bench sda rw=randwrite bs=4k iodepth=8 runtime=4 verify=1\r");
    guest.attach(Disk::scsi(&second).vdev("0:0:1:0"))?;
    guest.wait_for("\"verified\"")?;
    ask(
        &mut guest,
        "wait sdb; mkfs fat sdb; mount sdb /d; write /d/note kept",
    )?;
    guest.detach("0:0:1:0")?;
    expect(&ask(&mut guest, "sha256 sdb")?, &["error:", "sdb"]);
    let copy = lab.path("second.raw");
    lab.download(&second, &copy)?;
    tool("fsck.fat").arg("-n").arg(&copy).run();
    assert_eq!(
        tool("mtype").arg("-i").arg(&copy).arg("::note").run(),
        "kept"
    );

    lab.sh(&format!(
        "truncate -s 16M {first}; quod-scsi resize {}",
        guest.name()
    ))?;
    expect(
        &ask(&mut guest, "fill sda 15M 1M 1; inspect sda")?,
        &["size: 16777216"],
    );

    let backend = format!("/local/domain/0/backend/vscsi/{}/0", guest.domid());
    lab.sh(&format!("xenstore-write {backend}/state 6"))?;
    guest.wait_for("scsi0: the backend closed")?;
    expect(
        &ask(&mut guest, "sha256 sda")?,
        &["error:", "the backend closed"],
    );
    expect(
        &ask(&mut guest, "rebind sda; try flush sda; conformance sda")?,
        &["may have been lost", "conformance: ok"],
    );

    lab.sh(&format!("quod-scsi detach {} 0", guest.name()))?;
    let after = ask(&mut guest, "sleep 0.5; counters")?;
    for key in ["grants: ", "ports: "] {
        expect(
            &after,
            &[idle.lines().find(|line| line.starts_with(key)).unwrap()],
        );
    }
    guest.type_keys("poweroff\r");
    guest.wait()?.success().map(drop)
}

fn resumes_under_load(lab: &Lab) -> Result<()> {
    let config = lab
        .quod()?
        .memory(32)
        .disk(Disk::scsi(&lab.blank(16 * MIB)?))
        .disk(Disk::scsi(&lab.blank(16 * MIB)?));
    let mut guest = lab.start(&config)?;
    guest.wait_for("> ")?;
    ask(
        &mut guest,
        "qed create sdb 8M; mkfs fat sdb.qed; mount sdb /d; write /d/note before",
    )?;
    for migrate in [false, true] {
        guest.type_keys(
            "echo \"load\"ed; bench sda rw=randwrite bs=64k iodepth=32 runtime=6 verify=1\r",
        );
        guest.wait_for("loaded\n")?;
        if migrate {
            guest.migrate()?;
        } else {
            let image = guest.save()?;
            assert!(
                !guest.console().contains("\"verified\""),
                "the load ended too soon"
            );
            guest.restore(&image)?;
        }
        guest.wait_for("\"verified\"")?;
    }
    expect(
        &ask(
            &mut guest,
            "write /d/more after; umount /d; mount sdb /d; cat /d/note /d/more",
        )?,
        &["before", "after"],
    );
    guest.type_keys("poweroff\r");
    let outcome = guest.wait()?.success()?;
    assert!(!outcome.console.contains("error"), "{}", outcome.console);
    Ok(())
}
