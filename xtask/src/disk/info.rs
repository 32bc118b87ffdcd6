//! `quod disk info` and `check`.

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use quod_block::Format;
use quod_storage::{ImageInfo, image_suffix};

use super::convert::Source;
use super::file::open_locked;
use super::lock::Access;
use super::opened::{Opened, require_writable_format};
use super::qed;
use super::size::Size;

/// The status of a check that found errors, as with `qemu-img check`.
const CORRUPT: u8 = 2;

/// The header of the image at `path`, if it is in a format that Quod only reads.
fn read_only_image(path: &Path) -> Result<Option<ImageInfo>> {
    let image = Opened::read(path)?.image();
    let image = image.with_context(|| format!("cannot read {}", path.display()))?;
    Ok(image.filter(|image| image.format != Format::Qed))
}

pub(super) fn print(path: &Path) -> Result<()> {
    let Some(image) = read_only_image(path)? else {
        return print_qed(path);
    };
    println!("format: {}", image_suffix(image.format).unwrap_or_default());
    println!("size: {}", Size(image.size));
    print!("{}", image.details);
    if let Some(backing) = &image.backing {
        println!("backing: {:?}", backing.name);
        if let Some(format) = &backing.format {
            println!("backing-format: {format:?}");
        }
    }
    Ok(())
}

fn print_qed(path: &Path) -> Result<()> {
    let (header, report) = qed::survey(&open_locked(path, Access::Read)?)
        .with_context(|| format!("cannot read {}", path.display()))?;
    println!("size: {}", Size(header.size()));
    println!("cluster-size: {}", Size(header.cluster_size()));
    println!("table-size: {}", header.table_size());
    if let Some(backing) = header.backing() {
        println!("backing: {:?}", backing.name);
        println!("backing-raw: {}", backing.raw);
    }
    println!("used: {}", Size(report.used_bytes));
    println!(
        "room: {}",
        Size(report.free_clusters * header.cluster_size())
    );
    println!("needs-check: {}", report.needs_check);
    println!("errors: {}", report.errors);
    Ok(())
}

pub(super) fn check(path: &Path, repair: bool) -> Result<ExitCode> {
    if repair {
        require_writable_format(path)?;
    }
    let is_sound = if read_only_image(path)?.is_some() {
        // These formats' tables are checked as they are used, so everything is read.
        let source = Source::open(path)?;
        source.opened().report_backing_files();
        let problem = source.read_all(|_, _| Ok(())).err();
        problem
            .iter()
            .for_each(|problem| println!("problem: {problem:#}"));
        println!("errors: {}", u8::from(problem.is_some()));
        problem.is_none()
    } else {
        let report = qed::check(path, repair)?;
        println!("{report}");
        report.is_sound()
    };
    if is_sound {
        return Ok(ExitCode::SUCCESS);
    }
    eprintln!("error: {} is corrupt", path.display());
    Ok(CORRUPT.into())
}
