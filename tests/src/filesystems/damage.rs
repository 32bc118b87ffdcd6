//! Damaged filesystems through the whole mount path, in a small guest's heap. Any error is right;
//! a panic, a hang or running out of memory is not.

use std::sync::LazyLock;

use quod_block::Disk;
use quod_block::runtime::Runtime;
use quod_fs::{FileSystem, FileType, Options, Result};

use super::{FileDisk, Image, Template};
use crate::Heap;
use crate::Run;

/// What a 16 MiB guest has left for a filesystem.
pub const HEAP_BYTES: usize = 10 << 20;

/// The bit of the first byte that has [`survive`] mount read-only.
pub const READ_ONLY: u8 = 0x80;

/// All file data is this, so that it can be told from metadata.
const FILLER: u8 = 0x5a;
/// mke2fs, making the same small filesystem each time.
pub const EXT: &str = "mke2fs -N 128 -U 01234567-89ab-4def-8123-456789abcdef \
                   -E hash_seed=01234567-89ab-4def-8123-456789abcdef";

/// Checksums would stop most damage at the door, so most of these have none.
static TEMPLATES: LazyLock<Vec<Template>> = LazyLock::new(|| {
    Vec::from(
        [
            ("mkfs.fat --invariant".into(), 1, false),
            ("mkfs.fat --invariant -F 16 -s 1".into(), 3, false),
            ("mkfs.fat --invariant -F 32".into(), 33, false),
            ("mkfs.exfat".into(), 3, false),
            (format!("{EXT} -t ext2 -O ^resize_inode"), 1, false),
            (format!("{EXT} -t ext3 -O ^resize_inode"), 3, true),
            (
                format!("{EXT} -t ext4 -O ^metadata_csum,^resize_inode -g 1536"),
                3,
                false,
            ),
            (
                format!("{EXT} -t ext4 -O ^metadata_csum,^resize_inode"),
                3,
                true,
            ),
            (
                format!("{EXT} -t ext4 -O ^orphan_file,^resize_inode"),
                3,
                true,
            ),
        ]
        .map(|(command, mib, crashed): (String, _, _)| template(&command, mib, crashed)),
    )
});

fn template(command: &str, mib: u64, crashed: bool) -> Template {
    let image = Image::blank(mib << 20);
    let mut make = image.command(command);
    make.env("E2FSPROGS_FAKE_TIME", "1000000000").run();
    if command.starts_with("mke2fs") {
        let long = "./".repeat(40);
        image.debugfs(&format!("symlink link d/e\nsymlink long {long}big"));
    }
    let runtime = Runtime::simulated();
    let (disk, _) = FileDisk::open(&runtime, &image.path(), 512);
    let bytes = runtime.run(async {
        let files = FileSystem::mount(&disk, &options()).await?;
        populate(&files).await?;
        files.sync().await?;
        let before = image.bytes();
        files.unmount().await?;
        Result::<_>::Ok(if crashed { before } else { image.bytes() })
    });
    Template::new(bytes.unwrap())
}

async fn populate(files: &FileSystem) -> Result<()> {
    files.create_dir("/d").await?;
    files.create_dir("/d/e").await?;
    for index in 0..12 {
        let path = format!("/d/{index} {}", "long name ".repeat(10).trim());
        files.write(&path, &[FILLER; 10]).await?;
    }
    // Written in turns, so that both are in pieces.
    let (big, other) = (files.create("/big").await?, files.create("/other").await?);
    for piece in 0..8 {
        big.write_at(piece * 4096, &[FILLER; 4096]).await?;
        other.write_at(piece * 8192, &[FILLER; 1024]).await?;
    }
    Ok(())
}

fn options() -> Options {
    Options::default()
}

/// How many sound filesystems there are for [`survive`]'s first byte to choose from.
pub fn template_count() -> u8 {
    TEMPLATES.len() as u8
}

/// Damages a filesystem and uses it. The first byte of `input` picks one, and by its top bit a
/// read-only mount. The rest is for [`Template::damaged`].
pub fn survive(input: &[u8]) {
    let Some((&choice, changes)) = input.split_first() else {
        return;
    };
    let template = &TEMPLATES[usize::from(choice & !READ_ONLY) % TEMPLATES.len()];
    let runtime = Runtime::simulated();
    let (disk, read_only) = (template.damaged(&runtime, changes), choice & READ_ONLY != 0);
    let outcome = use_thoroughly(&runtime, &disk, read_only);
    assert!(!read_only || disk.stats().write.count == 0);
    assert!(changes.len() >= 8 || outcome.is_ok(), "{outcome:?}");
    runtime.cancel_all();
}

/// Mounts `disk`, reads and changes all that it can, and returns the first error.
pub fn use_thoroughly(runtime: &Runtime, disk: &Disk, read_only: bool) -> Result<()> {
    let session = async {
        let files = FileSystem::mount(disk, &options().read_only(read_only)).await?;
        if read_only {
            return tour(&files).await.and(files.unmount().await);
        }
        // Changes come before the tour too, since damage that it meets makes the mount read-only.
        let outcome = change(&files).await.and(tour(&files).await);
        outcome.and(files.unmount().await)
    };
    Heap::limited(HEAP_BYTES, || runtime.run(session))
}

async fn change(files: &FileSystem) -> Result<()> {
    let overwrite = async {
        let file = files.open_or_create("/other").await?;
        file.write_at(3000, &[FILLER; 9000]).await?;
        file.write_at(70_000, &[FILLER; 2000]).await?;
        file.set_len(5000).await
    };
    (overwrite.await)
        .and(
            files
                .write("/d/a new file with a long name", &[FILLER; 3000])
                .await,
        )
        .and(files.create_dir("/d/e/f").await)
        .and(files.rename("/d/e/f", "/f").await)
        .and(files.sync().await)
}

/// Reads and removes everything, up to a limit: a damaged tree may have no end.
async fn tour(files: &FileSystem) -> Result<()> {
    let mut outcome = files.space().await.map(drop);
    let (mut paths, mut next) = (vec![String::new()], 0);
    while let Some(path) = paths.get(next).cloned().filter(|_| next < 40) {
        next += 1;
        let visit = async {
            if files.metadata(&format!("/{path}")).await?.file_type == FileType::Directory {
                let entries = files.list(&format!("/{path}")).await?.into_iter().take(40);
                paths.extend(entries.map(|entry| format!("{path}/{}", entry.name)));
                return Ok(());
            }
            let (file, mut part) = (files.open(&path).await?, vec![0; 40_000]);
            file.read_at(0, &mut part).await?;
            let end = file.len().await?.saturating_sub(100);
            file.read_at(end, &mut part).await.map(drop)
        };
        outcome = outcome.and(visit.await);
    }
    let removable = if files.read_only().is_some() { 0 } else { 40 };
    for path in paths.iter().skip(1).take(removable).rev() {
        outcome = outcome.and(files.remove(path).await);
    }
    outcome
}
