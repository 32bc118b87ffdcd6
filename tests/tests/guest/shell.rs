//! The commands in a small guest, from a script and from `xl console`.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use quod_tests::{Run, random_bytes, tool};
use quod_xtask::lab::{DEFAULT_LIMIT, Disk};

use crate::harness::{Lab, scenarios};

scenarios![Xen: [a_script_runs_every_command, the_longest_chain_fits, xl_console_is_a_terminal]];

const SCRIPT: &str = r#"
# ext4 in an overlay, whose backing disk holds known bytes.
wait xvdc 60
qed create xvda 24M --cluster 16k --backing xvdb
qed open xvda --backing xvdb
sha256 xvda.qed 0 2M
qed resize xvda 32M; mkfs ext4 xvda.qed; mount xvda /e
try format xvdb

format xvdc; fill xvdc 1 1M 0x41; zero xvdc 2 1M; discard xvdc 4M 1M; flush xvdc; rebind xvdc
sha256 xvdc 0 3
bench xvdc rw=randwrite bs=16k iodepth=8 runtime=0.5 verify=1
mkfs fat xvdc; mount xvdc /f

mkdir "/e/größe 1"; cp xvdb /f/copy; cp /f/copy "/e/größe 1"; mv "/e/größe 1/copy" /e/moved
write /f/note "two\nlines"; write /f/gone x; rm /f/gone; cat /f/note
sync; ls /e; df; lsblk; stats xvda --clear; inspect xvda.qed
umount /e; qed check xvda; qed close xvda; qed check xvda --repair

ramdisk ram0 1M; selftest ram0 --destroy; time repeat 2 sleep 0.05; counters; help
echo the end"#;

fn a_script_runs_every_command(lab: &Lab) -> Result<()> {
    let base = random_bytes(1, 2 << 20);
    fs::write(lab.path("xvdb"), &base)?;
    let hash = tool("sha256sum").arg(lab.path("xvdb")).run();
    let disks = [lab.blank(24 << 20)?, lab.write(&base)?, lab.blank(8 << 20)?];
    // As Notepad saves it.
    let text = format!("\u{feff}{}", SCRIPT.replace('\n', "\r\n"));
    let script = lab.write(Vec::from_iter(
        text.encode_utf16().flat_map(u16::to_le_bytes),
    ))?;
    let config = lab.quod()?.memory(16).ramdisk(&script);
    let config = disks
        .iter()
        .fold(config, |config, disk| config.disk(Disk::blkback(disk)));

    let outcome = lab.run(&config)?.success()?;
    for text in [
        &format!("{}  xvda.qed\n", &hash[..64]),
        "failed: format: xvdb is in use: xvda.qed is mounted on /e\n",
        // Of a zero, an A and a zero.
        "d4d29ef957b92b016e425e5ede5f20b65dbd044f4c4d823ae2a385ba69e57fe5  xvdc\n",
        "\ntwo\nlines\n",
        "  größe 1/\n",
        "selftest ram0: ok\n",
        "\nthe end\n",
    ] {
        outcome.shows(text)?;
    }
    assert!(outcome.json()[0]["verified"].as_u64() > Some(0));
    assert!(outcome.value::<u64>("hypercalls")? > 0);

    assert!(lab.read(&disks[1])? == base);
    lab.download(&disks[0], lab.path("top.qed"))?;
    lab.download(&disks[2], lab.path("fat"))?;
    let judge = |program: &str, arguments: &[&str]| {
        tool(program)
            .current_dir(lab.path(""))
            .args(arguments)
            .run()
    };
    // QEMU finds the backing file by the name that the guest stored.
    judge("qemu-img", &["convert", "top.qed", "ext4"]);
    judge("e2fsck", &["-fn", "ext4"]);
    judge("debugfs", &["-R", "dump moved moved", "ext4"]);
    assert!(fs::read(lab.path("moved"))? == base);
    judge("fsck.fat", &["-n", "fat"]);
    assert_eq!(judge("mtype", &["-i", "fat", "::note"]), "two\nlines");
    Ok(())
}

/// Opening a chain recurses, and the guest's stack and heap are small.
fn the_longest_chain_fits(lab: &Lab) -> Result<()> {
    let mut script = String::from("ramdisk ram0 64k; fill ram0 0 64k 7; sha256 ram0\n");
    for (below, level) in (0..).zip(1..=32) {
        script += &format!("ramdisk ram{level} 128k\n");
        script += &format!("qed create ram{level} 64k --cluster 4k --backing ram{below}\n");
    }
    script += "qed close ram1; sha256 ram32.qed\n";
    script += "ramdisk ram33 128k; qed create ram33 64k --cluster 4k --backing ram32";
    let config = lab.quod()?.memory(16).ramdisk(&lab.write(script)?);
    let outcome = lab.run(&config)?.failure("more than 32 images")?;
    let hash = outcome
        .console
        .lines()
        .find_map(|line| line.strip_suffix("  ram0"));
    outcome.shows(&format!("{}  ram32.qed\n", hash.unwrap()))?;
    Ok(())
}

fn xl_console_is_a_terminal(lab: &Lab) -> Result<()> {
    let disks = [lab.blank(4 << 20)?, lab.blank(1 << 40)?];
    let config = lab
        .quod()?
        .disk(Disk::blkback(&disks[0]))
        .disk(Disk::blkback(&disks[1]));
    let mut guest = lab.start(&config)?;
    guest.wait_for("quod> ")?;
    // The host has no script(1), but Xen's tools bring Python.
    let on_terminal = "python3 -c 'import pty, sys; pty.spawn(sys.argv[1:])'";
    let terminal = lab.spawn(&format!("exec {on_terminal} xl console {}", guest.name()));
    // Keys that come before xl has made the terminal raw are lost.
    let began = Instant::now();
    while guest.console().matches("quod> ").count() < 2 {
        if !terminal.is_running() || began.elapsed() > DEFAULT_LIMIT {
            terminal.kill();
            bail!("no console: {:?}", terminal.wait(DEFAULT_LIMIT)?);
        }
        terminal.send(b"\r");
        sleep(Duration::from_millis(500));
    }

    for (keys, answer) in [
        ("mkfs fat xvda; mount xvda /d\r", "xvda on /d"),
        ("rite /d/naïve onx\x7fe\x1b[Hw\r", "\nquod> "),
        ("cat /d/n\t\r", "\none\n"),
        ("\x1b[A\x1b[A two\r\x1b[A\x1b[A\r", "\none two\n"),
        ("nonsense\r", "error: unknown command \"nonsense\""),
        ("sha256 xvdb\r", " of 1 TiB (0%)"),
        ("\x03", "error: sha256: interrupted\nquod> "),
        ("help cp\r", "usage: cp [-r|-a] FROM... TO"),
    ] {
        terminal.send(keys.as_bytes());
        guest.wait_for(answer)?;
    }
    terminal.send(b"poweroff\r");
    guest.wait()?.success()?;
    let screen = terminal.wait(DEFAULT_LIMIT)?.output;
    assert!(screen.contains("\r\none two\r\nquod> "), "{screen:?}");

    lab.download(&disks[0], lab.path("fat"))?;
    tool("fsck.fat").arg("-n").arg(lab.path("fat")).run();
    Ok(())
}
