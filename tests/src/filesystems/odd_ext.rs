//! Unusual and damaged ext filesystems, with what Quod and Linux must make of each.
//!
//! Each starts with `/link`, which points to `/d/note`, which holds "old". A journal may make it "new".

use self::Outcome::{ReadOnly, Refused, Writable};
use super::Image;
use crate::Run;

/// What comes of mounting a filesystem and reading `/link`.
#[derive(Clone, Copy, Debug)]
pub enum Outcome {
    /// It gives this text, and the mount takes changes.
    Writable(&'static str),
    /// It gives the first text, and the mount takes no changes because of the second.
    ReadOnly(&'static str, &'static str),
    /// It fails, with this in the message.
    Refused(&'static str),
}

/// One filesystem.
pub struct Case {
    /// What is odd about it.
    pub name: &'static str,
    /// What Quod does.
    pub outcome: Outcome,
    /// The text that Linux 6.12 reads from it, read-only if need be, or `None` if it refuses.
    pub linux: Option<&'static str>,
    options: &'static str,
    change: Change,
}

enum Change {
    /// Runs of debugfs, with `|` between them and `;` between commands. `NOTE` is the note's block.
    Script(&'static str),
    Call(fn(&Image)),
}

impl Case {
    /// Makes the filesystem, with blocks of 1 KiB.
    pub fn make(&self) -> Image {
        let image = Image::make(&format!("mke2fs -qF -t ext4 -b 1024 {}", self.options), 4);
        image.stage("old", b"old");
        image.stage("new", &[&b"new"[..], &[0; 1021]].concat());
        image.debugfs("mkdir d\nwrite old d/note\nsymlink link d/note");
        match self.change {
            Change::Script(script) => run(&image, script),
            Change::Call(change) => change(&image),
        }
        image
    }
}

fn run(image: &Image, script: &str) {
    let mut script = script.replace(';', "\n");
    if script.contains("NOTE") {
        script = script.replace("NOTE", &image.block_of("d/note", 0).to_string());
    }
    script.split('|').for_each(|part| drop(image.debugfs(part)));
}

/// Without `metadata_csum`, bytes can be changed freely, and `jo -c` gives version 1 checksums.
const PLAIN: &str = "-O ^metadata_csum,^metadata_csum_seed";
const OLD: Option<&str> = Some("old");
const NEW: Option<&str> = Some("new");
const LOST: Outcome = ReadOnly("old", "its journal is damaged");

/// Every case. A transaction of one block has its descriptor, copy and commit block at 1, 2 and 3.
#[rustfmt::skip]
pub fn cases() -> Vec<Case> {
    let case = |name, options, change, outcome, linux| Case { name, outcome, linux, options, change };
    let script = |name, options, text, outcome, linux| case(name, options, Change::Script(text), outcome, linux);
    let call = |name, options, change, outcome, linux| case(name, options, Change::Call(change), outcome, linux);
    vec![
        script("version 1 checksums", PLAIN, "jo -c;jw -b NOTE new;jc", Writable("new"), NEW),
        script("a damaged copy under version 1 checksums", PLAIN,
            "jo -c;jw -b NOTE new;jc|zap_block -f <8> -l 1 -p 88 2", LOST, None),
        script("an asynchronous commit under version 1 checksums", PLAIN,
            "jo -c;jw -b NOTE new;jc|zap_block -f <8> -o 43 -l 1 -p 6 0", Writable("new"), NEW),
        script("a torn asynchronous commit under version 1 checksums", PLAIN,
            "jo -c;jw -b NOTE new;jc|zap_block -f <8> -o 43 -l 1 -p 6 0;zap_block -f <8> -l 1 -p 88 2",
            Writable("old"), OLD),
        script("a damaged copy", "", "jo -c;jw -b NOTE new;jc|zap_block -f <8> -l 1 -p 88 2", LOST, None),
        script("a damaged copy that is revoked", "",
            "jo -c;jw -b NOTE new;jc|jo -c;jw -r NOTE /dev/null;jc|zap_block -f <8> -l 1 -p 88 2",
            Writable("old"), OLD),
        script("a damaged last commit block", "",
            "jo -c;jw -b NOTE new;jc|zap_block -f <8> -o 30 -l 1 -p 88 3", LOST, None),
        script("a commit block of which only the first sector was written", "",
            "jo -c;jw -b NOTE new;jc|zap_block -f <8> -o 512 -l 512 -p 88 3", Writable("new"), NEW),
        script("a revocation block that is too long", PLAIN,
            "jo;jw -r NOTE /dev/null;jc|zap_block -f <8> -o 13 -l 1 -p 1 1", LOST, None),
        script("room for fast commits", "-O ^metadata_csum,^metadata_csum_seed,fast_commit",
            "jo;jw -b NOTE new;jc|zap_block -f <8> -o 43 -l 1 -p 34 0", Writable("new"), NEW),
        script("an error in an empty journal", PLAIN, "zap_block -f <8> -o 35 -l 1 -p 5 0",
            ReadOnly("old", "its journal records an error"), OLD),
        script("an error in a journal to replay", PLAIN,
            "jo;jw -b NOTE new;jc|zap_block -f <8> -o 35 -l 1 -p 5 0",
            ReadOnly("new", "its journal records an error"), NEW),
        script("a log that the superblock denies", "", "jo;jw -b NOTE new;jc|feature -needs_recovery",
            ReadOnly("old", "though it is marked as clean"), OLD),
        script("a journal without a superblock", "", "zap_block -f <8> 0", LOST, None),
        script("an external journal", "", "ssv journal_inum 0;ssv journal_dev 0x777",
            ReadOnly("old", "external journal"), None),
        call("the journal of an online resize", "-O ^resize_inode", log_a_resize, Writable("old"), OLD),
        call("a visible journal", "-O ^has_journal", add_a_visible_journal, Writable("old"), OLD),
        call("a short link in a block", "", put_the_link_in_a_block, Writable("old"), OLD),
        script("a short link with a block of attributes", "-I 128", "ea_set link trusted.a b",
            Writable("old"), OLD),
        script("a link that is longer than its target", "", "sif link size 20",
            ReadOnly("old", "link's length"), OLD),
        script("encrypt, unused", "-O encrypt", "", ReadOnly("old", "encrypt"), OLD),
        script("an encrypted file", "-O encrypt", "sif d/note flags 0x80800", Refused("is encrypted"), None),
        script("an encrypted directory", "-O encrypt", "sif d flags 0x80800", Refused("is encrypted"), None),
        script("an encrypted link", "-O encrypt", "sif link flags 0x800", Refused("is encrypted"), None),
        script("casefold, unused", "-O casefold", "", ReadOnly("old", "casefold"), OLD),
        call("a large directory that ignores case", "-O casefold", fold_case, ReadOnly("old", "casefold"), OLD),
        script("ignoring case without the feature", "", "sif d flags 0x40080000", Refused("ignores case"), None),
        call("a disk that is a block short", "", |image| resize(image, (4 << 20) - 1024),
            Refused("larger than its disk"), None),
        script("two sizes of a group", "", "ssv clusters_per_group 4096", Refused("two different sizes"), None),
        script("a descriptor with a wrong checksum", "", "set_bg 0 checksum 1",
            ReadOnly("old", "descriptor has a wrong checksum"), OLD),
        script("an inode table in another group", "-g 1024 -O ^flex_bg,^has_journal",
            "set_bg 1 inode_table 100;set_bg 1 checksum calc", Refused("lies outside it"), None),
        script("a file that is marked as free", "", "freei d/note", ReadOnly("old", "free inode"), OLD),
        script("a file on the group descriptors", "", "sif d/note block[5] 2", Refused("group's metadata"), None),
        call("an index with an unknown hash", PLAIN, |image| damage_index(image, 28),
            ReadOnly("old", "index is malformed"), OLD),
        call("an index with a wrong limit", PLAIN, |image| damage_index(image, 32),
            ReadOnly("old", "index is malformed"), OLD),
    ]
}

fn resize(image: &Image, bytes: u64) {
    let file = std::fs::File::options().write(true).open(image.path());
    file.unwrap().set_len(bytes).unwrap();
}

/// Puts in the journal all that growing the filesystem to two groups changes.
fn log_a_resize(image: &Image) {
    resize(image, 12 << 20);
    let old = image.bytes();
    let grown = Image::holding(&old);
    grown.command("resize2fs -f").run();
    let new = grown.bytes();
    let blocks = old.chunks(1024).zip(new.chunks(1024)).enumerate();
    let (numbers, copies): (Vec<_>, Vec<_>) = (blocks.filter(|(_, (old, new))| old != new))
        .map(|(number, (_, new))| (number.to_string(), new))
        .unzip();
    assert!(numbers.last().unwrap().parse::<u32>().unwrap() > 4 << 10);
    image.stage("copies", &copies.concat());
    // debugfs logs no block from past the end, so the end is moved for the while.
    let log = format!("jo;jw -b {} copies;jc", numbers.join(","));
    run(
        image,
        &format!("ssv blocks_count 12288;{log};ssv blocks_count 4096"),
    );
}

/// Does what `tune2fs -j` does to a filesystem that is mounted.
fn add_a_visible_journal(image: &Image) {
    let header = [0xc03b_3998, 4, 0, 1024, 1024, 1, 1].map(u32::to_be_bytes);
    let mut journal = [header.concat(), vec![0; 996]].concat();
    journal.resize(1 << 20, 1);
    image.insert(".journal", &journal);
    let status = image.debugfs("stat .journal");
    let mut words = status.split_whitespace().skip_while(|it| *it != "Inode:");
    let number = words.nth(1).unwrap();
    run(
        image,
        &format!("feature has_journal;ssv journal_inum {number}"),
    );
}

fn put_the_link_in_a_block(image: &Image) {
    image.stage("target", b"d/note");
    run(image, "rm link;write target link;sif link mode 0120777");
}

/// Gives `/d` enough names for an index.
fn index(image: &Image) {
    let names = (0..60).map(|number| format!("mknod Größe-{number:_<40} p;"));
    run(image, &format!("cd d;{}", String::from_iter(names)));
    // Its status says that it has changed the filesystem.
    image.command("e2fsck -fyD").output().unwrap();
    assert!(image.debugfs("htree d").contains("Root node dump"));
}

fn fold_case(image: &Image) {
    run(image, "sif d flags 0x40080000;rm link;symlink link d/NoTe");
    index(image);
}

fn damage_index(image: &Image, at: usize) {
    index(image);
    run(image, &format!("zap_block -f d -o {at} -l 1 -p 77 0"));
}
