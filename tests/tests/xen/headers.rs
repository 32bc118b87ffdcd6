//! Every hand-written ABI struct and constant, against Xen's public headers.
//!
//! The Rust sources are translated into static assertions for the C compiler, so private items
//! are covered too, and a new item in an `abi.rs` fails here until it has a counterpart.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use quod_tests::{temp_dir, tool_tree};

const PRELUDE: &str = "
#define __XEN_INTERFACE_VERSION__ __XEN_LATEST_INTERFACE_VERSION__
#include <stddef.h>
#include <stdint.h>
#include <xen/xen.h>
#include <xen/arch-x86/hvm/start_info.h>
#include <xen/errno.h>
#include <xen/hvm/hvm_op.h>
#include <xen/hvm/params.h>
#include <xen/io/blkif.h>
#include <xen/io/console.h>
#include <xen/io/libxenvchan.h>
#include <xen/io/protocols.h>
#include <xen/io/vscsiif.h>
#include <xen/io/xenbus.h>
#include <xen/io/xs_wire.h>
#include <xen/memory.h>
#include <xen/vcpu.h>
typedef uint8_t u8; typedef uint16_t u16; typedef uint32_t u32, U32; typedef uint64_t u64, U64;
typedef int16_t i16; typedef int32_t i32;
#define SIZE(type, field) sizeof(((struct type *)0)->field)
#define CONSOLE(field) offsetof(struct xencons_interface, field)
";

/// What a constant's name may lack, besides case and underscores.
const PREFIXES: [&str; 6] = ["", "GTF", "VSCSIIF", "XEN_VSCSIIF", "XenbusState", "XEN"];

struct Source {
    path: &'static str,
    /// Whether all its constants are Xen's. Otherwise only those in `counterparts` are checked.
    all: bool,
    /// The C for constants that go by another name there; empty for one that is in no header.
    counterparts: &'static [(&'static str, &'static str)],
}

const fn abi(path: &'static str, counterparts: &'static [(&'static str, &'static str)]) -> Source {
    Source {
        path,
        all: true,
        counterparts,
    }
}

const fn mixed(
    path: &'static str,
    counterparts: &'static [(&'static str, &'static str)],
) -> Source {
    Source {
        path,
        all: false,
        counterparts,
    }
}

const BLKIF: Source = abi(
    "drivers/xen/src/blkif.rs",
    &[("SECTOR_SIZE", ""), ("MAX_INDIRECT_SEGMENTS", "")],
);

const SOURCES: &[Source] = &[
    abi("drivers/xen/src/abi.rs", &[]),
    abi("drivers/xen/src/bus/state.rs", &[]),
    BLKIF,
    // The header gives the directions in a comment only.
    abi(
        "drivers/scsifront/src/abi.rs",
        &[
            ("DMA_TO_DEVICE", ""),
            ("DMA_FROM_DEVICE", ""),
            ("DMA_NONE", ""),
        ],
    ),
    abi("kernel/src/xen/abi.rs", &[]),
    mixed("kernel/src/xen/hypercall.rs", &[("ENOSYS", "XEN_ENOSYS")]),
    mixed(
        "kernel/src/console/ring.rs",
        &[
            ("IN_SIZE", "SIZE(xencons_interface, in)"),
            ("OUT", "CONSOLE(out)"),
            ("OUT_SIZE", "SIZE(xencons_interface, out)"),
            ("IN_CONS", "CONSOLE(in_cons)"),
            ("IN_PROD", "CONSOLE(in_prod)"),
            ("OUT_CONS", "CONSOLE(out_cons)"),
            ("OUT_PROD", "CONSOLE(out_prod)"),
        ],
    ),
    mixed(
        "boot/src/start_info.rs",
        &[
            ("MAGIC", "XEN_HVM_START_MAGIC_VALUE"),
            ("RAM", "XEN_HVM_MEMMAP_TYPE_RAM"),
        ],
    ),
];

impl Source {
    fn text(&self) -> String {
        fs::read_to_string(
            Path::new(env!("CARGO_MANIFEST_DIR"))
                .join("..")
                .join(self.path),
        )
        .unwrap()
    }

    /// C that compiles only if `rust` agrees with the headers, whose identifiers are `names`.
    fn assertions(&self, rust: &str, names: &[&str]) -> String {
        let (mut c, mut documented, mut found) = (String::new(), None, 0);
        let mut lines = rust.lines().map(|line| {
            line.trim()
                .trim_start_matches("pub ")
                .trim_start_matches("pub(crate) ")
        });
        while let Some(line) = lines.next() {
            if let Some((_, rest)) = line.split_once("`struct ") {
                documented = rest.split('`').next();
            } else if line.starts_with("#[repr(C") {
                assert_eq!(line, "#[repr(C)]", "only that layout is compared");
                let theirs = documented
                    .take()
                    .expect("a repr(C) struct documents its C name");
                c += &compare_struct(theirs, lines.by_ref().take_while(|line| *line != "}"));
            } else if let Some((name, value)) = constant(line) {
                let listed = self.counterparts.iter().find(|(ours, _)| *ours == name);
                found += usize::from(listed.is_some());
                let theirs = match listed {
                    Some((_, theirs)) => theirs,
                    None if self.all => counterpart(name, names),
                    None => "",
                };
                c += &compare_constant(name, value, theirs);
            }
        }
        assert_eq!(
            found,
            self.counterparts.len(),
            "{} lacks a listed constant",
            self.path
        );
        assert!(
            c.contains("_Static_assert"),
            "nothing was found in {}",
            self.path
        );
        c
    }
}

