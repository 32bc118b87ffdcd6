//! `quod new`: makes the crate of an appliance.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};

use crate::process::quote;
use crate::source;

/// The arguments of `quod new`.
#[derive(clap::Args)]
pub struct Args {
    /// The folder to make; its name becomes the crate's
    folder: PathBuf,
    /// Take Quod from this checkout [default: from where this tool came]
    #[arg(long, value_name = "FOLDER", conflicts_with = "git")]
    path: Option<PathBuf>,
    /// Take Quod from this git repository
    #[arg(long, value_name = "URL")]
    git: Option<String>,
}

/// Writes the crate.
pub fn main(args: Args) -> Result<ExitCode> {
    let folder = std::path::absolute(&args.folder)?;
    let name = crate_name(&folder)?;
    let source = match (&args.path, &args.git) {
        (Some(checkout), _) => source::checkout(checkout)
            .with_context(|| format!("{} is not a checkout of Quod", checkout.display()))?,
        (_, Some(url)) => source::git(url),
        _ => source::own(),
    };
    let is_empty = |mut entries: fs::ReadDir| entries.next().is_none();
    ensure!(
        !folder.exists() || fs::read_dir(&folder).is_ok_and(is_empty),
        "{} exists and is not an empty folder",
        folder.display()
    );

    let manifest = format!(
        include_str!("../templates/Cargo.toml.in"),
        name = name,
        source = source
    );
    fs::create_dir_all(folder.join("src"))
        .with_context(|| format!("cannot make {}", folder.display()))?;
    fs::write(folder.join("Cargo.toml"), manifest)?;
    let main = include_str!("../templates/main.rs");
    fs::write(folder.join("src/main.rs"), main)?;
    fs::write(folder.join(".gitignore"), "/target\n")?;
    let place = quote(&args.folder.to_string_lossy());
    println!("Made the appliance {name}. Try it with: cd {place} && quod run");
    Ok(ExitCode::SUCCESS)
}

/// The folder's name, with a hyphen for each run of what Cargo does not allow in one.
fn crate_name(folder: &Path) -> Result<String> {
    let folder = folder.file_name().unwrap_or_default().to_string_lossy();
    let words = folder.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    let name = words.join("-").to_lowercase();
    ensure!(
        name.starts_with(|c: char| c.is_ascii_alphabetic()),
        "{folder:?} cannot name a crate: it must start with a letter"
    );
    let reserved = ["build", "deps", "examples", "incremental", "quod"];
    ensure!(
        !reserved.contains(&&*name),
        "{folder:?} cannot name an appliance: Cargo or Quod uses that name"
    );
    Ok(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn awkward_folders_give_plain_names_or_are_refused() {
        let name = |folder| crate_name(Path::new(folder)).map_err(|error| error.to_string());
        assert_eq!(name("/a/My \"app\", v2").unwrap(), "my-app-v2");
        assert!(name("/a/2fast").unwrap_err().contains("2fast"));
        assert!(name("/a/quod").is_err());
    }
}
