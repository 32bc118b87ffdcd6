//! Puts the linker script where `-Tquod.ld` finds it, whichever crate is being linked.

use std::path::PathBuf;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let directory = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    fs::copy("linker.ld", directory.join("quod.ld"))?;
    println!("cargo::rustc-link-search={}", directory.display());
    println!("cargo::rerun-if-changed=linker.ld");
    Ok(())
}
