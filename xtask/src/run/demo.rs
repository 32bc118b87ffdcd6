//! What `quod run` does when it is given nothing: shows a file outliving the guest that wrote it.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::disk::Create;
use crate::lab::Outcome;
use crate::process::capture;
use crate::project::Project;

/// The demo disk: FAT inside QED, made on first use and then kept.
pub fn disk(project: &Project) -> Result<PathBuf> {
    let disk = project.output().join("demo.qed");
    if !disk.exists() {
        let files = tempfile::tempdir()?;
        fs::write(files.path().join("note.txt"), "Nobody has been here yet.\n")?;
        fs::create_dir_all(project.output())?;
        let create = Create {
            file: disk.clone(),
            from: Some(files.path().to_owned()),
            ..Create::default()
        };
        create.run()?;
    }
    Ok(disk)
}

/// Boots one guest that leaves a note, and another that finds it.
pub fn show(boot: impl Fn(&str) -> Result<Outcome>) -> Result<Outcome> {
    let now = capture(Command::new("date").arg("+%F %T"))?;
    let note = format!("A guest was here at {}.", String::from_utf8(now)?.trim());
    let tell = |what: &str, commands: &str| {
        eprintln!("\n{what}:\n    {commands}");
        boot(commands)
    };
    let first = tell(
        "The first guest reads the note from the last run, and leaves a new one",
        &format!("mount xvda /d; cat /d/note.txt; write /d/note.txt \"{note}\""),
    )?;
    if first.status != Some(0) {
        return Ok(first);
    }
    let second = tell(
        "That guest is gone. A second one finds its note",
        "mount xvda /d; cat /d/note.txt; ls /d; lsblk",
    )?;
    ensure!(second.console.contains(&note), "the note did not survive");
    eprintln!("\nThe note stays on the disk for the next run. Add --shell to look around.");
    Ok(second)
}
