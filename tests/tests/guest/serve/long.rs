//! Serving at length. These run only with `QUOD_SERVE=1`.

use std::fs;

use anyhow::{Result, ensure};
use quod_tests::{Run, random_bytes, tool};
use quod_xtask::build;
use quod_xtask::lab::{Config, DEFAULT_LIMIT, Disk, Shell};

use super::store::{Store, detach_from_dom0};
use crate::harness::{Lab, scenarios};

scenarios![Xen: [
    sixteen_guests_on_one_base,
    linux_boots_from_an_overlay_and_its_backend_is_destroyed,
    linux_is_told_of_a_shutdown,
    a_counted_ring_and_eight_pages_of_segments,
    the_example_serves_disks_of_its_own,
]];

const MIB: usize = 1 << 20;

/// Runs a command line of plain words in the scenario's folder.
fn run(lab: &Lab, line: &str) -> String {
    let mut words = line.split(' ');
    let mut command = tool(words.next().unwrap());
    command.current_dir(lab.path("")).args(words).run()
}

/// Starts a storage domain of 32 MiB on an ext4 that holds the folder `sr`. Also returns its disk.
fn store_of_images(lab: &Lab, mib: u64, setup: &str) -> Result<(Store, String)> {
    run(
        lab,
        &format!("mke2fs -q -t ext4 -b 4096 -d sr sr.ext4 {mib}M"),
    );
    let disk = lab.upload(lab.path("sr.ext4"))?;
    let setup = format!("mount xvda /sr; {setup}");
    Ok((Store::start(lab, 32, [Disk::blkback(&disk)], &setup)?, disk))
}

/// Replays the journal of `file`, which e2fsck must then find sound.
fn check_ext(lab: &Lab, file: &str) {
    run(lab, &format!("e2fsck -p -E journal_only {file}"));
    run(lab, &format!("e2fsck -fn {file}"));
}

/// Checks the storage domain's filesystem, and copies its files to the folder `out`.
fn fetch_images(lab: &Lab, disk: &str) -> Result<()> {
    lab.download(disk, lab.path("sr.ext4"))?;
    check_ext(lab, "sr.ext4");
    fs::create_dir(lab.path("out"))?;
    let mut debugfs = tool("debugfs");
    debugfs
        .current_dir(lab.path(""))
        .args(["-R", "rdump / out", "sr.ext4"])
        .run();
    Ok(())
}

/// Has QEMU check an image, in which leaks are no fault, and write its content to the file `flat`.
fn flatten(lab: &Lab, image: &str) -> Result<()> {
    let check = tool("qemu-img")
        .arg("check")
        .arg(lab.path(image))
        .output()?;
    ensure!(matches!(check.status.code(), Some(0 | 3)), "{check:?}");
    run(lab, &format!("qemu-img convert -f qed {image} flat"));
    Ok(())
}

fn sixteen_guests_on_one_base(lab: &Lab) -> Result<()> {
    let base = Vec::from_iter(random_bytes(1, 4 * MIB).iter().map(|byte| byte & 15));
    fs::write(lab.path("base"), &base)?;
    fs::create_dir(lab.path("sr"))?;
    run(lab, "qemu-img convert -c -O qcow2 base sr/base.qcow2");
    let (mut store, disk) = store_of_images(lab, 128, "df")?;
    let (ports, mut guests) = (store.ports()?, Vec::new());
    for index in 0..16 {
        store.run(&format!(
            "qed create /sr/{index}.qed --backing /sr/base.qcow2"
        ))?;
        let config = lab.quod()?.memory(16).setting("on_reboot = \"restart\"");
        let config = config.disk(store.disk(&format!("/sr/{index}.qed")));
        guests.push(Shell::of_quod(lab.start(&config)?)?);
    }
    let load = "bench xvda rw=randwrite bs=8k iodepth=8 offset=2M size=1M verify=1 runtime=";
    for (index, guest) in guests.iter_mut().enumerate() {
        guest.begin(&format!(
            "{load}3; fill xvda 1001 300k {index}; flush xvda; echo flushed"
        ))?;
    }
    for guest in &mut guests {
        let output = guest.finish()?;
        ensure!(output.ends_with("flushed\n"), "{output}");
    }
    ensure!(store.run("lsblk")?.matches("connected").count() == 16);

    let saved = guests[0].guest.save()?;
    guests[0].guest.restore(&saved)?;
    guests[0].ask(&format!("{load}0.2"))?;
    guests[1].begin("reboot")?;
    guests[1].finish()?;
    store.wait_until_listed(16, "connected")?;
    for mut guest in guests.drain(2..) {
        guest.begin(&format!("{load}1000"))?;
        guest.guest.destroy()?;
    }
    drop(guests);
    store.assert_holds_nothing(lab, ports)?;
    store.run("rm /sr/15.qed")?;
    store.shut_down()?;

    fetch_images(lab, &disk)?;
    for index in 0..15 {
        flatten(lab, &format!("out/{index}.qed"))?;
        let (found, mut expected) = (fs::read(lab.path("flat"))?, base.clone());
        expected[1001..][..300 << 10].fill(index);
        ensure!(found[..2 * MIB] == expected[..2 * MIB] && found[3 * MIB..] == base[3 * MIB..]);
    }
    Ok(())
}

