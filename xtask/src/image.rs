//! `quod image`: writes a bundle that `xl create` boots on a host with no Rust.

mod disks;

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

use self::disks::Placed;
use crate::build;
use crate::lab::xl;
use crate::process::quote;

const KERNEL: &str = "kernel.elf";
const CONFIG: &str = "guest.cfg";
const START: &str = "start";
const CHECKSUMS: &str = "SHA256SUMS";

/// The arguments of `quod image`.
#[derive(clap::Args)]
pub struct Args {
    /// The folder to make [default: target/quod/image, which is replaced]
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
    #[command(flatten)]
    disks: disks::Args,
    /// The folder of the Xen host where the bundle will be [default: wherever xl is run]
    #[arg(long, value_name = "FOLDER")]
    prefix: Option<String>,
    /// The guest's name [default: the kernel's]
    #[arg(long)]
    name: Option<String>,
    /// The guest's memory
    #[arg(long, value_name = "MIB", default_value_t = 64)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    memory: u64,
    /// An option for the kernel's command line
    #[arg(long = "option", short, value_name = "KEY=VALUE")]
    options: Vec<String>,
    #[command(flatten)]
    choice: build::Choice,
    /// What the guest is to do, as in: -- 'mount xvda /d; ls /d'
    #[arg(last = true)]
    commands: Vec<String>,
}

/// Writes the bundle, whole or not at all.
pub fn main(args: Args) -> Result<ExitCode> {
    check(&args)?;
    let project = args.choice.required_project()?;
    let kernel = build::kernel(&project, &args.choice.build)?;
    let out = (args.out.clone()).unwrap_or_else(|| project.output().join("image"));
    let out = std::path::absolute(out)?;
    let parent = out.parent().context("--out cannot be the root")?;
    let scratch = fs::create_dir_all(parent)
        .and_then(|()| tempfile::tempdir_in(parent))
        .with_context(|| format!("cannot write to {}", parent.display()))?;
    let bundle = scratch.path().join("bundle");
    fs::create_dir(&bundle)?;

    let disks = args.disks.write(&bundle)?;
    fs::copy(&kernel, bundle.join(KERNEL))?;
    let symbols = build::symbols_of(KERNEL.as_ref());
    fs::copy(build::symbols_of(&kernel), bundle.join(symbols))?;
    fs::write(bundle.join(CONFIG), configuration(&args, &kernel, &disks))?;
    fs::write(bundle.join(START), include_str!("../templates/start.sh"))?;
    fs::set_permissions(bundle.join(START), fs::Permissions::from_mode(0o755))?;
    // The symbols are left out, since the host can do without them.
    let files = disks.iter().map(|disk| &*disk.file);
    let files = [KERNEL].into_iter().chain(files).chain([CONFIG, START]);
    let line = |name| Ok(format!("{}  {name}\n", sha256(&bundle.join(name))?));
    let lines: Result<String> = files.map(line).collect();
    fs::write(bundle.join(CHECKSUMS), lines?)?;

    if args.out.is_none() && out.exists() {
        fs::remove_dir_all(&out)?;
    }
    fs::rename(&bundle, &out).with_context(|| format!("cannot make {}", out.display()))?;
    let there = args.prefix.as_deref().map(quote);
    println!("{}", out.display());
    disks.iter().for_each(|disk| eprintln!("{disk}"));
    eprintln!(
        "Copy it to {} on a Xen host, keeping holes (rsync -S, tar -S), and run there:\n    \
         sha256sum -c {CHECKSUMS} && ./{START} -c",
        there.as_deref().unwrap_or("any folder")
    );
    Ok(ExitCode::SUCCESS)
}

fn check(args: &Args) -> Result<()> {
    if let Some(out) = &args.out {
        // An earlier bundle's disk may hold data by now.
        let is_empty = |mut entries: fs::ReadDir| entries.next().is_none();
        let free = !out.exists() || fs::read_dir(out).is_ok_and(is_empty);
        ensure!(free, "{} exists and is not an empty folder", out.display());
    }
    args.disks.check()?;
    // xl and Xen's hotplug script pass these on to shells and into file names, unquoted.
    let plain = |text: &str, more: &str| {
        let allowed = |c: char| c.is_alphanumeric() || "._-".contains(c) || more.contains(c);
        !text.is_empty() && text.chars().all(allowed)
    };
    if let Some(name) = &args.name {
        ensure!(
            plain(name, ""),
            "--name {name:?} may hold only letters, digits and . _ -"
        );
    }
    if let Some(prefix) = &args.prefix {
        ensure!(
            prefix.starts_with('/') && plain(prefix, "/"),
            "--prefix {prefix:?} must start with / and hold only letters, digits and . _ - /"
        );
    }
    Ok(())
}

fn configuration(args: &Args, kernel: &Path, disks: &[Placed]) -> String {
    let place = |file: &str| match &args.prefix {
        Some(prefix) => format!("{}/{file}", prefix.trim_end_matches('/')),
        None => format!("./{file}"),
    };
    let mut words = args.options.clone();
    if !args.commands.is_empty() {
        words.push(format!("-- {}", args.commands.join(" ")));
    }
    let own_name = kernel.file_stem().unwrap_or_default().to_string_lossy();
    let attach = |disk: &Placed| xl::disk(&place(&disk.file), &disk.vdev, disk.read_only, &[]);
    let file = xl::File {
        name: args.name.as_deref().unwrap_or(&own_name),
        kernel: &place(KERNEL),
        ramdisk: None,
        command_line: &words.join(" "),
        memory_mib: args.memory,
        disks: disks.iter().map(attach).collect(),
    };
    let reboot = match args.prefix {
        Some(_) => "",
        None => {
            "# xl cannot reboot a guest whose paths are relative. ./start makes them absolute.\n"
        }
    };
    format!("# Disks are attached raw: the guest reads their formats itself.\n{reboot}{file}")
}

fn sha256(path: &Path) -> Result<String> {
    let (mut file, mut hasher) = (File::open(path)?, Sha256::new());
    let mut buffer = vec![0; 1 << 20];
    while let count @ 1.. = file.read(&mut buffer)? {
        hasher.update(&buffer[..count]);
    }
    let digest = hasher.finalize();
    Ok(digest.iter().map(|byte| format!("{byte:02x}")).collect())
}
