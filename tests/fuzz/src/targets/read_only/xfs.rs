//! XFS of both versions, with every form of directory and attribute.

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

pub static TEMPLATES: LazyLock<[Template; 2]> = LazyLock::new(|| {
    let mut v4 = make("-m crc=0 -b size=512 -n ftype=0");
    // xfs_db fills every value with one letter. Without checksums it is easily made an ACL.
    let acl = v4.windows(14).position(|it| it == b"SGI_ACL_FILEvv");
    v4[acl.unwrap() + 12..][..8].copy_from_slice(&[0, 0, 0, 1, 0, 0, 0, 2]);
    [make("-b size=1024"), v4].map(Template::new)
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
    for count in [1, 12, 40, 510] {
        text += &format!("{count} d--755 0 0\n");
        text.extend((0..count).map(|number| file(&format!("{number:_<150}"))));
        text += "$\n";
    }
    fs::write(&prototype, text + "$\n").unwrap();
    let mut mkfs = image.command(&format!("mkfs.xfs --unsupported -d agcount=1 {options}"));
    // A logged inode holds the UUID, so a random one would spoil the corpus for the next run.
    mkfs.args(["-m", "uuid=01234567-89ab-4def-8123-456789abcdef"]);
    mkfs.arg("-p").arg(prototype).run();
    let mut editor = image.command("xfs_db -x");
    let mut commands = vec![
        "path /b".into(),
        "attr_set -v 5 short".into(),
        "path /c".into(),
    ];
    commands.extend((0..30).map(|number| format!("attr_set -v {} n{number}", 1 + number % 8 * 25)));
    commands.push("attr_set -s -v 2500 remote".into());
    if options.contains("crc=0") {
        commands.push("attr_set -r -v 16 SGI_ACL_FILE".into());
    }
    editor.args(commands.iter().flat_map(|command| ["-c", command]));
    editor.run();
    image.bytes()
}
