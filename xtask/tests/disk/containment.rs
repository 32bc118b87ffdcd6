//! What an image, the worker that parses it, and other programs can reach meanwhile.

use std::fs;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::process::{Child, Command, Stdio};

use anyhow::Result;
use rustix::process::{Pid, Signal, kill_process};

use crate::folder::Folder;

/// Starts `quod disk sh` with these words, and returns once its worker has mounted the image.
fn hold(here: &Folder, words: &str) -> Result<Child> {
    let mut quod = here.start(&format!("sh {words} -- echo; sleep 1000"))?;
    quod.stdout.as_mut().unwrap().read_exact(&mut [0])?;
    Ok(quod)
}

fn worker_of(quod: &Child) -> Result<i32> {
    let mut children = String::new();
    for thread in fs::read_dir(format!("/proc/{}/task", quod.id()))? {
        children += &fs::read_to_string(thread?.path().join("children"))?;
    }
    Ok(children.trim().parse()?)
}

fn stop(quod: Child) -> Result<String> {
    kill_process(Pid::from_child(&quod), Signal::TERM)?;
    Ok(String::from_utf8(quod.wait_with_output()?.stderr)?)
}

#[test]
fn the_worker_is_confined_and_holds_only_what_it_was_given() -> Result<()> {
    let here = Folder::new()?;
    here.tool("mkfs.fat -C raw 1024")?;
    // The tool itself inherits this one, as it might from a shell.
    let inherited = fs::File::open(here.path(""))?;
    rustix::io::fcntl_setfd(&inherited, rustix::io::FdFlags::empty())?;
    let quod = hold(&here, "raw --ro")?;
    let worker = worker_of(&quod)?;
    let read = |name: &str| fs::read_to_string(format!("/proc/{worker}/{name}"));
    assert!(read("status")?.contains("NoNewPrivs:\t1\nSeccomp:\t2"));
    assert!(!read("environ")?.contains("QUOD_CACHE"));
    let held = fs::read_dir(format!("/proc/{worker}/fd"))?;
    let held = Vec::from_iter(held.map(|fd| fs::read_link(fd.unwrap().path()).unwrap()));
    let starts = [
        "socket:",
        "/dev/null",
        "pipe:",
        here.path("raw").to_str().unwrap(),
    ]
    .map(String::from);
    assert_eq!(held.len(), starts.len(), "{held:?}");
    assert!(
        held.iter()
            .zip(starts)
            .all(|(path, start)| path.to_str().unwrap().starts_with(&start))
    );
    // The link's own mode says how the descriptor was opened.
    assert_eq!(
        fs::symlink_metadata(format!("/proc/{worker}/fd/3"))?.mode() & 0o200,
        0
    );

    kill_process(Pid::from_raw(worker).unwrap(), Signal::KILL)?;
    let error = String::from_utf8(quod.wait_with_output()?.stderr)?;
    assert!(
        error.contains("ended before its work did: signal: 9"),
        "{error}"
    );
    here.refuses(
        "sh raw --timeout 0.2 -- sleep 1000",
        "did not finish in 200ms",
    )
}

#[test]
fn qemu_cannot_write_an_image_that_the_tool_has_open() -> Result<()> {
    let here = Folder::new()?;
    here.tool("mkfs.fat -C raw 1024")?;
    here.tool("qemu-img convert -O qed raw image")?;
    let qemu = |words: &str| match here.tool(&format!("qemu-io -f qed {words} image")) {
        Ok(_) => "opened".to_owned(),
        Err(error) => error.to_string(),
    };
    let (reads, writes) = ("-r -c length", "-c flush");

    let reader = hold(&here, "image --ro")?;
    assert_eq!(qemu(reads), "opened");
    assert!(qemu(writes).contains("Failed to get \"write\" lock"));
    stop(reader)?;
    let writer = hold(&here, "image")?;
    assert!(qemu(reads).contains("Failed to get shared \"write\" lock"));
    assert!(qemu(writes).contains("Failed to get \"write\" lock"));
    assert_eq!(stop(writer)?, "error: interrupted\n");
    assert_eq!(qemu(writes), "opened");
    here.tool("qemu-img check image")?;

    let mut qemu_io: Command = quod_xtask::lab::Tree::tools()?.tool("qemu-io")?;
    qemu_io.arg("-r").arg(here.path("image"));
    let mut reader = qemu_io
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    // Its prompt says that the image is open.
    reader.stdout.as_mut().unwrap().read_exact(&mut [0])?;
    here.disk("ls image")?;
    here.refuses("write image /new", "in use")?;
    Ok(reader.wait_with_output().map(drop)?)
}

#[test]
fn no_name_in_an_untrusted_image_is_followed() -> Result<()> {
    let here = Folder::new()?;
    here.write("private/note", "private")?;
    here.write("public/note", "public")?;
    here.tool("mke2fs -q -d private secret 1M")?;
    here.tool("mke2fs -q -d public base 1M")?;
    here.tool("qemu-img create -f qcow2 -b secret -F raw middle")?;
    here.tool("qemu-img create -f qed -b middle -F qcow2 top")?;

    assert_eq!(here.disk("cat top /note")?, "private");
    let followed = here.remarks("ls top")?;
    assert!(followed.contains("file \"middle\"") && followed.contains("file \"secret\""));
    for action in [
        "ls top",
        "get top / copy",
        "write top /new",
        "sh top",
        "create new --from top",
    ] {
        here.refuses(&format!("{action} --untrusted"), "\"middle\", and no name")?;
    }
    for action in [
        "ls top --backing middle",
        "check middle",
        "create new --backing middle",
    ] {
        here.refuses(&format!("{action} --untrusted"), "\"secret\"")?;
    }
    assert_eq!(here.remarks("info top --untrusted")?, "");
    assert!(!here.path("new").exists() && !here.path("copy").exists());

    let given = "cat top /note --untrusted --backing middle --backing base";
    assert_eq!(here.disk(given)?, "public");
    here.disk("create new --untrusted --from middle --backing base")?;
    here.tool("qemu-img compare -F raw new base")?;
    here.refuses("ls base --backing secret", "--backing secret is not used")
}

#[test]
fn an_untrusted_image_gives_a_copy_no_privileges() -> Result<()> {
    let here = Folder::new()?;
    here.awkward_tree()?;
    here.tool("mke2fs -q -t ext4 -d tree raw 16M")?;
    let mode = |name| fs::metadata(here.path(name)).map(|it| it.mode() & 0o7777);
    assert!(
        here.remarks("get raw /program plain --untrusted")?
            .contains("set-ID bits")
    );
    here.disk("get raw /program whole --untrusted --keep-privileges")?;
    assert_eq!((mode("plain")?, mode("whole")?), (0o755, 0o4755));
    Ok(())
}
