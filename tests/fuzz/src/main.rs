//! With `--cfg fuzzing`, libFuzzer over the target that `QUOD_FUZZ_TARGET` names. Without, it runs
//! a target on saved inputs, for a debugger.
#![cfg_attr(fuzzing, no_main)]

use std::{env, fs, process};

use quod_fuzz::{TARGETS, Target};

/// The target called `name`. With no such target it lists them all and exits.
fn find(name: Option<String>) -> &'static Target {
    let found = TARGETS
        .iter()
        .find(|target| Some(target.name) == name.as_deref());
    found.unwrap_or_else(|| {
        TARGETS
            .iter()
            .for_each(|target| println!("{}", target.name));
        process::exit(name.is_some().into())
    })
}

#[cfg(not(fuzzing))]
fn main() -> std::io::Result<()> {
    let target = find(env::args().nth(1));
    env::args()
        .skip(2)
        .try_for_each(|file| fs::read(file).map(|input| (target.run)(&input)))
}

#[cfg(fuzzing)]
static TARGET: std::sync::LazyLock<&Target> =
    std::sync::LazyLock::new(|| find(env::var("QUOD_FUZZ_TARGET").ok()));

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(
    init: {
        for (index, seed) in (TARGET.seeds)().iter().enumerate() {
            fs::write(format!("corpus/seed-{index}"), seed).expect("cannot write a seed");
        }
    },
    |input: &[u8]| (TARGET.run)(input)
);
