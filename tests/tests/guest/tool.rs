//! The `quod` tool, used as a person would use it.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use quod_tests::{Run, tool};
use quod_xtask::lab::DEFAULT_LIMIT;
use quod_xtask::process::spawn;
use quod_xtask::project::cargo;
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{LocalModes, tcgetattr};

use crate::harness::{Lab, scenarios};

scenarios![Xen: [
    the_demo_keeps_its_note,
    run_returns_the_status_and_the_writes,
    a_killed_run_leaves_no_trace,
    the_shell_works_on_a_terminal,
    bad_arguments_are_refused_by_name,
    a_bundle_boots_with_xl,
]];

fn the_demo_keeps_its_note(_: &Lab) -> Result<()> {
    let output = quod(&["run"]).run();
    assert!(output.contains("A guest was here"), "{output}");
    assert_eq!(output.matches("quod: exit 0\n").count(), 2, "{output}");
    Ok(())
}

fn run_returns_the_status_and_the_writes(lab: &Lab) -> Result<()> {
    let [disk, scsi] = ["a \"disk\", 1", "it's -scsi"].map(|name| lab.path(name));
    for file in [&disk, &scsi] {
        fs::write(file, vec![1; 1 << 20])?;
    }
    let mut run = quod(&["run", "--memory=16"]);
    run.arg("--disk").arg(&disk).arg("--scsi").arg(&scsi);
    let commands = r#"fill xvda 0 512 2; fill sda 512 512 3; echo "a  'b'"; nonsense"#;
    let output = run.args(["--", commands]).output()?;

    assert_eq!(output.status.code(), Some(1), "{output:?}");
    let console = String::from_utf8(output.stdout)?;
    assert!(console.contains("a  'b'\nerror:"), "{console}");
    assert_eq!(fs::read(disk)?[511..513], [2, 1]);
    assert_eq!(fs::read(scsi)?[511..513], [1, 3]);
    Ok(())
}

fn a_killed_run_leaves_no_trace(lab: &Lab) -> Result<()> {
    let disk = lab.path("disk");
    fs::write(&disk, vec![1; 1 << 20])?;
    let mut run = quod(&["run", "--host=qemu-xen", "--disk"]);
    run.arg(&disk).stdout(Stdio::piped());
    run.args([
        "--",
        "fill xvda 0 1M 2; flush xvda; echo written; sleep 600",
    ]);
    let mut run = spawn(run)?;
    read_until(run.stdout.as_mut().unwrap(), "written\n")?;

    let children = children(&run)?;
    assert!(!children.is_empty());
    run.kill()?;
    run.wait()?;
    // A process that has ended but is not yet reaped has no command line.
    let lives =
        |pid: &String| fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|c| !c.is_empty());
    let began = Instant::now();
    while children.iter().any(lives) {
        ensure!(began.elapsed() < DEFAULT_LIMIT, "QEMU outlived the run");
        sleep(Duration::from_millis(50));
    }
    assert!(fs::read(&disk)? == vec![1; 1 << 20]);
    assert_eq!(fs::read_dir(lab.path(""))?.count(), 1);
    Ok(())
}

fn the_shell_works_on_a_terminal(lab: &Lab) -> Result<()> {
    let disk = lab.path("disk");
    fs::write(&disk, vec![1; 1 << 20])?;
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let mut user = File::from(pty::openpt(flags)?);
    pty::unlockpt(&user)?;
    let terminal = pty::ioctl_tiocgptpeer(&user, flags)?;
    let mut run = quod(&["run", "--shell", "--timeout=300", "--disk"]);
    run.arg(&disk).stdin(terminal.try_clone()?).stdout(terminal);
    let mut run = spawn(run)?;

    read_until(&mut user, "quod> ")?;
    for (keys, answer) in [
        ("echo onx\x7fe\r", "\none\r\n"),
        ("\x1b[A two\r", "\none two\r\n"),
        (
            "fill xvda 0 512 2; echo dozing; sleep 600\r",
            "\ndozing\r\n",
        ),
        ("\x03", "quod> "),
        ("\x1d", "quod: exit 0"),
    ] {
        user.write_all(keys.as_bytes())?;
        read_until(&mut user, answer)?;
    }
    assert!(run.wait()?.success());
    let modes = tcgetattr(&user)?.local_modes;
    assert!(modes.contains(LocalModes::ECHO | LocalModes::ICANON));
    assert_eq!(fs::read(disk)?[511..513], [2, 1]);
    Ok(())
}

