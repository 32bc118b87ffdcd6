//! Converting an image on this machine: the tool against qemu-img.
//!
//! Each is timed as a whole process, which ends when the new image is durable.

use std::env::current_exe;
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

const MIB: usize = 128;

/// One conversion, in each tool's words.
struct Row {
    name: &'static str,
    /// How qemu-img makes the source from a raw disk.
    source: &'static str,
    /// The arguments of `quod disk`, in the folder that holds `from`.
    quod: &'static str,
    /// The new image, and its format by QEMU's name.
    target: (&'static str, &'static str),
    qemu_options: &'static str,
}

const ROWS: [Row; 5] = [
    Row {
        name: "file/convert-zlib",
        source: "-O qcow2 -c",
        quod: "create to.qed --from from",
        target: ("to.qed", "qed"),
        qemu_options: "",
    },
    Row {
        name: "file/convert-zstd",
        source: "-O qcow2 -c -o compression_type=zstd",
        quod: "create to.qed --from from",
        target: ("to.qed", "qed"),
        qemu_options: "",
    },
    Row {
        name: "file/convert-to-qcow2",
        source: "-O qed",
        quod: "convert from to.qcow2",
        target: ("to.qcow2", "qcow2"),
        qemu_options: "",
    },
    Row {
        name: "file/convert-to-zlib",
        source: "-O qed",
        quod: "convert from to.qcow2 --compress",
        target: ("to.qcow2", "qcow2"),
        qemu_options: "-c",
    },
    Row {
        name: "file/convert-to-vhd",
        source: "-O qed",
        quod: "convert from to.vhd",
        target: ("to.vhd", "vpc"),
        qemu_options: "-o force_size=on",
    },
];

/// Whether any of these rows is to be measured.
pub fn is_wanted(args: &Args) -> bool {
    ROWS.iter().any(|row| args.wants_here(row.name))
}

pub fn measure(project: &Project, args: &Args, turns: &mut Turns) -> Result<()> {
    for row in ROWS.iter().filter(|row| args.wants_here(row.name)) {
        let folder = tempfile::tempdir_in(std::path::absolute(project.output())?)?;
        let (folder, (target, format)) = (folder.path(), row.target);
        let qemu_img =
            |words: &str| anyhow::Ok(at(folder, Tree::tools()?.tool("qemu-img")?, words));
        fs::write(folder.join("raw"), text(MIB << 20))?;
        capture(&mut qemu_img(&format!(
            "convert -f raw {} raw from",
            row.source
        ))?)?;
        let (cache, options) = (qemu_cache(&folder.join("from")), row.qemu_options);

        turns.take(row.name, &[Side::Quod, Side::Qemu], |turn| {
            let mut convert = match turn.side {
                Side::Qemu => qemu_img(&format!(
                    "convert -t {cache} -O {format} {options} from {target}"
                ))?,
                _ => at(
                    folder,
                    Command::new(current_exe()?),
                    &format!("disk {}", row.quod),
                ),
            };
            // Otherwise this run would pay for the last one's data.
            rustix::fs::syncfs(File::open(folder)?)?;
            let (seconds, disturbed) = quiet::watch(Subject::Ourselves, || {
                let began = Instant::now();
                capture(&mut convert).map(|_| began.elapsed().as_secs_f64())
            })?;
            capture(&mut qemu_img(&format!(
                "compare -f raw -F {format} raw {target}"
            ))?)?;
            fs::remove_file(folder.join(target))?;
            let sample = Sample::new(row.name, Unit::Mebibytes, MIB as f64 / seconds);
            Ok(vec![sample.disturbed(disturbed)])
        })?;
    }
    Ok(())
}

fn at(folder: &Path, mut command: Command, words: &str) -> Command {
    command.current_dir(folder).args(words.split_whitespace());
    command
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
