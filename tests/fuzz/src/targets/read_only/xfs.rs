//! XFS of both versions, with every form of directory and attribute, and with a log to replay.

use std::fs;
use std::sync::LazyLock;

use quod_fs_driver::Kind;
use quod_tests::Run;
use quod_tests::filesystems::{Image, Template};

use crate::Target;

pub const TARGET: Target = Target {
    name: "xfs",
    run: |input| {
        super::run(&*TEMPLATES, input, async |cache, settings| {
            quod_xfs::mount(cache, Kind::Xfs, settings).await
        })
    },
    seeds: || super::seeds(TEMPLATES.len()),
};

static TEMPLATES: LazyLock<[Template; 3]> = LazyLock::new(|| {
    let v4 = "-m crc=0 -b size=512 -n ftype=0";
    let (mut dirty, v5) = (make("-m crc=0 -b size=1024"), make("-b size=1024"));
    append_to_log(&mut dirty);
    [v5, make(v4), dirty].map(Template::new)
});

fn make(options: &str) -> Vec<u8> {
    let image = Image::blank(16 << 20);
    image.stage("content", &[0x5a; 700]);
    let (content, prototype) = ["content", "prototype"]
        .map(|name| image.path().with_file_name(name))
        .into();
    let file = |name: &str| format!("{name} ---644 0 0 {}\n", content.display());
    let mut text = format!(
        "boot\n0 0\nd--755 0 0\n{}",
        ["a", "b", "c"].map(file).concat()
    );
    text += &format!("near l--777 0 0 a\nfar l--777 0 0 {}\n", "x".repeat(900));
    // The files keep their directory's blocks apart, so the largest has a tree of extents.
    for count in [2, 12, 40, 510] {
        text += &format!("{count} d--755 0 0\n");
        text.extend((0..count).map(|number| file(&format!("{number:_<150}"))));
        text += "$\n";
    }
    fs::write(&prototype, text + "$\n").unwrap();
    let mut mkfs = image.command(&format!("mkfs.xfs --unsupported -d agcount=1 {options}"));
    mkfs.arg("-p").arg(prototype).run();
    let mut editor = image.command("xfs_db -x");
    let mut commands = vec![
        "path /b".into(),
        "attr_set -v 5 short".into(),
        "path /c".into(),
    ];
    commands.extend((0..30).map(|number| format!("attr_set -v {} n{number}", 1 + number % 8 * 25)));
    commands.push("attr_set -s -v 2500 remote".into());
    editor.args(commands.iter().flat_map(|command| ["-c", command]));
    editor.run();
    image.bytes()
}

/// Adds a record to the log of version 4, since no tool makes one. It rewrites the superblock's
/// start and an unused inode, frees a buffer, and begins to move an extent.
fn append_to_log(disk: &mut [u8]) {
    let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
    let big = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|word| word.to_be_bytes()));
    let mut core = words(&[0o100_644 << 16 | 0x494e, 0x0302]);
    core.resize(96, 0);
    core[82] = 10;
    let regions = [
        [&b"NART"[..], &[0; 12]].concat(),
        words(&[2 << 16 | 0x123c, 1 << 16, 0, 0, 1, 1]),
        disk[..128].to_vec(),
        words(&[1 << 16 | 0x123c, 2 << 16 | 0x2, 30_002, 0, 1, 0]),
        words(&[
            4 << 16 | 0x123b,
            0x49,
            0,
            0,
            9,
            0,
            0,
            0,
            0,
            0,
            30_000,
            0,
            16,
            256,
        ]),
        core,
        big(&[0, 1 << 16 | 1, 0, 0, 0, 0, 0, 0, 0, 77]),
        vec![0, 4, 0, 0],
        words(&[1 << 16 | 0x1244, 1, 7, 0, 9, 0]),
    ];
    let operation = |flags: u32, bytes: &[u8]| {
        [
            &big(&[1, bytes.len() as u32, 0x69 << 24 | flags << 16]),
            bytes,
        ]
        .concat()
    };
    let mut body = operation(1, &[]);
    body.extend(regions.iter().flat_map(|region| operation(0, region)));
    body.extend(operation(2, &[]));
    body.resize(1024, 0);
    let operations = regions.len() as u32 + 2;
    let mut header = big(&[0xfeed_babe, 1, 2, 1024, 1, 2, 1, 2, 0, 0, operations]);
    for block in body.chunks_mut(512) {
        header.extend(&block[..4]);
        block[..4].copy_from_slice(&big(&[1]));
    }
    header.resize(300, 0);
    header.extend(big(&[1, 0, 0, 0, 0, 32 << 10]));
    header.resize(512, 0);
    // It follows the two basic blocks that mkfs.xfs has written.
    let start = u64::from_be_bytes(disk[48..56].try_into().unwrap()) as usize * 1024 + 1024;
    disk[start..][..1536].copy_from_slice(&[header, body].concat());
}
