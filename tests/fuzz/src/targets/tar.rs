//! Archives, compressed or not, extracted beside a directory that must stay as it is.

use quod_block::RamDisk;
use quod_fs::{
    FileSystem, Member, MemberKind, MkfsOptions, NewFileSystem, Options, Restorer, Special,
    TreeOptions, tar,
};
use quod_runtime::Runtime;
use quod_tests::{Heap, Run, temp_dir, tool};

use crate::Target;

pub const ARCHIVES: Target = Target {
    name: "tar",
    run,
    seeds,
};

/// The RAM disk, and about what a guest of 16 MiB has free.
const DISK_BYTES: usize = 8 << 20;
const HEAP_BYTES: usize = DISK_BYTES + (10 << 20);

/// The first byte picks the filesystem. In the rest, each header gets a right checksum.
fn run(input: &[u8]) {
    let Some((choice, archive)) = input.split_first() else {
        return;
    };
    let mut archive = archive.to_vec();
    for header in archive.as_chunks_mut::<512>().0 {
        if header[257..].starts_with(b"ustar") {
            header[148..156].fill(b' ');
            let sum: u32 = header.iter().copied().map(u32::from).sum();
            header[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
        }
    }
    let format = [NewFileSystem::Ext4, NewFileSystem::Fat][usize::from(choice % 2)];
    Heap::limited(HEAP_BYTES, || {
        let runtime = Runtime::simulated();
        runtime.run(extract(&runtime, format, &archive)).unwrap();
        runtime.cancel_all();
    });
}

async fn extract(runtime: &Runtime, format: NewFileSystem, archive: &[u8]) -> quod_fs::Result {
    let Ok(mut reader) = tar::Reader::new(archive).await else {
        return Ok(());
    };
    let disk = RamDisk::create(runtime, 512, DISK_BYTES as u64 / 512)?;
    MkfsOptions::new(format)
        .make(&disk, Default::default())
        .await?;
    let files = FileSystem::mount(&disk, &Options::default()).await?;
    files.create_dir("/in").await?;
    files.create_dir("/out").await?;
    files.write("/out/key", b"secret").await?;
    let outside = async || {
        let mut root = files.list("/").await?;
        root.retain(|entry| entry.name != "in");
        let inner = (files.list("/out").await?, files.read("/out/key").await?);
        quod_fs::Result::<_>::Ok((root, inner, files.attributes("/out/key").await?))
    };
    let before = outside().await?;
    let restorer = Restorer::new(&files, "/in", TreeOptions::new());
    if let Err(tar::Error::File(failure)) = tar::extract(&mut reader, restorer).await {
        assert!(
            !matches!(failure.error, quod_fs::Error::Damaged(_)),
            "{failure}"
        );
    }
    assert_eq!(outside().await?, before);
    files.unmount().await
}

fn seeds() -> Vec<Vec<u8>> {
    let folder = temp_dir();
    std::fs::write(folder.path().join("own"), own_archive()).unwrap();
    std::fs::write(folder.path().join("n".repeat(120)), "data").unwrap();
    let sparse = std::fs::File::create(folder.path().join("sparse")).unwrap();
    sparse.set_len(1 << 20).unwrap();
    let mut archives = vec![own_archive()];
    for words in [
        "gzip -c own",
        "zstd -c own",
        "tar -b 1 -c -S -H gnu --exclude own* .",
        "tar -b 1 -c -S -H posix --sparse-version=0.0 --pax-option=comment=global sparse",
        "bsdtar -b 1 -c -f - --format pax @own",
    ] {
        let (program, arguments) = words.split_once(' ').unwrap();
        let output = std::fs::File::create(folder.path().join("own.out")).unwrap();
        let mut command = tool(program);
        command
            .current_dir(&folder)
            .args(arguments.split(' '))
            .stdout(output)
            .run();
        archives.push(std::fs::read(folder.path().join("own.out")).unwrap());
    }
    let on_both = |archive: &Vec<u8>| [0, 1].map(|choice| [&[choice], &archive[..]].concat());
    archives.iter().flat_map(on_both).collect()
}

fn own_archive() -> Vec<u8> {
    let mut archive = vec![0; 10_240];
    let mut file = Member::new("a/file", MemberKind::File);
    file.len = 5000;
    file.attributes.push((b"user.a".into(), b"b".into()));
    Runtime::simulated().run(async {
        let mut writer = tar::Writer::new(&mut archive[..]).unwrap();
        writer
            .add(&file, std::slice::from_ref(&(1024..1028)))
            .await
            .unwrap();
        writer.write(b"data").await.unwrap();
        for (path, kind) in [
            ("a", MemberKind::Directory),
            ("in", MemberKind::Symlink(b"../in/a".into())),
            ("in/key", MemberKind::HardLink(b"in/file".into())),
            ("pipe", MemberKind::Special(Special::Fifo)),
            ("out", MemberKind::Symlink(b"/out".into())),
            ("out/key", MemberKind::File),
        ] {
            writer.add(&Member::new(path, kind), &[]).await.unwrap();
        }
        writer.finish().await.unwrap();
    });
    archive
}
