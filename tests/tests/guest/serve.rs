//! Quod as the backend of Quod and of Linux.

pub mod long;
mod store;

use anyhow::{Result, ensure};
use quod_xtask::lab::{DEFAULT_LIMIT, Disk, Ending, Shell};

use self::store::{Store, detach_from_dom0};
use crate::harness::{Lab, scenarios};

scenarios![Xen: [
    quod_conforms_and_comes_and_goes_in_16_mib,
    linux_meets_a_resize_a_failed_flush_and_a_crash,
]];

fn quod_conforms_and_comes_and_goes_in_16_mib(lab: &Lab) -> Result<()> {
    let [image, large, base] = [64, 8, 1].map(|mib| lab.blank(mib << 20));
    let disks = [
        Disk::blkback(&image?),
        Disk::blkback(&large?).sector_size(4096),
        Disk::blkback(&base?).read_only(),
    ];
    let mut store = Store::start(lab, 16, disks, "qed create xvda 32M")?;
    let ports = store.ports()?;

    let config = (lab.quod()?.options("max-ring-order=4"))
        .disk(store.disk("xvda.qed"))
        .disk(store.disk("/dev/xvdb"))
        .disk(store.disk("xvdc").read_only());
    let mut guest = Shell::of_quod(lab.start(&config)?)?;
    let checks = "selftest xvda --destroy; selftest xvdb --destroy; selftest xvdc; inspect xvdb";
    let seen = guest.ask(checks)?;
    for text in [
        "block-size: 4096",
        "queues: 4",
        "ring-pages: 16",
        "trim: true",
    ] {
        ensure!(seen.contains(text), "no {text} in {seen}");
    }
    let seen = store.run("lsblk; stats; try fill xvda.qed 0 512 1")?;
    let domain = guest.guest.domid();
    let has_row = |words: &str| {
        let starts = |line: &str| {
            Vec::from_iter(line.split_whitespace())
                .join(" ")
                .starts_with(words)
        };
        seen.lines().any(starts)
    };
    ensure!(
        has_row(&format!("xvdc {domain} xvdc ro connected")),
        "{seen}"
    );
    ensure!(seen.contains("FLUSHES") && seen.contains(&format!("served to domain {domain}")));

    guest.ask("fill xvda 1M 1M 7")?;
    let hash = guest.ask("sha256 xvda 1M 256k")?;
    guest.guest.detach("xvdb")?;
    guest.guest.detach("xvdc")?;
    guest.guest.migrate()?;
    ensure!(guest.ask("sha256 xvda 1M 256k")? == hash);
    guest.guest.destroy()?;
    store.assert_holds_nothing(lab, ports)?;
    store.shut_down()
}

fn linux_meets_a_resize_a_failed_flush_and_a_crash(lab: &Lab) -> Result<()> {
    let file = lab.blank(8 << 20)?;
    let below = lab.sh(&format!("losetup -f --show {file}"))?;
    let linear = format!("0 16384 linear {below} 0");
    lab.sh(&format!(
        "modprobe dm-flakey; dmsetup create served --table '{linear}'"
    ))?;
    let disks = [lab.blank(32 << 20)?, "/dev/mapper/served".into()];
    let mut store = Store::start(
        lab,
        32,
        disks.map(|it| Disk::blkback(&it)),
        "qed create xvda 8M",
    )?;
    store.attach_to_dom0(lab, "xvda.qed", "xvdp")?;
    store.attach_to_dom0(lab, "xvdb", "xvdq")?;
    lab.sh(
        "fio --name=verify --filename=/dev/xvdp --direct=1 --ioengine=libaio --iodepth=16 \
             --rw=randwrite --bsrange=512-256k --verify=crc32c --verify_fatal=1 --end_fsync=1
         blkdiscard -l 1M /dev/xvdp; cmp -n 1M /dev/xvdp /dev/zero",
    )?;
    store.run("qed resize xvda 16M")?;
    lab.sh("until [ $(cat /sys/block/xvdp/size) = 32768 ]; do sleep 0.1; done")?;

    let write = "dd if=/dev/zero of=/dev/xvdq bs=4k count=1 oflag=direct";
    let switch =
        |table: &str| format!("dmsetup load served --table '{table}'; dmsetup resume served");
    let failing = format!("0 16384 flakey {below} 0 0 1000 1 error_writes");
    lab.sh(&format!("{write}; {}", switch(&failing)))?;
    ensure!(
        lab.sh("sync /dev/xvdq").is_err(),
        "Linux missed the failed flush"
    );
    lab.sh(&switch(&linear))?;
    ensure!(lab.sh(write).is_err(), "a write followed the failed flush");
    store.shell.guest.wait_for("takes no more writes")?;
    lab.sh("xl block-detach 0 xvdp")?;

    // An NMI could strike in the middle of work on a ring, which no panic elsewhere does. So the
    // store's own disk is stalled first, and the store sleeps while it owes Linux an answer.
    lab.sh("dmsetup suspend served")?;
    let reader = lab.spawn("! dd if=/dev/xvdq of=/dev/null count=1 iflag=direct");
    lab.sh("until grep -q '[1-9]' /sys/block/xvdq/inflight; do sleep 0.1; done; sleep 0.5")?;
    store.shell.guest.xl("trigger {} nmi")?;
    reader.wait(DEFAULT_LIMIT)?;
    lab.sh(
        "until [ $(cat /sys/block/xvdq/size) = 0 ]; do sleep 0.1; done
         dmsetup resume served",
    )?;
    ensure!(store.shell.guest.wait()?.ending == Ending::Crash);
    detach_from_dom0(lab, "xvdq")
}
