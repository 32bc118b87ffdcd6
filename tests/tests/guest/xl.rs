//! The package, installed in dom0 and used with `--host xl`. Each scenario is a script in `xl/`.

use std::fs;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result};
use quod_tests::Run;
use quod_xtask::build;
use quod_xtask::project::cargo;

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

fn run(lab: &Lab, script: &str) -> Result<()> {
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
    let prelude = include_str!("xl/prelude.sh");
    let file = lab.write(format!("{prelude}\n{script}\nnothing_is_left"))?;
    let job = lab.spawn(&format!("cd {folder}; . {file}"));
    job.output(LIMIT).map(drop)
}
