//! The package, installed in dom0 and used with `--host xl`. Each scenario is a script in `xl/`.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result};
use quod_tests::{Run, tool, tool_tree};
use quod_xtask::build;
use quod_xtask::lab::GUEST_ROOT;
use quod_xtask::project::{Project, cargo};

use crate::harness::{Lab, Scenario, scenarios};

const LIMIT: Duration = Duration::from_secs(1200);

/// Makes a scenario of each script.
macro_rules! scripts {
    ($($name:ident),* $(,)?) => {
        scenarios![Xen: [$($name),*]];
        $(fn $name(lab: &Lab) -> Result<()> {
            run(lab, include_str!(concat!("xl/", stringify!($name), ".sh")))
        })*
    };
}

scripts![files_go_in_and_out, a_run_leaves_nothing];

mod longer {
    use super::*;

    scripts![
        appliances_stream_and_crash,
        disks_in_use_are_refused,
        every_disk_action_works,
        every_ending_leaves_nothing,
        the_benchmark_takes_a_scratch_device,
        twenty_runs_do_not_collide,
    ];
}

/// Whether the longer run was asked for, which tests the optimised package.
fn is_longer_run() -> bool {
    match std::env::var("QUOD_PACKAGE").as_deref() {
        Ok("release") => true,
        Ok("") | Err(_) => false,
        Ok(other) => panic!("QUOD_PACKAGE is {other:?}; it takes release"),
    }
}

/// The scenarios that only the longer run has.
pub fn longer_scenarios() -> &'static [Scenario] {
    if is_longer_run() {
        longer::SCENARIOS
    } else {
        &[]
    }
}

/// Runs `script` in a new folder of a dom0 that has the package.
pub fn run(lab: &Lab, script: &str) -> Result<()> {
    static DEB: LazyLock<Option<PathBuf>> = LazyLock::new(|| {
        let mut package = cargo();
        package.args(["xtask", "package"]);
        let folder = package.args((!is_longer_run()).then_some("--debug")).run();
        let files = fs::read_dir(folder.lines().last()?).ok()?.flatten();
        (files.map(|file| file.path())).find(|file| file.extension() == Some("deb".as_ref()))
    });
    let deb = DEB.as_ref().context("the package has no .deb")?;
    if lab.sh("type quod").is_err() {
        // The lab's tree was unpacked, not installed, so dpkg has no database yet.
        let database = "mkdir -p /var/lib/dpkg; touch /var/lib/dpkg/status";
        lab.sh(&format!("{database}; dpkg -i {}", lab.upload(deb)?))?;
    }
    let folder = lab.new_path();
    lab.sh(&format!("mkdir {folder}"))?;
    if script.contains("faults.elf") {
        let faults = lab.upload(lab.kernel(&build::Args {
            example: Some("faults".into()),
            features: Some("fat".into()),
            no_default_features: true,
        })?)?;
        lab.sh(&format!("mv {faults} {folder}/faults.elf"))?;
    }
    if script.contains("./chores") {
        add_chores(lab, &folder)?;
    }
    let prelude = include_str!("xl/prelude.sh");
    let file = lab.write(format!("{prelude}\n{script}\nnothing_is_left"))?;
    let job = lab.spawn(&format!("cd {folder}; . {file}"));
    job.output(LIMIT).map(drop)
}

/// Puts the program behind `cargo xtask` in `folder`, and a cache with the lab for it. dom0 cannot
/// download the lab, but its own root is that tree.
fn add_chores(lab: &Lab, folder: &str) -> Result<()> {
    let chores = Project::find()?
        .output()
        .with_file_name("debug/quod-chores");
    let system = lab.guest_root_file().with_file_name("");
    let mut tar = tool("tar");
    tar.arg("-cf")
        .arg(lab.path("system.tar"))
        .arg("-C")
        .arg(&system);
    tar.args(["busybox", "modules", "xen-blkfront.ko"]).run();
    let name = |path: &Path| path.file_name().unwrap_or_default().display().to_string();
    let (tree, system) = (name(tool_tree()), name(&system));
    let (chores, archive) = (lab.upload(chores)?, lab.upload(lab.path("system.tar"))?);
    lab.sh(&format!(
        "cd {folder}; mv {chores} chores; chmod +x chores; mkdir -p cache/{system}
         ln -s / cache/{tree}; ln -sfn / cache/{}; cd cache/{system}; tar -xmf {archive}
         ln -s /boot/linux linux; ln -s {GUEST_ROOT} root.img",
        system
            .rsplit_once('-')
            .context("a system is named after its tree")?
            .0
    ))
    .map(drop)
}
