//! Each lie that a worker could tell, and what must come of it.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use quod_worker::protocol::{Entry, Item, Kind, Outbox, Reply, Request};
use tempfile::TempDir;

use super::*;

/// What a worker is going to say.
#[derive(Default)]
struct Script(Outbox);

impl Script {
    /// One that has begun a tree whose top is a folder.
    fn tree() -> Self {
        Self::default().add(0, "top", Kind::Directory)
    }

    fn say(mut self, reply: Reply, payload: &[u8]) -> Self {
        self.0.push(&reply, payload).unwrap();
        self
    }

    fn item(self, item: Item) -> Self {
        self.say(Reply::Item(item), b"")
    }

    fn data(self, offset: u64, bytes: &[u8]) -> Self {
        self.say(Reply::Item(Item::Data { offset }), bytes)
    }

    fn add(self, depth: usize, name: &str, kind: Kind) -> Self {
        self.item(Item::Entry(entry(depth, name, kind)))
    }

    fn file(self, depth: usize, name: &str) -> Self {
        (self.add(depth, name, Kind::File(4)).data(0, b"evil")).item(Item::EndOfFile)
    }

    fn link(self, depth: usize, name: &str, target: &str) -> Self {
        self.add(depth, name, Kind::Symlink(target.into()))
    }
}

fn entry(depth: usize, name: &str, kind: Kind) -> Entry {
    Entry {
        depth,
        name: name.into(),
        kind,
        mode: 0o755,
        uid: rustix::process::geteuid().as_raw(),
        gid: rustix::process::getegid().as_raw(),
        ..Entry::default()
    }
}

/// A folder with `dest`, and beside it `outside/file`, which must stay as it is.
struct Scene(TempDir);

