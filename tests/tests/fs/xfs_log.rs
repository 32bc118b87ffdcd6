//! Logs that a crash or damage leaves only by rare chance. The scenarios replay Linux's own.

use quod_fs::Result;
use quod_tests::filesystems::Image;
use quod_tests::filesystems::xfs_log::{
    Block, Item, Log, buffer, cancel, mapping, renamed, transaction,
};
use quod_tests::{Run, assert_fails};

use crate::rig::Rig;

/// A filesystem with one file, which is called `state-00` until the log says otherwise.
struct Crashed {
    rig: Rig,
    /// The disk as mkfs.xfs left it.
    fresh: Vec<u8>,
    log: Log,
}

impl Crashed {
    fn new() -> Self {
        let image = Image::blank(16 << 20);
        image.stage("text", b"text");
        image.stage(
            "prototype",
            b"-\n0 0\nd--755 0 0\nstate-00 ---644 0 0 text\n$\n",
        );
        let mut mkfs = image.command("mkfs.xfs --unsupported -b size=1024 -p prototype");
        mkfs.current_dir(image.path().parent().unwrap()).run();
        let fresh = image.bytes();
        let (log, rig) = (Log::of(&fresh), Rig::over(image, 512));
        Self { rig, fresh, log }
    }

    fn rename(&self, state: u64) -> Item {
        buffer(renamed(
            &self.fresh,
            "state-00",
            &format!("state-{state:02}"),
        ))
    }

    fn write(&self, blocks: &[Block]) {
        for (at, block) in blocks {
            self.rig.image.patch(*at, block);
        }
    }

    /// Logs a transaction, and returns the blocks of its record.
    fn commit(&mut self, items: &[Item]) -> Vec<Block> {
        let blocks = self.log.record(&transaction(items));
        self.write(&blocks);
        blocks
    }

    /// The name of the file, once that has been read.
    fn state(&self) -> Result<String> {
        let files = self.rig.mount()?;
        self.rig.runtime.run(async {
            let name = files.list("/").await?.remove(0).name;
            files.read(&format!("/{name}")).await.map(|_| name)
        })
    }
}

#[test]
fn only_what_was_committed_and_not_freed_counts() {
    let mut disk = Crashed::new();
    disk.log.skip_to(2 * disk.log.blocks - 2);
    let (first, second) = (disk.rename(1), disk.rename(2));
    disk.commit(&[first]);
    assert_eq!(disk.state().unwrap(), "state-01", "around the ring's end");

    let mut operations = transaction(&[second]);
    let commit = operations.split_off(operations.len() - 1);
    for (part, state) in [(operations, "state-01"), (commit, "state-02")] {
        let blocks = disk.log.record(&part);
        disk.write(&blocks);
        assert_eq!(disk.state().unwrap(), state);
    }

    let (root, _) = renamed(&disk.fresh, "state-00", "state-00");
    disk.commit(&[cancel(root)]);
    assert_eq!(disk.state().unwrap(), "state-00");
}

#[test]
fn a_file_whose_extents_were_being_moved_is_not_read() {
    let mut disk = Crashed::new();
    let file = disk
        .rig
        .with(async |files| files.metadata("/state-00").await);
    let [intent, done] = mapping(file.inode as u32);
    disk.commit(&[intent]);
    assert_fails(disk.state(), "only Linux can finish");
    disk.commit(&[done]);
    assert_eq!(disk.state().unwrap(), "state-00");
}

#[test]
fn a_bad_record_ends_the_log_only_where_a_crash_explains_it() {
    let mut disk = Crashed::new();
    let records = Vec::from_iter((1..=12).map(|state| disk.commit(&[disk.rename(state)])));
    let with = |record: usize, change: fn(&mut [u8; 512])| {
        let (at, mut block) = records[record - 1][1];
        change(&mut block);
        disk.write(&[(at, block)]);
        let state = disk.state();
        disk.write(&records[record - 1]);
        state
    };
    // Only the last eight records can have been in flight.
    assert_eq!(with(5, |block| block[99] ^= 1).unwrap(), "state-04");
    assert_fails(with(4, |block| block[99] ^= 1), "a record in it is damaged");
    // A disk's cache can lose an earlier write, though, which leaves the stamp of an older cycle.
    assert_eq!(with(2, |block| block.fill(0)).unwrap(), "state-01");
}

#[test]
fn a_torn_write_may_have_overwritten_the_tail() {
    let mut disk = Crashed::new();
    let (rename, last) = (disk.rename(1), disk.rename(2));
    let filler = vec![rename; 50];
    let length = disk.commit(&filler).len() as u64;
    while disk.log.head + length + 3 <= disk.log.tail + disk.log.blocks {
        disk.commit(&filler);
    }
    disk.commit(&[last]);
    let torn = disk.log.record(&transaction(&filler));
    disk.write(&torn[torn.len() - 1..]);
    assert_eq!(disk.state().unwrap(), "state-02");
}
