//! The README's examples on Xen, as they are printed.
//!
//! Those that install the tool and make an appliance take minutes, so `check-install` runs them.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};
use quod_tests::Run;
use quod_tests::readme::examples;
use quod_xtask::project::Project;

use crate::harness::{Lab, scenarios};
use crate::xl;

scenarios![Xen: [the_first_runs_print_what_it_shows, the_examples_for_a_dom0_work]];

fn the_first_runs_print_what_it_shows(_: &Lab) -> Result<()> {
    let [commands, transcript, _picture] = examples("Quod");
    // `cargo xtask` works only inside the checkout, and git ignores this folder of it.
    let root = Project::find()?.root().to_owned();
    fs::create_dir_all(root.join("target"))?;
    let here = tempfile::tempdir_in(root.join("target"))?;
    let sh = |line: &str| {
        Command::new("sh")
            .args(["-c", line])
            .current_dir(&here)
            .run()
    };

    // The other command is the one that is running this test.
    let demo = sh(commands.lines().next().unwrap_or_default());
    ensure!(demo.contains("A guest was here"), "{demo}");
    assert_eq!(demo.matches("quod: exit 0\n").count(), 2, "{demo}");

    sh(&format!("cp -r '{}/docs' .", root.display()));
    let typed = transcript
        .lines()
        .filter_map(|line| line.strip_prefix("$ "));
    let output = String::from_iter(typed.map(sh));
    let mut printed = output.lines();
    for shown in (transcript.lines()).filter(|line| !line.starts_with("$ ") && *line != "...") {
        ensure!(
            printed.any(|line| line == shown),
            "no {shown:?} in\n{output}"
        );
    }
    Ok(())
}

fn the_examples_for_a_dom0_work(lab: &Lab) -> Result<()> {
    let [config] = examples("On your own Xen host");
    let [untrusted] = examples("Open a disk that you do not trust");
    let [serving] = examples("Serve an image");
    let (config, untrusted) = (lab.write(config)?, lab.write(untrusted)?);
    let (serving, volume) = (lab.write(serving)?, lab.blank(32 << 20)?);
    lab.sh_with_lvm(&format!(
        "vgcreate -q vg $(losetup -f --show {volume}); lvcreate -q -L 16M -n data vg"
    ))?;
    let files = format!("cp {config} quod.cfg; cp {untrusted} untrusted; cp {serving} serving");
    xl::run(lab, &format!("{files}\n{}", include_str!("xl/readme.sh")))
}
