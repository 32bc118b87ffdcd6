//! Looking addresses up in a kernel's debugging information.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};

use addr2line::gimli::{self, Dwarf, EndianSlice, LittleEndian};
use anyhow::{Context, Result, ensure};
use object::read::elf::ElfFile64;
use object::{Object, ObjectSection, ObjectSymbol};

type Elf<'a> = ElfFile64<'a, object::LittleEndian>;
type Lookup<'a> = addr2line::Context<EndianSlice<'a, LittleEndian>>;

/// What a crashed guest printed.
#[derive(Debug)]
pub struct Backtrace {
    /// Of the kernel's code, so that another build's symbols are not taken for its own.
    pub checksum: u32,
    /// Within the instruction that failed, and then within each call that led there.
    pub addresses: Vec<u64>,
}

/// A kernel as it was linked.
pub struct Symbols {
    path: PathBuf,
    file: Vec<u8>,
    checksum: u32,
}

/// A call, which may have been inlined.
#[derive(PartialEq)]
struct Frame {
    function: String,
    place: Option<String>,
}

impl Symbols {
    /// Reads the file that `quod build` leaves beside a kernel.
    pub fn read(path: &Path) -> Result<Self> {
        let read = || -> Result<Self> {
            let file = fs::read(path)?;
            let elf = Elf::parse(&*file)?;
            let code = elf.section_by_name(".text").context("it has no sections")?;
            Ok(Self {
                path: path.to_owned(),
                checksum: checksum(code.data()?),
                file,
            })
        };
        read().with_context(|| format!("cannot read symbols from {}", path.display()))
    }

    pub fn checksum(&self) -> u32 {
        self.checksum
    }

    /// The functions and lines of `backtrace`, as text.
    pub fn explain(&self, backtrace: &Backtrace) -> Result<String> {
        ensure!(
            backtrace.checksum == self.checksum,
            "{} is of kernel {:08x}, and kernel {:08x} crashed",
            self.path.display(),
            self.checksum,
            backtrace.checksum
        );
        let elf = Elf::parse(&*self.file)?;
        let section = |id: gimli::SectionId| -> Result<_, gimli::Error> {
            let data = elf.section_by_name(id.name()).and_then(|s| s.data().ok());
            Ok(EndianSlice::new(data.unwrap_or_default(), LittleEndian))
        };
        let lookup = Lookup::from_dwarf(Dwarf::load(section)?)?;
        let mut frames = Vec::new();
        for &address in &backtrace.addresses {
            frames.extend(frames_at(&elf, &lookup, address)?);
        }
        // The innermost frames of a panic are those that report it.
        let reporting = frames.iter().rposition(Frame::reports_a_panic);
        Ok(render(&frames[reporting.map_or(0, |last| last + 1)..]))
    }
}

impl Frame {
    fn reports_a_panic(&self) -> bool {
        self.function.starts_with("core::panicking::")
    }
}

/// The function at `address`, after those that were inlined into it there.
fn frames_at(elf: &Elf, lookup: &Lookup, address: u64) -> Result<Vec<Frame>> {
    // Code written in assembly has only a label.
    let from_symbol_table = || {
        let before = elf.symbols().filter(|symbol| symbol.address() <= address);
        let nearest = before.max_by_key(ObjectSymbol::address);
        match nearest.and_then(|symbol| symbol.name().ok()) {
            Some(name) if elf.sections().any(|section| holds_code(&section, address)) => {
                addr2line::demangle_auto(name.into(), None).into_owned()
            }
            _ => format!("{address:#x}"),
        }
    };
    let mut frames = Vec::new();
    let mut found = lookup.find_frames(address).skip_all_loads()?;
    while let Some(frame) = found.next()? {
        let name = frame.function.and_then(|f| Some(f.demangle().ok()?.into()));
        let place = |at: addr2line::Location| Some(format!("{}:{}", at.file?, at.line?));
        frames.push(Frame {
            function: name.unwrap_or_else(from_symbol_table),
            place: frame.location.and_then(place),
        });
    }
    if frames.is_empty() {
        frames.push(Frame {
            function: from_symbol_table(),
            place: None,
        });
    }
    Ok(frames)
}

fn holds_code<'a>(section: &impl ObjectSection<'a>, address: u64) -> bool {
    section.name() == Ok(".text") && address.wrapping_sub(section.address()) < section.size()
}

/// A recursion's repeated frame is shown once.
fn render(frames: &[Frame]) -> String {
    let mut text = String::new();
    for (index, run) in frames.chunk_by(Frame::eq).enumerate() {
        _ = write!(text, "{index:4}: {}", run[0].function);
        if run.len() > 1 {
            _ = write!(text, " ({} times)", run.len());
        }
        if let Some(place) = &run[0].place {
            _ = write!(text, "\n          at {place}");
        }
        text.push('\n');
    }
    text
}

/// As the kernel computes it: each byte times its position, added up. The zeroes that follow the
/// code in memory therefore make no difference.
fn checksum(code: &[u8]) -> u32 {
    let terms = code.iter().zip(1u32..);
    terms.fold(0, |sum, (&byte, position)| {
        sum.wrapping_add(position.wrapping_mul(byte.into()))
    })
}
