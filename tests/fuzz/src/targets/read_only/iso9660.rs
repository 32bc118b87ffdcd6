//! ISO 9660 with Rock Ridge, with Joliet, and with neither.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::LazyLock;

use quod_fs_driver::Kind;
use quod_tests::filesystems::{Image, Template};
use quod_tests::{Run, temp_dir, tool};

use crate::Target;

pub const TARGET: Target = Target {
    name: "iso9660",
    run: |input| {
        super::run(&*TEMPLATES, input, async |cache, settings| {
            quod_iso9660::mount(cache, Kind::Iso9660, settings).await
        })
    },
    seeds: || super::seeds(TEMPLATES.len()),
};

static TEMPLATES: LazyLock<[Template; 3]> =
    LazyLock::new(|| ["-r -rr_reloc_dir moved", "--norock -J", "--norock"].map(template));

fn template(options: &str) -> Template {
    let (folder, image, long) = (temp_dir(), Image::blank(0), "n".repeat(250));
    let path = |name: &str| folder.path().join(name);
    fs::create_dir_all(path("1/2/3/4/5/6/7/8/9")).unwrap();
    fs::write(path(&long), [0x5a; 9000]).unwrap();
    symlink(format!("/../{long}/./{long}"), path("link")).unwrap();
    for number in 0..20 {
        fs::write(path(&format!("1/file {number}")), "").unwrap();
    }
    let mut xorriso = tool("xorriso");
    xorriso.env("SOURCE_DATE_EPOCH", "1000000000");
    xorriso.args(["-as", "mkisofs"]).args(options.split(' '));
    xorriso.arg("-o").arg(image.path()).arg(folder.path()).run();
    let mut bytes = image.bytes();
    bytes.resize(bytes.len().next_multiple_of(4096), 0);
    Template::new(bytes)
}
