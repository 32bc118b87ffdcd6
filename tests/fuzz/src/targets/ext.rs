//! Damaged ext filesystems of every layout, used by inode number in a small guest's heap.
//!
//! An input makes only a few calls, so that the fuzzer gets through many. In its build the driver
//! takes every checksum as right, as an attacker would have made them so.

use std::rc::Rc;
use std::sync::LazyLock;
use std::time::Duration;

use quod_block::Disk;
use quod_ext::{Access, DirCursor, FileSystem, Ino, NewFile, Options, Result};
use quod_runtime::Runtime;
use quod_tests::filesystems::damage::{EXT, HEAP_BYTES, READ_ONLY};
use quod_tests::filesystems::{FileDisk, Image, Template};
use quod_tests::{Heap, Run, random_bytes};

use crate::Target;

pub const INODES: Target = Target {
    name: "ext",
    run,
    seeds,
};

/// mke2fs's options, and whether the filesystem is left with a journal to replay.
const LAYOUTS: [(&str, bool); 7] = [
    ("-t ext2 -I 128 -O ^filetype", false),
    ("-t ext3", true),
    (
        "-t ext4 -O ^has_journal,^metadata_csum,uninit_bg -g 512",
        false,
    ),
    ("-t ext4 -O inline_data,meta_bg,large_dir -g 1024", false),
    ("-t ext4 -O ^orphan_file", true),
    ("-t ext4 -O ^metadata_csum,^64bit,inline_data", true),
    ("-t ext4 -O ^has_journal,bigalloc -C 4096", false),
];
/// Each call takes four bytes of the input.
const CALLS: usize = 5;
const FILLER: [u8; 9000] = [0x5a; 9000];

static TEMPLATES: LazyLock<[Template; LAYOUTS.len()]> = LazyLock::new(|| LAYOUTS.map(template));

fn name(number: u8) -> String {
    format!("{number:_<200}")
}

/// Has debugfs make an indexed directory, a deep map, links, attributes and an orphan.
fn template((options, crashed): (&str, bool)) -> Template {
    let image = Image::blank(2 << 20);
    let mut make = image.command(&format!("{EXT} -O ^resize_inode {options}"));
    make.env("E2FSPROGS_FAKE_TIME", "1000000000").run();
    image.stage("small", &FILLER[..90]);
    let pieces = [&FILLER[..1024], &[0; 40 << 10]].concat().repeat(8);
    image.stage("pieces", &pieces);
    let [a, b, c, d, e] = [0, 1, 2, 3, 4].map(name);
    let mut script = format!(
        "mkdir {a}\nwrite pieces {b}\nwrite small {c}\nsymlink {d} x\nsymlink {e} {a}\n\
         ea_set {b} user.a {a}\nea_set {c} user.b b\nmkdir many\ncd many\n"
    );
    script.extend((0..12).map(|number| format!("symlink {} x\n", name(number))));
    image.debugfs(&script);
    // It exits with 1 as it has changed the filesystem, by indexing the directory.
    let indexed = image.command("e2fsck -fyD").output().unwrap();
    assert!(matches!(indexed.status.code(), Some(0 | 1)), "{indexed:?}");
    if crashed {
        let runtime = Runtime::simulated();
        let (disk, _) = FileDisk::open(&runtime, &image.path(), 512);
        let work = runtime.run(async {
            let files = mount(&disk, false).await?;
            for call in [[6, 0, 9, 1], [13, 0, 0, 0], [8, 0, 9, 0]] {
                make_call(&files, call).await?;
            }
            files.sync().await
        });
        work.unwrap();
        runtime.cancel_all();
    } else {
        image.debugfs("write pieces gone\nsif gone links_count 0\nssv last_orphan 30\nunlink gone");
    }
    Template::new(image.bytes())
}

fn seeds() -> Vec<Vec<u8>> {
    let seed = |number: u8| {
        let choice = (number % LAYOUTS.len() as u8) | if number < 7 { READ_ONLY } else { 0 };
        let length = 4 * CALLS + 8 * usize::from(number % 4);
        [vec![choice], random_bytes(number.into(), length)].concat()
    };
    (0..56).map(seed).collect()
}

/// The first byte picks a filesystem, and by its top bit a read-only mount. The calls follow, and
/// then the damage.
fn run(input: &[u8]) {
    let Some(([choice, calls @ ..], changes)) = input.split_first_chunk::<{ 1 + 4 * CALLS }>()
    else {
        return;
    };
    let (runtime, read_only) = (Runtime::simulated(), choice & READ_ONLY != 0);
    let template = &TEMPLATES[usize::from(choice & !READ_ONLY) % TEMPLATES.len()];
    let disk = template.damaged(&runtime, changes);
    let work = async {
        let files = mount(&disk, read_only).await?;
        for call in calls.as_chunks().0 {
            _ = make_call(&files, *call).await;
        }
        files.unmount().await
    };
    let outcome = Heap::limited(HEAP_BYTES, || runtime.run(work));
    assert!(!read_only || disk.stats().write.count == 0);
    assert!(changes.len() >= 8 || outcome.is_ok(), "{outcome:?}");
    runtime.cancel_all();
}

async fn mount(disk: &Disk, read_only: bool) -> Result<FileSystem> {
    let mut options = Options::new(Rc::new(|| Duration::from_secs(1_000_000_000)));
    options.read_only = read_only;
    FileSystem::mount(disk, &options).await
}

async fn make_call(files: &FileSystem, [verb, inode, number, other]: [u8; 4]) -> Result {
    // The root, or one of the first files that the template has.
    let pick = |byte: u8| match u32::from(byte % 12) {
        0 | 1 => Ino::ROOT,
        index => Ino(9 + index),
    };
    let (ino, name, second) = (pick(inode), name(number % 16), name(other % 16));
    let (name, offset) = (name.as_bytes(), u64::from(number) << (other % 40));
    let bytes = &FILLER[..usize::from(other) * 35];
    match verb % 14 {
        0 => files
            .metadata(ino)
            .await
            .and(files.lookup(ino, name).await)
            .map(drop),
        1 => {
            // A directory may be long, but its listing must end.
            let mut cursor = DirCursor::default();
            while !files.read_dir(ino, &mut cursor).await?.is_empty() {}
            Ok(())
        }
        2 => files.read_link(ino).await.map(drop),
        3 => files.read(ino, offset, &mut [0; 5000]).await.map(drop),
        4 => files.region(ino, offset).await.map(drop),
        5 => files.attributes(ino).await.map(drop),
        6 => {
            let kinds = [NewFile::File, NewFile::Directory, NewFile::Symlink(name)];
            let new = kinds[usize::from(other) % kinds.len()];
            files
                .create(ino, name, new, Access::default())
                .await
                .map(drop)
        }
        7 => files.link(ino, name, pick(other)).await,
        8 => files.remove(ino, name).await,
        9 => (files.rename(ino, name, pick(inode / 12), second.as_bytes())).await,
        10 => files.write(ino, offset, bytes).await,
        11 => files.set_len(ino, offset).await,
        12 if number % 2 == 0 => files.remove_attribute(ino, b"user.a").await,
        12 => {
            files
                .set_attribute(ino, b"user.a", &bytes[..other.into()])
                .await
        }
        _ => files.sync().await,
    }
}
