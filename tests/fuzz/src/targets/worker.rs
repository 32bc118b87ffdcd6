//! Both ends of the protocol between the tool and its worker.

use std::cell::RefCell;
use std::fs;
use std::io::Read;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::rc::Rc;
use std::task::{Context, Poll};

use quod::Counters;
use quod::storage::Storage;
use quod_block::RamDisk;
use quod_runtime::Runtime;
use quod_worker::Host;
use quod_worker::protocol::{
    Content, Entry, Header, Inbox, Item, Kind, Layout, Listed, NewFileSystem, Outbox, Part,
    QedTables, Reply, Request, Source, Volume,
};
use quod_xtask::disk::impostor;

use crate::Target;

/// What a worker says in answer to `info` and `ls`, or to `get`, as the first byte chooses. Nothing
/// may come of it but plain files inside DEST.
pub const REPLIES: Target = Target {
    name: "worker-replies",
    run: replies,
    seeds: reply_seeds,
};

/// What a worker is asked. Whatever it answers must be whole frames.
pub const REQUESTS: Target = Target {
    name: "worker-requests",
    run: requests,
    seeds: request_seeds,
};

const MAX_BYTES: u64 = 256 << 10;

/// A tree with one of each kind. `link` is the kind of a second name for its first file.
fn tree(link: Kind) -> Vec<(Item, &'static [u8])> {
    let entry = |depth, name: &str, kind| {
        let entry = Entry {
            depth,
            name: name.into(),
            shared: (name == "f").then_some(0),
            kind,
            mode: 0o4755,
            attributes: vec![("user.a".into(), "b".into())],
            ..Entry::default()
        };
        (Item::Entry(entry), &b""[..])
    };
    vec![
        entry(0, "", Kind::Directory),
        entry(1, "d", Kind::Directory),
        entry(2, "f", Kind::File(9)),
        (Item::Data { offset: 2 }, b"data"),
        (Item::EndOfFile, b""),
        entry(1, "l", Kind::Symlink("../outside".into())),
        entry(1, "h", link),
        entry(1, "c", Kind::CharDevice(4095, 7)),
        entry(1, "p", Kind::Fifo),
        entry(1, "m", Kind::Directory),
        entry(2, "..-", Kind::Socket),
        (Item::EndOfTree, b""),
    ]
}

fn reply_seeds() -> Vec<Vec<u8>> {
    let mut outbox = Outbox::default();
    let (done, total) = (u64::MAX, u64::MAX);
    for reply in [Reply::Busy, Reply::Progress { done, total }] {
        outbox.push(&reply, b"").unwrap();
    }
    for (item, payload) in tree(Kind::HardLink(0)) {
        outbox.push(&Reply::Item(item), payload).unwrap();
    }
    outbox.push(&Reply::Done, b"").unwrap();
    let get = [&[0], outbox.unsent()].concat();
    vec![description("qed"), description("vhd"), get]
}

/// The replies to `info` and `ls`. Its numbers are long, so that a change can make them anything.
fn description(format: &str) -> Vec<u8> {
    let (size, text) = (u64::MAX, || String::from("text"));
    let header = Header {
        format: format.into(),
        size,
        details: vec![(text(), "1".into())],
        ..Header::default()
    };
    let tables = QedTables {
        report: text(),
        errors: size,
        problems: vec![text()],
        needs_check: true,
        cluster_size: size,
        used: size,
        room: size,
        end: size,
        fully_allocated: size,
    };
    let content = Content {
        size,
        looks_like: text(),
        is_compressed: false,
        shortfall: Some(text()),
    };
    let parts = vec![Part {
        volume: Some(text()),
        number: None,
        start: Some(size),
        size,
        contents: text(),
    }];
    let mut replies = vec![Reply::Header(Some(header))];
    replies.extend((format == "qed").then_some(Reply::QedTables(tables)));
    let contents = text();
    replies.extend([
        Reply::Content(content),
        Reply::Layout(Layout { contents, parts }),
    ]);
    for (item, _) in tree(Kind::File(size)) {
        if let Item::Entry(mut entry) = item {
            entry.modified = quod_fs::Timestamp::new(i64::MIN, 999_999_999).into();
            let (links, long) = (1, text());
            replies.push(Reply::Listed(Listed { entry, links, long }));
        }
    }
    let mut outbox = Outbox::default();
    for reply in replies.iter().chain([&Reply::Done]) {
        outbox.push(reply, b"").unwrap();
    }
    [&[1], outbox.unsent()].concat()
}

fn replies(input: &[u8]) {
    let outcome = match input {
        [0, replies @ ..] => get(replies),
        [_, replies @ ..] => impostor::describe(replies).map_err(|error| format!("{error:#}")),
        [] => return,
    };
    assert!(!outcome.is_err_and(|error| error.contains(char::is_control)));
}

