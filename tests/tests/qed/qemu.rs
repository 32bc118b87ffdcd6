//! QEMU's tools, as makers and judges of images.

use std::path::Path;

use quod_tests::{Run, tool};

/// Runs `qemu-img` in `folder`, and returns what it printed.
#[track_caller]
pub fn img(folder: &Path, arguments: &str) -> String {
    tool("qemu-img")
        .current_dir(folder)
        .args(arguments.split(' '))
        .run()
}

/// Runs `qemu-io` commands on a QED image.
#[track_caller]
pub fn io(image: &Path, commands: impl IntoIterator<Item = impl AsRef<str>>) {
    let mut command = tool("qemu-io");
    command.args(["-f", "qed", "-t", "unsafe"]).arg(image);
    for text in commands {
        command.args(["-c", text.as_ref()]);
    }
    let printed = command.run();
    assert!(!printed.contains("failed"), "{printed}");
}

/// `qemu-img check` finds no corruption, and as many leaks as there are free clusters.
#[track_caller]
pub fn assert_sound(image: &Path, cluster_size: u64) {
    let ours = quod_xtask::disk::check(image, false).unwrap();
    assert!(ours.is_sound(), "{ours}");
    let output = tool("qemu-img")
        .args(["check", "--output=json"])
        .arg(image)
        .output()
        .unwrap();
    assert!(matches!(output.status.code(), Some(0 | 3)), "{output:?}");
    let theirs: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let number = |key: &str| theirs[key].as_u64().unwrap_or(0);
    // QEMU divides by one less than the cluster size, and so sees clusters that are not there.
    let phantoms = image.metadata().unwrap().len() / cluster_size / (cluster_size - 1);
    assert_eq!(number("corruptions"), 0, "{theirs}");
    assert_eq!(number("leaks"), ours.free_clusters + phantoms, "{theirs}");
    assert_eq!(number("allocated-clusters"), ours.data_clusters, "{theirs}");
}
