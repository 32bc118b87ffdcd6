//! QED in the guest, on real disks, with QEMU's tools as the judge.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use anyhow::{Result, ensure};
use quod_tests::crash::STALE;
use quod_tests::{Run, random_bytes, tool};
use quod_xtask::lab::Disk;

use crate::harness::{Lab, scenarios};

scenarios![Xen: [
    a_backing_chain_on_a_4kn_disk,
    a_sparse_64_tib_image_in_16_mib,
    discard_repair_and_a_disk_that_grows,
    destroy_in_mid_write_loses_nothing_flushed,
]];

const MIB: usize = 1 << 20;

/// Runs a command line of plain words in the scenario's folder.
fn run(lab: &Lab, line: &str) -> String {
    let mut words = line.split(' ');
    let mut command = tool(words.next().unwrap());
    command.current_dir(lab.path("")).args(words).run()
}

fn qemu_io(lab: &Lab, image: &str, commands: impl IntoIterator<Item = String>) {
    let commands = commands.into_iter().flat_map(|text| ["-c".into(), text]);
    tool("qemu-io").arg(lab.path(image)).args(commands).run();
}

/// Gives an image room that is not zero, and puts it in the host.
fn upload_with_room(lab: &Lab, image: &str, room: usize) -> Result<String> {
    let mut file = File::options().append(true).open(lab.path(image))?;
    file.write_all(&vec![STALE; room])?;
    lab.upload(lab.path(image))
}

/// Fetches an image, which QEMU must find free of corruption.
fn download_sound(lab: &Lab, disk: &str, image: &str) -> Result<()> {
    lab.download(disk, lab.path(image))?;
    let check = tool("qemu-img")
        .arg("check")
        .arg(lab.path(image))
        .output()?;
    ensure!(matches!(check.status.code(), Some(0 | 3)), "{check:?}");
    Ok(())
}

/// An image's content as QEMU reads it, and the line that the guest's `sha256` prints for that.
fn content(lab: &Lab, image: &str) -> Result<(Vec<u8>, String)> {
    run(lab, &format!("qemu-img convert -f qed {image} flat"));
    let line = format!("{}  {image}.qed\n", &run(lab, "sha256sum flat")[..64]);
    Ok((fs::read(lab.path("flat"))?, line))
}

fn a_backing_chain_on_a_4kn_disk(lab: &Lab) -> Result<()> {
    // The raw base starts as a QED image does, so only NO_PROBE keeps it raw.
    run(lab, "qemu-img create -f qed base.raw 1G");
    let mut base = fs::read(lab.path("base.raw"))?;
    base.extend(random_bytes(1, MIB + 1024));
    fs::write(lab.path("base.raw"), &base)?;
    run(
        lab,
        "qemu-img create -f qed -o cluster_size=4k -F raw -b base.raw xvdb 2M",
    );
    qemu_io(
        lab,
        "xvdb",
        ["write -P 1 1M 5k".into(), "write -z 512k 8k".into()],
    );
    run(lab, "qemu-img create -f qed -F qed -b xvdb xvda 3M");
    run(lab, "qemu-img create -f qed -u -F qed -b xvde xvdd 1M");
    run(lab, "qemu-img create -f qed -u -F qed -b xvdd xvde 1M");
    let (mut expected, hash) = content(lab, "xvda")?;

    let top = upload_with_room(lab, "xvda", 2 * MIB)?;
    let mut config = lab.quod()?.disk(Disk::blkback(&top).sector_size(4096));
    let others = ["xvdb", "base.raw", "xvdd", "xvde"].map(|name| lab.upload(lab.path(name)));
    let others = others.into_iter().collect::<Result<Vec<_>>>()?;
    for other in &others {
        config = config.disk(Disk::blkback(other));
    }
    let job = "try sha256 xvda.qed; try sha256 xvdd.qed; \
        qed open xvdb --ro --backing xvdc; sha256 xvda.qed; \
        fill xvda.qed 0x100200 512 2; fill xvda.qed 0x100600 512 3; \
        fill xvda.qed 0x13fe01 200k 4; zero xvda.qed 0x60200 192k; \
        qed resize xvda 4M; fill xvda.qed 0x3ffe00 512 5; qed check xvda";
    let outcome = lab.run(&config.commands(job))?.success()?;
    for text in ["\"base.raw\"", "--backing", "xvdd is a loop", &hash] {
        outcome.shows(text)?;
    }

    expected.resize(4 * MIB, 0);
    for (offset, length, byte) in [
        (0x100200, 512, 2),
        (0x100600, 512, 3),
        (0x13fe01, 200 << 10, 4),
        (0x60200, 192 << 10, 0),
        (0x3ffe00, 512, 5),
    ] {
        expected[offset..][..length].fill(byte);
    }
    download_sound(lab, &top, "xvda")?;
    ensure!(content(lab, "xvda")?.0 == expected, "QEMU reads other data");
    ensure!(lab.read(&others[0])? == fs::read(lab.path("xvdb"))?);
    ensure!(lab.read(&others[1])? == base);
    Ok(())
}