/// The name and value of a constant, a flag or an enum's variant.
fn constant(line: &str) -> Option<(&str, &str)> {
    let (declaration, value) = line.trim_start_matches("const ").split_once(" =")?;
    let name = declaration.split(':').next()?;
    let is_name = name.starts_with(char::is_uppercase) && !name.contains(' ');
    is_name.then_some((name, value.trim_matches([' ', ';', ','])))
}

fn counterpart<'a>(ours: &str, names: &[&'a str]) -> &'a str {
    let fold = |name: &str| name.replace('_', "").to_lowercase();
    let wanted = PREFIXES.map(|prefix| fold(&format!("{prefix}{ours}")));
    let is_constant = |name: &&&str| name.starts_with(char::is_uppercase);
    let found = names
        .iter()
        .filter(is_constant)
        .find(|name| wanted.contains(&fold(name)));
    found.unwrap_or_else(|| panic!("the headers have nothing like {ours}"))
}

fn compare_constant(name: &str, value: &str, theirs: &str) -> String {
    if theirs.is_empty() {
        return String::new();
    } else if value.starts_with('"') {
        return format!("_Static_assert(!__builtin_strcmp({theirs}, {value}), \"{name}\");\n");
    }
    let value = translate(value);
    format!("#define OUR_{name} ({value})\n_Static_assert(({theirs}) == OUR_{name}, \"{name}\");\n")
}

/// A Rust expression of numbers and constants, as C.
fn translate(expression: &str) -> String {
    let word = |word: &str| match word.starts_with(char::is_uppercase) {
        true => format!("OUR_{word}"),
        false => word.replace('_', ""),
    };
    expression
        .split(' ')
        .map(word)
        .collect::<Vec<_>>()
        .join(" ")
}

/// `repr(C)` lays fields out as C does, so a C copy of the struct stands in for it.
fn compare_struct<'a>(theirs: &str, lines: impl Iterator<Item = &'a str>) -> String {
    let mut lines = lines.filter(|line| !line.starts_with("///"));
    let ours = lines
        .next()
        .and_then(|line| line.split(' ').nth(1))
        .unwrap();
    let (mut fields, mut checks) = (String::new(), String::new());
    for line in lines {
        let (field, kind) = line
            .trim_start_matches("r#")
            .trim_end_matches(',')
            .split_once(": ")
            .unwrap();
        match kind.trim_matches(['[', ']']).split_once("; ") {
            Some((element, length)) => write!(fields, "{element} {field}[{}]; ", translate(length)),
            None if kind.starts_with('*') => write!(fields, "void *{field}; "),
            None => write!(fields, "{kind} {field}; "),
        }
        .unwrap();
        if !field.contains("pad") {
            // Xen has one array, indexed by a `RUNSTATE_*`, where we have a field for each.
            let member = match field.strip_prefix("time_") {
                Some(state) => format!("time[RUNSTATE_{state}]"),
                None => field.into(),
            };
            let same =
                |measure| format!("{measure}({ours}, {field}) == {measure}({theirs}, {member})");
            let (place, size) = (same("offsetof").replace('(', "(struct "), same("SIZE"));
            writeln!(
                checks,
                "_Static_assert({place} && {size}, \"{ours}.{field}\");"
            )
            .unwrap();
        }
    }
    let size = match theirs {
        // Ours end before the ring's slots, and before fields that later versions of Xen added.
        "blkif_sring" => "offsetof(struct blkif_sring, ring)".into(),
        "xenstore_domain_interface" => format!("offsetof(struct {theirs}, server_features)"),
        _ => format!("sizeof(struct {theirs})"),
    };
    format!(
        "typedef struct {ours} {{ {fields}}} {ours};\n{checks}_Static_assert(sizeof({ours}) == {size}, \"{ours}\");\n"
    )
}

fn compile(flags: &[&str], c: &str) -> Output {
    // Only Xen's headers are taken from the lab: its C library is not this compiler's.
    let folder = temp_dir();
    std::os::unix::fs::symlink(
        tool_tree().join("usr/include/xen"),
        folder.path().join("xen"),
    )
    .unwrap();
    fs::write(folder.path().join("check.c"), format!("{PRELUDE}{c}")).unwrap();
    let mut cc = Command::new("cc");
    cc.current_dir(&folder)
        .args(["-I.", "check.c"])
        .args(flags)
        .output()
        .expect("cannot run cc")
}

/// What the compiler has against `rust`.
fn complaints(source: &Source, rust: &str) -> String {
    let headers = String::from_utf8(compile(&["-E", "-dD"], "").stdout).unwrap();
    let names: Vec<_> = headers
        .split(|c: char| c != '_' && !c.is_alphanumeric())
        .collect();
    let output = compile(&["-fsyntax-only", "-w"], &source.assertions(rust, &names));
    assert_eq!(output.status.success(), output.stderr.is_empty());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn every_struct_and_constant_agrees_with_xen() {
    for source in SOURCES {
        let complaints = complaints(source, &source.text());
        assert!(complaints.is_empty(), "{}:\n{complaints}", source.path);
    }
}

#[test]
fn a_wrong_value_or_layout_is_caught() {
    for (right, wrong, culprit) in [
        (
            "BLKIF_OP_DISCARD: u8 = 5",
            "BLKIF_OP_DISCARD: u8 = 4",
            "\"BLKIF_OP_DISCARD\"",
        ),
        ("pub status: i16", "pub status: i32", "\"Response.status\""),
    ] {
        assert!(complaints(&BLKIF, &BLKIF.text().replace(right, wrong)).contains(culprit));
    }
}
