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
use quod_xtask::build;
use quod_xtask::lab::DEFAULT_LIMIT;
use quod_xtask::process::spawn;
use quod_xtask::project::{Project, cargo};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{LocalModes, tcgetattr};

use crate::harness::{Lab, scenarios};

scenarios![Xen: [
    run_returns_the_status_and_the_writes,
    run_fits_files_to_the_guest_in_any_folder,
    gdb_stops_a_guest_whose_crash_is_then_explained,
    a_killed_run_leaves_no_trace,
    the_shell_works_on_a_terminal,
    bad_arguments_are_refused_by_name,
    a_bundle_boots_with_xl,
]];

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

fn run_fits_files_to_the_guest_in_any_folder(lab: &Lab) -> Result<()> {
    let here = |name, words: &str| {
        tool(name)
            .current_dir(lab.path(""))
            .args(words.split(' '))
            .run()
    };
    fs::write(lab.path("base"), vec![b'x'; 1_000_000])?;
    here("qemu-img", "create -f qed -b ./base -F raw top.qed 2M");
    here("qemu-img", "convert top.qed before");
    let empty = fs::metadata(lab.path("top.qed"))?.len();

    let mut run = quod(&["run", "--disk=top.qed", "--input=base", "--kernel"]);
    run.arg(lab.kernel(&build::Args::default())?);
    let commands = "qed open xvdb --backing xvda; sha256 xvdb.qed; fill xvdb.qed 1M 512 7";
    let output = run
        .current_dir(lab.path(""))
        .args(["--", commands])
        .output()?;
    assert!(output.status.success(), "{output:?}");
    let notes = String::from_utf8(output.stderr)?;
    assert!(notes.contains("xvda is base, read-only, padded"), "{notes}");
    assert!(notes.contains("xvdb is top.qed, with "), "{notes}");
    let sum = here("sha256sum", "before");
    assert!(String::from_utf8(output.stdout)?.contains(&sum[..64]));

    // It has gained a table and a cluster, and has no room left that QEMU would call leaked.
    assert_eq!(
        fs::metadata(lab.path("top.qed"))?.len(),
        empty + (320 << 10)
    );
    here("qemu-img", "check top.qed");
    here("qemu-img", "convert top.qed after");
    assert_eq!(fs::read(lab.path("after"))?[(1 << 20) + 511..][..2], [7, 0]);
    assert_eq!(fs::metadata(lab.path("base"))?.len(), 1_000_000);
    Ok(())
}

fn gdb_stops_a_guest_whose_crash_is_then_explained(lab: &Lab) -> Result<()> {
    let faults = build::Args {
        example: Some("faults".into()),
        features: Some("fat".into()),
        no_default_features: true,
    };
    let (kernel, disk) = (build::kernel(&Project::find()?, &faults)?, lab.path("disk"));
    fs::write(&disk, [1; 512])?;
    let mut run = quod(&["run", "--gdb", "--keep-disks", "--timeout=300", "--kernel"]);
    run.arg(&kernel).arg("--disk").arg(&disk);
    run.args(["--", "mark-disk panic"]);
    run.stdout(Stdio::null()).stderr(Stdio::piped());
    let mut run = spawn(run)?;
    let mut notes = run.stderr.take().unwrap();
    read_until(&mut notes, "-ex '")?;
    let connect = read_until(&mut notes, "'")?;

    let mut gdb = tool("gdb");
    gdb.args(["-nx", "-batch"]).arg(build::symbols_of(&kernel));
    for command in [
        "set remotetimeout 120",
        connect.trim_end_matches('\''),
        "break quod::fatal::panic",
        "continue",
        "backtrace",
        "stepi",
        "detach",
    ] {
        gdb.args(["-ex", command]);
    }
    let session = gdb.run();
    assert!(session.contains("Breakpoint 1, "), "{session}");
    assert!(session.contains("examples/faults.rs:"), "{session}");

    let notes = std::io::read_to_string(notes)?;
    assert!(notes.contains("0: faults::main"), "{notes}");
    assert_eq!(run.wait()?.code(), Some(1));
    assert_eq!(fs::read(disk)?[..5], *b"mark\x01");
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
    fs::write(lab.path("empty"), [])?;
    fs::write(lab.path("good"), [0; 512])?;
    for (words, cause) in [
        ("run --disk @absent", "absent: No such file"),
        ("run --disk @", "not a regular file"),
        ("run --disk @empty", "it is empty"),
        ("run --gdb --host xen", "--host qemu-xen"),
        ("backtrace @good", "no line has"),
        ("image --input @absent", "absent"),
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
    let input = lab.path("an input");
    fs::write(&input, "of odd length")?;
    image.arg("--input").arg(input);
    image.args([
        "--",
        r#"mount xvdb /d; cp "/d/it's a, note" /d/b; cat /d/b; cp xvda /d/a; cat /d/a"#,
    ]);
    image.run();

    let mut tar = tool("tar");
    tar.current_dir(bundle).arg("-cSf").arg(&archive).arg(".");
    tar.run();
    let (archive, folder) = (lab.upload(archive)?, lab.new_path());
    let console = lab.sh(&format!(
        "mkdir {folder}; cd {folder}; tar -xmf {archive}
         sha256sum -c SHA256SUMS
         ./start -F
         cat /var/log/xen/console/guest-bundled.log"
    ))?;
    assert!(console.contains("from the folder"), "{console}");
    assert!(console.contains("of odd length"), "{console}");
    assert!(console.contains("quod: exit 0"), "{console}");
    Ok(())
}

/// A command that runs the tool.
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

/// Returns what was read. It fails if the run ends first, which has a deadline of its own.
fn read_until(from: &mut impl Read, text: &str) -> Result<String> {
    let (mut seen, mut byte) = (Vec::new(), [0]);
    while !seen.ends_with(text.as_bytes()) {
        let more = from.read_exact(&mut byte).is_ok();
        ensure!(more, "no {text:?} in {:?}", String::from_utf8_lossy(&seen));
        seen.extend(byte);
    }
    Ok(String::from_utf8_lossy(&seen).into_owned())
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