fn a_sparse_64_tib_image_in_16_mib(lab: &Lab) -> Result<()> {
    // More slices than the cache holds, in tables all over the image, up to its last sector.
    let place = |index: u64| (64 << 40) - 512 - index / 10 * (4 << 40) - index % 10 * (32 << 20);
    let places = || (0..160).map(|index| (place(index), index + 1));
    let mut script = String::from("qed create xvda 64T\n");
    script.extend(places().map(|(at, byte)| format!("fill xvda.qed {at} 512 {byte}\n")));
    script += "inspect xvda.qed\nqed close xvda\nqed check xvda\n";
    script += &format!("sha256 xvda.qed {} 512\n", place(0));

    let disk = lab.blank(32 << 20)?;
    let config = lab.quod()?.memory(16).disk(Disk::blkback(&disk));
    let outcome = lab.run(&config.ramdisk(&lab.write(script)?))?.success()?;
    assert_eq!(outcome.value::<u64>("tables")?, 16);
    assert_eq!(outcome.value::<u64>("data-clusters")?, 160);
    assert!(outcome.value::<u64>("cached-slices")? <= 128);
    fs::write(lab.path("ones"), [1; 512])?;
    outcome.shows(&run(lab, "sha256sum ones")[..64])?;

    download_sound(lab, &disk, "huge")?;
    let reads = places().map(|(at, byte)| {
        [
            format!("read -P {byte} {at} 512"),
            format!("read -P 0 {} 512", at - 512),
        ]
    });
    qemu_io(lab, "huge", reads.flatten());
    Ok(())
}

fn discard_repair_and_a_disk_that_grows(lab: &Lab) -> Result<()> {
    run(lab, "qemu-img create -f qed xvda 4G");
    qemu_io(lab, "xvda", ["write -P 7 0 4M".into()]);
    // The L1 table's second entry points past the end.
    let file = File::options().write(true).open(lab.path("xvda"))?;
    file.write_all_at(&(1_u64 << 40).to_le_bytes(), (64 << 10) + 8)?;
    let disk = lab.upload(lab.path("xvda"))?;
    let stored =
        || Ok::<u64, anyhow::Error>(lab.sh(&format!("stat -c %b {disk}"))?.parse::<u64>()? * 512);

    let mut guest = lab.start(&lab.quod()?.disk(Disk::blkback(&disk)))?;
    guest.wait_for("quod> ")?;
    let mut ask = |commands: &str, answer: &str| {
        guest.type_keys(format!("{commands}\r"));
        guest.wait_for(answer)
    };
    ask(
        "qed open xvda",
        "L2 table 1 at 0x10000000000 runs past the end",
    )?;
    ask("qed check xvda", "errors: 1")?;
    ensure!(
        lab.read(&disk)? == fs::read(lab.path("xvda"))?,
        "a corrupt image was written"
    );
    ask("qed check xvda --repair", "repaired: 1")?;
    ask("fill xvda.qed 8M 1M 8", "no room")?;

    let before = stored()?;
    ask(
        "discard xvda.qed 1M 2M; flush xvda.qed; inspect xvda.qed",
        "free-clusters: 32\n",
    )?;
    assert_eq!(before - stored()?, 2 << 20, "the host's file has the hole");
    ask("fill xvda.qed 8M 2M 8; fill xvda.qed 10M 1M 9", "no room")?;

    lab.grow(&disk, file.metadata()?.len() + (1 << 20))?;
    // The guest hears of the new size in its own time.
    let has_grown =
        |_| ask("inspect xvda.qed", "syncs:").is_ok_and(|text| text.contains("free-clusters: 16"));
    ensure!((0..200).any(has_grown), "the image gained no room");
    ask(
        "fill xvda.qed 10M 1M 9; inspect xvda.qed",
        "free-clusters: 0\n",
    )?;
    guest.type_keys("poweroff\r");
    guest.wait()?.success()?;

    lab.download(&disk, lab.path("xvda"))?;
    run(lab, "qemu-img check xvda");
    let reads = ["7 0 1M", "0 1M 2M", "7 3M 1M", "8 8M 2M", "9 10M 1M"];
    qemu_io(lab, "xvda", reads.map(|read| format!("read -P {read}")));
    Ok(())
}