fn get(input: &[u8]) -> Result<(), String> {
    let folder = quod_tests::temp_dir();
    let [dest, outside] = ["dest", "outside"].map(|name| folder.path().join(name));
    fs::create_dir(&dest).unwrap();
    fs::create_dir(&outside).unwrap();
    let changed = |path: &Path| {
        path.metadata()
            .map(|it| (it.ctime(), it.ctime_nsec()))
            .unwrap()
    };
    let before = [folder.path(), &outside].map(changed);
    let outcome = impostor::get(input, "/", &dest, MAX_BYTES);
    assert_eq!([folder.path(), &outside].map(changed), before);
    assert_eq!(fs::read_dir(&outside).unwrap().count(), 0);
    assert_harmless(&dest);
    outcome.map_err(|error| format!("{error:#}"))
}

fn assert_harmless(path: &Path) {
    let metadata = path.symlink_metadata().unwrap();
    let kind = metadata.file_type();
    assert!(!kind.is_char_device() && !kind.is_block_device());
    if !kind.is_dir() {
        return assert!(metadata.mode() & 0o6000 == 0 && metadata.len() <= MAX_BYTES);
    }
    fs::set_permissions(path, PermissionsExt::from_mode(0o700)).unwrap();
    for entry in fs::read_dir(path).unwrap() {
        assert_harmless(&entry.unwrap().path());
    }
}

fn request_seeds() -> Vec<Vec<u8>> {
    let source = Source {
        disk: "disk".into(),
        ..Source::default()
    };
    let volume = Volume {
        writable: true,
        ..Volume::default()
    };
    let seed = |format| {
        let mut outbox = Outbox::default();
        let mut ask = |request, payload: &[u8]| outbox.push(&request, payload).unwrap();
        let (device, path, name) = ("disk".into(), "/t".into(), None);
        ask(Request::Mkfs { device, format }, b"");
        ask(Request::Layout(source.clone()), b"");
        ask(Request::Mount(source.clone(), volume.clone()), b"");
        ask(Request::Put { path, name }, b"");
        for (item, payload) in tree(Kind::HardLinkByPath("d/f".into())) {
            ask(Request::Item(item), payload);
        }
        ask(Request::Write("/t/h".into()), b"");
        ask(Request::Item(Item::Data { offset: 0 }), b"new");
        ask(Request::Item(Item::EndOfFile), b"");
        ask(Request::List("/t".into()), b"");
        ask(Request::Get(vec!["/t".into(), "/t/h".into()]), b"");
        ask(Request::Close, b"");
        outbox.unsent().to_vec()
    };
    [NewFileSystem::Fat { root_slots: 512 }, NewFileSystem::Ext4]
        .map(seed)
        .into()
}

fn requests(input: &[u8]) {
    let runtime = Runtime::simulated();
    let storage = Storage::new(&runtime, quod::fs::Options::default());
    storage
        .attach("disk", RamDisk::create(&runtime, 512, 8192).unwrap())
        .unwrap();
    let tool = Tool {
        unsent: RefCell::new(input.iter().copied().collect()),
        ..Tool::default()
    };
    runtime.run(async {
        quod_worker::serve(&storage, Rc::new(tool)).await;
        _ = storage.close_all().await;
    });
    runtime.cancel_all();
}

#[derive(Default)]
struct Tool {
    unsent: RefCell<std::collections::VecDeque<u8>>,
    inbox: RefCell<Inbox>,
    received: RefCell<usize>,
}

impl Host for Tool {
    fn poll_read(&self, _: &mut Context<'_>, into: &mut [u8]) -> Poll<usize> {
        Poll::Ready(self.unsent.borrow_mut().read(into).unwrap())
    }

    fn poll_write(&self, _: &mut Context<'_>, mut bytes: &[u8]) -> Poll<usize> {
        // A file can be one hole of terabytes, so the tool hangs up.
        if self.received.replace_with(|total| *total + bytes.len()) > 4 << 20 {
            return Poll::Ready(0);
        }
        let mut inbox = self.inbox.borrow_mut();
        let count = bytes.read(inbox.room()).unwrap();
        inbox.filled(count);
        while inbox.take::<Reply>().unwrap().is_some() {}
        Poll::Ready(count)
    }

    fn counters(&self) -> Counters {
        Counters::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_worker_seeds_reach_their_ends_and_survive_changes() {
        let (dest, seeds) = (quod_tests::temp_dir(), reply_seeds());
        impostor::describe(&seeds[0][1..]).unwrap();
        impostor::describe(&seeds[1][1..]).unwrap();
        impostor::get(&seeds[2][1..], "/", dest.path(), MAX_BYTES).unwrap();
        assert_eq!(fs::read(dest.path().join("h")).unwrap(), b"\0\0data\0\0\0");
        for target in [REPLIES, REQUESTS] {
            let seed = (target.seeds)().pop().unwrap();
            for index in (0..seed.len()).step_by(37) {
                let mut input = seed.clone();
                input[index] ^= 1;
                (target.run)(&input);
            }
        }
    }
}