fn bad_arguments_are_refused_by_name(lab: &Lab) -> Result<()> {
    fs::write(lab.path("ragged"), [0; 700])?;
    fs::write(lab.path("good"), [0; 512])?;
    for (words, cause) in [
        ("run --disk @absent", "absent: No such file"),
        ("run --disk @", "not a regular file"),
        ("run --disk @ragged", "700 bytes"),
        ("run --disk @good --scsi @good", "given twice"),
        ("run --host qemu-xen --scsi @good", "no pvSCSI"),
        ("run --script @absent", "absent"),
        ("new @", "not an empty folder"),
        ("new @9lives", "9lives"),
        ("image --out @", "not an empty folder"),
        ("image --prefix /a,b", "/a,b"),
    ] {
        let argument = |word: &str| match word.strip_prefix('@') {
            Some(name) => lab.path(name),
            None => word.into(),
        };
        let output = quod(&[]).args(words.split(' ').map(argument)).output()?;
        let error = String::from_utf8(output.stderr)?;
        assert_eq!(output.status.code(), Some(1), "{words}: {error}");
        assert!(error.contains(cause), "{words}: {error}");
    }
    Ok(())
}

fn a_bundle_boots_with_xl(lab: &Lab) -> Result<()> {
    let [files, bundle, archive] = ["my, files", "a 'bundle'", "tar"].map(|name| lab.path(name));
    fs::create_dir(&files)?;
    fs::write(files.join("it's a, note"), "from the folder\n")?;
    let mut image = quod(&["image", "--name=bundled", "--from"]);
    image.arg(files).arg("--out").arg(&bundle);
    image.args([
        "--",
        r#"mount xvda /d; cp "/d/it's a, note" /d/b; cat /d/b"#,
    ]);
    image.run();

    let mut tar = tool("tar");
    tar.current_dir(bundle).arg("-cSf").arg(&archive).arg(".");
    tar.run();
    let (archive, folder) = (lab.upload(archive)?, lab.new_path());
    let console = lab.sh(&format!(
        "mkdir {folder}; cd {folder}; tar -xmf {archive}
         sha256sum -c SHA256SUMS
         xl create -F guest.cfg
         cat /var/log/xen/console/guest-bundled.log"
    ))?;
    assert!(console.contains("from the folder"), "{console}");
    assert!(console.contains("quod: exit 0"), "{console}");
    Ok(())
}

pub fn quod(arguments: &[&str]) -> Command {
    static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
        cargo().args(["xtask", "--version"]).run();
        let this = std::env::current_exe().unwrap();
        this.parent().and_then(Path::parent).unwrap().join("quod")
    });
    let mut quod = Command::new(&*PROGRAM);
    quod.args(arguments).stdin(Stdio::null());
    quod
}

/// Ends in an error if the run does, which has a deadline of its own.
fn read_until(from: &mut impl Read, text: &str) -> Result<()> {
    let (mut seen, mut byte) = (Vec::new(), [0]);
    while !seen.ends_with(text.as_bytes()) {
        let more = from.read_exact(&mut byte).is_ok();
        ensure!(more, "no {text:?} in {:?}", String::from_utf8_lossy(&seen));
        seen.extend(byte);
    }
    Ok(())
}

fn children(parent: &Child) -> Result<Vec<String>> {
    let mut children = Vec::new();
    for process in fs::read_dir("/proc")? {
        let process = process?;
        let status = fs::read_to_string(process.path().join("status")).unwrap_or_default();
        if status.contains(&format!("\nPPid:\t{}\n", parent.id())) {
            children.push(process.file_name().to_string_lossy().into_owned());
        }
    }
    Ok(children)
}
