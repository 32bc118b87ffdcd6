//! Supplies the linker script that `entry!` names in a test build.

use std::path::PathBuf;
use std::{env, fs, io};

/// The test harness brings a `main`, unless the crate is `#![no_main]`, which a macro cannot see.
/// So the linker is left to fill the gap if there is one.
const SCRIPT: &str = "PROVIDE(main = quod_main_without_harness);\n";

fn main() -> io::Result<()> {
    let directory = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    fs::write(directory.join("quod-test.ld"), SCRIPT)?;
    println!("cargo::rustc-link-search={}", directory.display());
    println!("cargo::rerun-if-changed=build.rs");
    Ok(())
}