const SLOTS: usize = 8;
const SLOT_BYTES: usize = MIB / 2;
const ROUNDS: usize = 4000;

/// A round fills most of one slot with a byte, and discards another: (offset, byte, offset).
fn round(number: usize) -> (usize, u8, usize) {
    let slot = |number| number % SLOTS * SLOT_BYTES;
    (
        slot(number) + 512,
        1 + (number % 200) as u8,
        slot(number + 3),
    )
}

fn destroy_in_mid_write_loses_nothing_flushed(lab: &Lab) -> Result<()> {
    let length = SLOT_BYTES - 1024;
    let script = (0..ROUNDS).map(|number| {
        let (filled, byte, discarded) = round(number);
        format!(
            "fill xvda.qed {filled} {length} {byte}; discard xvda.qed {discarded} {SLOT_BYTES}; \
             flush xvda.qed; echo flushed: {number}\n"
        )
    });
    let script = lab.write(script.collect::<String>())?;
    run(
        lab,
        &format!("qemu-img create -f qed xvda {}", SLOTS * SLOT_BYTES),
    );
    let disk = upload_with_room(lab, "xvda", 5 * MIB)?;
    // Without discard, a freed cluster keeps its old bytes for a wrong pointer to show.
    let config = lab
        .quod()?
        .disk(Disk::blkback(&disk).parameter("no-discard"));

    let mut guest = lab.start(&config.clone().ramdisk(&script))?;
    guest.wait_for("flushed: 20\n")?;
    let outcome = guest.destroy()?;
    let reported = outcome.values("flushed").len() - 1;
    ensure!(reported + 1 < ROUNDS, "the guest had finished");

    download_sound(lab, &disk, "xvda")?;
    let (found, hash) = content(lab, "xvda")?;
    // The last lines may not have left the guest, so the round that was cut is this or a later one.
    let mut before = vec![0; found.len()];
    let is_cut_in = |number| {
        let (mut after, (filled, byte, discarded)) = (before.clone(), round(number));
        after[filled..][..length].fill(byte);
        after[discarded..][..SLOT_BYTES].fill(0);
        let mut sectors = found
            .chunks(512)
            .zip(before.chunks(512).zip(after.chunks(512)));
        let fits =
            number >= reported && sectors.all(|(found, (old, new))| found == old || found == new);
        before = after;
        fits
    };
    let mut rounds = reported.saturating_sub(2 * SLOTS)..reported + 100;
    ensure!(
        rounds.any(is_cut_in),
        "the image is in no state from round {reported} on"
    );

    let job = "qed check xvda; sha256 xvda.qed; fill xvda.qed 0 4M 255";
    lab.run(&config.commands(job))?.success()?.shows(&hash)?;
    download_sound(lab, &disk, "xvda")?;
    qemu_io(lab, "xvda", ["read -P 255 0 4M".into()]);
    Ok(())
}
