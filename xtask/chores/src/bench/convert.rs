//! Converting a compressed qcow2 image to QED on this machine: the tool against qemu-img.
//!
//! Each is timed as a whole process, which ends when the new image is durable.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::Result;
use quod_lab::Tree;
use quod_lab::process::capture;
use quod_xtask::project::Project;

use super::args::Args;
use super::file::qemu_cache;
use super::quiet::{self, Subject};
use super::results::{Sample, Side, Unit};
use super::turns::Turns;

const ROWS: [(&str, &str); 2] = [("file/convert-zlib", "zlib"), ("file/convert-zstd", "zstd")];
const MIB: usize = 128;

/// Whether any of these rows is to be measured.
pub fn is_wanted(args: &Args) -> bool {
    ROWS.iter().any(|(row, _)| args.wants_here(row))
}

pub fn measure(project: &Project, args: &Args, turns: &mut Turns) -> Result<()> {
    for (row, compression) in ROWS.into_iter().filter(|(row, _)| args.wants_here(row)) {
        let folder = tempfile::tempdir_in(std::path::absolute(project.output())?)?;
        let [raw, source, target] = ["raw", "qcow2", "qed"].map(|name| folder.path().join(name));
        fs::write(&raw, text(MIB << 20))?;
        let compress = format!("convert -c -f raw -O qcow2 -o compression_type={compression}");
        capture(&mut qemu_img(&compress, &raw, &source)?)?;

        turns.take(row, &[Side::Quod, Side::Qemu], |turn| {
            let mut convert = Command::new(std::env::current_exe()?);
            convert
                .args(["disk", "create"])
                .arg(&target)
                .arg("--from")
                .arg(&source);
            if turn.side == Side::Qemu {
                let words = format!("convert -t {} -O qed", qemu_cache(&source));
                convert = qemu_img(&words, &source, &target)?;
            }
            // Otherwise this run would pay for the last one's data.
            rustix::fs::syncfs(File::open(&source)?)?;
            let (seconds, disturbed) = quiet::watch(Subject::Ourselves, || {
                let began = Instant::now();
                capture(&mut convert).map(|_| began.elapsed().as_secs_f64())
            })?;
            capture(&mut qemu_img("compare -f raw -F qed", &raw, &target)?)?;
            fs::remove_file(&target)?;
            let sample = Sample::new(row, Unit::Mebibytes, MIB as f64 / seconds);
            Ok(vec![sample.disturbed(disturbed)])
        })?;
    }
    Ok(())
}

fn qemu_img(words: &str, first: &Path, second: &Path) -> Result<Command> {
    let mut command = Tree::tools()?.tool("qemu-img")?;
    command.args(words.split(' ')).args([first, second]);
    Ok(command)
}

/// Random words from a small vocabulary, which compress about as well as a system disk does.
pub fn text(length: usize) -> Vec<u8> {
    const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
    let (mut text, mut state) = (Vec::with_capacity(length), 1u64);
    while text.len() < length {
        state = state.wrapping_mul(MULTIPLIER).wrapping_add(1);
        let word = ((state >> 54) + 1).wrapping_mul(MULTIPLIER);
        text.extend(word.to_le_bytes());
    }
    text
}