impl Scene {
    fn new() -> Self {
        let scene = Self(tempfile::tempdir().unwrap());
        fs::create_dir(scene.path("dest")).unwrap();
        fs::create_dir(scene.path("outside")).unwrap();
        fs::write(scene.path("outside/file"), "mine").unwrap();
        scene
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Gets `/` into `dest`, with a limit of 1 MiB. Returns the error's text, which may be empty.
    fn get(&self, script: Script) -> String {
        let state = |name| {
            let it = self.path(name).symlink_metadata().unwrap();
            (it.ino(), it.nlink(), it.mode(), it.ctime(), it.ctime_nsec())
        };
        let before = ["", "outside", "outside/file"].map(state);
        let script = script.item(Item::EndOfTree).say(Reply::Done, b"");
        let outcome = get(script.0.unsent(), "/", &self.path("dest"), 1 << 20);
        assert_eq!(["", "outside", "outside/file"].map(state), before);
        assert_eq!(fs::read(self.path("outside/file")).unwrap(), b"mine");
        let names = fs::read_dir(self.path("dest"))
            .unwrap()
            .map(|it| it.unwrap().file_name());
        let drafts = names.filter(|name| name.to_string_lossy().starts_with(".quod"));
        assert_eq!(drafts.count(), 0);
        outcome
            .err()
            .map(|error| format!("{error:#}"))
            .unwrap_or_default()
    }
}

#[track_caller]
fn refused(script: Script, cause: &str) {
    let error = Scene::new().get(script);
    assert!(error.contains(cause), "{error:?}");
}

#[test]
fn no_name_leads_outside() {
    for name in ["", ".", "..", "../outside/file", "a/b"] {
        refused(Script::tree().file(1, name), "no file can have this name");
        let folder = Script::tree().add(1, name, Kind::Directory);
        refused(folder.file(2, "file"), "no file can have this name");
    }
    refused(Script::tree().file(1, "a\0b"), "Invalid argument");
    // The top is named by the user, so the worker's name for it counts for nothing.
    let scene = Scene::new();
    let script = Script::default().add(0, "../outside", Kind::Directory);
    assert_eq!(scene.get(script.file(1, "file")), "");
    assert_eq!(fs::read(scene.path("dest/file")).unwrap(), b"evil");
}

#[test]
fn no_link_leads_outside() {
    let door = || Script::tree().link(1, "door", "../outside");
    refused(door().file(2, "file"), "out of turn");
    refused(
        door().add(1, "door", Kind::Directory).file(2, "file"),
        "a link is in the way",
    );
    refused(
        door().link(0, "top", "outside").file(1, "file"),
        "out of turn",
    );
    refused(Script::default().link(0, "top", "outside"), "not a folder");
    refused(door().add(1, "hard", Kind::HardLink(0)), "out of turn");
    let by_path = Kind::HardLinkByPath("../outside/file".into());
    refused(door().add(1, "hard", by_path), "out of turn");

    // A link that takes a file's name is itself what a later name is linked to, and replaced.
    let (scene, mut first) = (Scene::new(), entry(1, "first", Kind::File(0)));
    first.shared = Some(0);
    symlink("../outside/file", scene.path("dest/old")).unwrap();
    let script = Script::tree()
        .item(Item::Entry(first))
        .item(Item::EndOfFile);
    let script = script
        .link(1, "first", "../outside/file")
        .add(1, "hard", Kind::HardLink(0));
    assert_eq!(scene.get(script.file(1, "first").file(1, "old")), "");
    assert!(scene.path("dest/hard").is_symlink() && !scene.path("dest/old").is_symlink());
}

#[test]
fn dest_does_not_become_a_link_that_the_next_run_would_follow() {
    let scene = Scene::new();
    let script = Script::default().link(0, "etc", "outside");
    let script = script.item(Item::EndOfTree).say(Reply::Done, b"");
    let get = |dest| get(script.0.unsent(), "/etc", &scene.path(dest), 1 << 20);
    let error = get("new").unwrap_err().to_string();
    assert!(error.contains("give a folder as DEST"), "{error}");
    assert!(!scene.path("new").is_symlink());
    get("dest").unwrap();
    assert!(scene.path("dest/etc").is_symlink());
}

#[test]
fn a_copy_has_no_privileges() {
    let mut program = entry(1, "program", Kind::File(0));
    program.mode = 0o6755;
    let capability = b"\x01\0\0\x02\x80\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0".to_vec();
    program.attributes = vec![
        ("security.capability".into(), capability),
        ("trusted.overlay.redirect".into(), "/etc".into()),
        ("user.note".into(), "kept".into()),
    ];
    let mut disk = entry(1, "disk", Kind::BlockDevice(4095, 7));
    disk.shared = Some(0);
    let script = Script::tree()
        .item(Item::Entry(program))
        .item(Item::EndOfFile);
    let script = script
        .item(Item::Entry(disk))
        .add(1, "again", Kind::HardLink(0));
    let scene = Scene::new();
    assert_eq!(
        scene.get(script.add(1, "char", Kind::CharDevice(4095, 7))),
        ""
    );

    let program = scene.path("dest/program");
    assert_eq!(fs::read_dir(scene.path("dest")).unwrap().count(), 1);
    assert_eq!(program.metadata().unwrap().mode() & 0o7777, 0o755);
    let has = |name| rustix::fs::getxattr(&program, name, &mut [0; 64]).is_ok();
    assert!(has("user.note") && !has("security.capability") && !has("trusted.overlay.redirect"));
}

#[test]
fn a_tree_stays_within_its_limit() {
    let file = |length| Script::tree().add(1, "file", Kind::File(length));
    refused(file(u64::MAX), "--max-bytes");
    refused(file(4).data(0, b"longer"), "outside the file");
    refused(file(4).data(u64::MAX, b"a"), "outside the file");
    refused(file(4).data(0, b"ab").data(1, b"ab"), "or twice");
    refused(file(4).data(0, b"ab"), "out of turn");
    let folders = (1..300).fold(Script::tree(), |script, depth| {
        script.add(depth, "a", Kind::Directory)
    });
    refused(folders, "--max-bytes");
    let empty = |script: Script, _| script.add(1, "same", Kind::Fifo);
    refused((1..300).fold(Script::tree(), empty), "--max-bytes");
}

#[test]
fn its_words_and_frames_are_checked() {
    let failure = Reply::Failed(format!("\x1b[2J\nforged{}", "a".repeat(100_000)));
    let error = Scene::new().get(Script::default().say(failure, b""));
    assert!(error.starts_with("\\x1b[2J\\nforged") && error.len() < 10_000);
    let error = Scene::new().get(Script::tree().file(1, &"\x1b".repeat(100_000)));
    assert!(error.starts_with("/\\x1b") && error.len() < 40_000);
    let (done, total) = (u64::MAX, 0);
    let boast = Script::tree().say(Reply::Progress { done, total }, b"");
    assert_eq!(Scene::new().get(boast.file(1, "file")), "");

    let listing = |replies: &[u8]| {
        let listed = against(replies, |image| {
            list::entries(&mut image.worker, b"/".to_vec())
        });
        listed.unwrap_err().to_string()
    };
    assert!(listing(&[0xff; 8]).contains("passes the limit"));
    assert!(listing(b"\x01\0\0\0\0\0\0\0\x7f").contains("no valid message"));
    assert!(listing(b"\x09\0\0\0\0\0\0\0\0").contains("ended before its work did"));
    assert!(listing(Script::tree().0.unsent()).contains("out of turn"));

    let (host, name) = (DISK.to_owned(), "some\nfile".to_owned());
    let script = Script::default().say(Reply::NeedsBase { host, name }, b"");
    let error = against(script.0.unsent(), Opened::content).unwrap_err();
    assert!(
        error.to_string().contains("\"some\\nfile\", and no name"),
        "{error}"
    );
}

#[test]
fn a_worker_that_is_silent_deaf_or_only_busy_meets_the_timeout() -> Result<()> {
    let limit = Duration::from_millis(50);
    for (is_busy, request) in [(false, 1), (true, 1), (false, 900_000)] {
        let (ours, mut theirs) = UnixStream::pair()?;
        let _open = theirs.try_clone()?;
        let busy = Script::default().say(Reply::Busy, b"");
        thread::spawn(move || while is_busy && theirs.write_all(busy.0.unsent()).is_ok() {});
        let (began, mut worker) = (Instant::now(), Worker::new(Impostor, ours, Some(limit)));
        let error = worker
            .call(&Request::List(vec![b'a'; request]))
            .unwrap_err();
        assert!(
            error.to_string().contains("did not finish in 50ms"),
            "{error}"
        );
        assert!(worker.close().is_err() && began.elapsed() < Duration::from_secs(30));
    }
    Ok(())
}

#[test]
fn with_no_timeout_a_worker_has_for_as_long_as_it_speaks() -> Result<()> {
    let (ours, mut theirs) = UnixStream::pair()?;
    let mut worker = Worker::new(Impostor, ours, None);
    worker.link.silence = Duration::from_millis(150);
    let speaker = thread::spawn(move || {
        let busy = Script::default().say(Reply::Busy, b"");
        let began = Instant::now();
        while began.elapsed() < Duration::from_millis(300) {
            theirs.write_all(busy.0.unsent()).unwrap();
        }
        _ = theirs.write_all(Script::default().say(Reply::Done, b"").0.unsent());
        theirs
    });
    worker.done()?;
    let _open = speaker.join();
    let error = worker.done().unwrap_err().to_string();
    assert!(error.contains("has said nothing for 150ms"), "{error}");
    Ok(())
}