fn linux_boots_from_an_overlay_and_its_backend_is_destroyed(lab: &Lab) -> Result<()> {
    fs::create_dir(lab.path("sr"))?;
    let mut convert = tool("qemu-img");
    convert.args("convert -c -f raw -O qcow2 -o compression_type=zstd".split(' '));
    convert
        .arg(lab.guest_root_file())
        .arg(lab.path("sr/debian.qcow2"))
        .run();
    let setup = "qed create /sr/root.qed --backing /sr/debian.qcow2; qed create /sr/data.qed 64M";
    let (store, disk) = store_of_images(lab, 600, setup)?;

    let job = "grep '^/dev/xvda / ' /proc/mounts
        mount -o remount,rw /
        fio --name=verify --filename=/var/fio --size=4M --direct=1 --ioengine=libaio --iodepth=16 \
            --rw=randwrite --bsrange=4k-128k --verify=crc32c --verify_fatal=1 --verify_state_save=0
        echo kept >/var/note
        mount -o remount,ro /
        mke2fs -q -t ext4 /dev/xvdb; mount -t ext4 /dev/xvdb /tmp
        seq 50000 >/tmp/flushed; sync /tmp/flushed /tmp
        for file in $(seq 100000); do
            seq 9000 >/tmp/$((file % 50)); sync /tmp/$((file % 50))
            [ $file != 5 ] || echo writing
        done";
    let config = lab
        .linux(job, &["max_ring_page_order=1"])?
        .options("tree=/dev/xvda");
    let config = config
        .disk(store.disk("/sr/root.qed"))
        .disk(store.disk("/sr/data.qed"));
    let mut linux = lab.start(&config)?;
    linux.wait_for("/dev/xvda / ext4")?;
    linux.wait_for("err= 0")?;
    linux.wait_for("writing")?;
    lab.sh("! grep -qs '^Name:.qemu' /proc/[0-9]*/status")?;
    store.shell.guest.destroy()?;
    linux.destroy()?;

    fetch_images(lab, &disk)?;
    let read = |path: &str| {
        let mut debugfs = tool("debugfs");
        debugfs
            .args(["-R", &format!("cat {path}")])
            .arg(lab.path("flat"))
            .run()
    };
    flatten(lab, "out/root.qed")?;
    run(lab, "e2fsck -fn flat");
    assert_eq!(read("/var/note"), "kept\n");
    flatten(lab, "out/data.qed")?;
    check_ext(lab, "flat");
    assert!(read("/flushed") == String::from_iter((1..=50000).map(|line| format!("{line}\n"))));
    Ok(())
}

fn linux_is_told_of_a_shutdown(lab: &Lab) -> Result<()> {
    let store = Store::start(lab, 16, [Disk::blkback(&lab.blank(8 << 20)?)], "df")?;
    store.attach_to_dom0(lab, "xvda", "xvdp")?;
    let reader = lab.spawn(
        "while dd if=/dev/xvdp of=/dev/null iflag=direct bs=64k status=none &&
             [ $(cat /sys/block/xvdp/size) != 0 ]; do echo; done",
    );
    reader.take_output(DEFAULT_LIMIT);
    store.shut_down()?;
    // It must get an error, and not hang.
    reader.wait(DEFAULT_LIMIT)?;
    detach_from_dom0(lab, "xvdp")
}

fn a_counted_ring_and_eight_pages_of_segments(lab: &Lab) -> Result<()> {
    let config = lab.quod()?.disk(Disk::blkback(&lab.blank(32 << 20)?));
    let mut store = lab.start(&config.commands("serve --segments 4096"))?;
    store.wait_for("serving until shutdown")?;
    let mut guest = Shell::of_quod(lab.start(&lab.quod()?)?)?;
    guest.guest.xl("pause")?;
    guest.guest.attach(Disk::served(store.name(), "xvda"))?;
    let (back, front) = (store.domid(), guest.guest.domid());
    lab.sh(&format!(
        "xenstore-rm /local/domain/{back}/backend/vbd/{front}/51712/max-ring-page-order"
    ))?;
    guest.guest.xl("unpause")?;
    let load = "bench xvda rw=write bs=16M iodepth=1 once=1 verify=1";
    let seen = guest.ask(&format!("wait xvda; {load}; inspect xvda"))?;
    ensure!(
        seen.contains("ring-pages: 4") && seen.contains("max-transfer: 16777216"),
        "{seen}"
    );

    let missing = guest
        .guest
        .attach(Disk::served(store.name(), "/no/such.qed"));
    ensure!(missing.is_err(), "xl took a bad target");
    store.wait_for("nothing is mounted")?;
    let reason = lab.sh(&format!("xenstore-read /local/domain/{back}/error/serve"))?;
    ensure!(reason.contains("nothing is mounted"), "{reason}");
    drop(guest);
    store.xl("shutdown")?;
    store.wait()?.success().map(drop)
}

fn the_example_serves_disks_of_its_own(lab: &Lab) -> Result<()> {
    let kernel = lab.kernel(&build::Args {
        example: Some("scratch_disks".into()),
        features: Some("serve".into()),
        no_default_features: true,
    })?;
    let mut server = lab.start(&Config::new(kernel).memory(16))?;
    let guest = lab.quod()?.disk(Disk::served(server.name(), "4"));
    lab.run(&guest.commands("selftest xvda --destroy"))?
        .success()?;
    server.xl("shutdown")?;
    server
        .wait()?
        .success()?
        .shows("4 MiB for domain")
        .map(drop)
}
