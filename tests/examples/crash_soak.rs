//! Checks QED, or with `--files` ext, FAT and exFAT, against many simulated power cuts.
//!
//! `cargo run --profile soak -p quod-tests --example crash_soak -- [--files] [STATES [FIRST_SEED]]`

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use anyhow::{Context, Result, anyhow};
use quod_tests::crash::{Fingerprint, sweep_with_cluster_size};
use quod_tests::filesystems::power::{Format, Setup, Trial};

/// Past the seeds that the ordinary tests use.
const DEFAULT_SEED: u64 = 1000;

/// The images that fsck has judged, in all trials.
static JUDGED: Mutex<BTreeSet<Fingerprint>> = Mutex::new(BTreeSet::new());

/// How many states each kind of filesystem has had.
static STATES: Mutex<BTreeMap<&str, u64>> = Mutex::new(BTreeMap::new());

fn sweep_qed(seed: u64) -> Result<u64, String> {
    // States with the default cluster size take far longer to check, so they are fewer.
    sweep_with_cluster_size(seed, if seed % 16 == 15 { 64 << 10 } else { 4 << 10 })
}

fn sweep_files(seed: u64) -> Result<u64, String> {
    let mut trial = Trial::new(Setup::any(seed));
    trial.work();
    let states = trial.crash_everywhere()?;
    JUDGED.lock().unwrap().extend(trial.judged_images());
    let format = match trial.setup.format {
        Format::Fat => "FAT",
        Format::ExFat => "exFAT",
        _ => "ext",
    };
    *STATES.lock().unwrap().entry(format).or_default() += states;
    Ok(states)
}

fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1).peekable();
    let (sweep, default_states): (fn(u64) -> _, _) = match arguments.next_if_eq("--files") {
        Some(_) => (sweep_files, 200_000),
        None => (sweep_qed, 1_000_000),
    };
    let mut number = |default: u64| {
        let given = arguments.next().map_or(Ok(default), |text| text.parse());
        given.context("usage: crash_soak [--files] [STATES [FIRST_SEED]]")
    };
    let (wanted, seed) = (number(default_states)?, number(DEFAULT_SEED)?);
    let (states, seed) = (AtomicU64::new(0), AtomicU64::new(seed));
    let report_every = (wanted / 20).max(1);

    let work = || {
        while states.load(Relaxed) < wanted {
            // A bad state ends the other threads' work too.
            let more =
                sweep(seed.fetch_add(1, Relaxed)).inspect_err(|_| states.store(wanted, Relaxed))?;
            let before = states.fetch_add(more, Relaxed);
            if (before + more) / report_every > before / report_every {
                eprintln!("{} crash states ...", before + more);
            }
        }
        Ok::<_, String>(())
    };
    let count = thread::available_parallelism()?.get();
    thread::scope(|scope| {
        let threads = Vec::from_iter((0..count).map(|_| scope.spawn(work)));
        (threads.into_iter()).try_for_each(|it| it.join().unwrap_or(Err("a panic".into())))
    })
    .map_err(|why| anyhow!(why))?;
    let (states, seed) = (states.into_inner(), seed.into_inner());
    println!("{states} crash states, all sound; the next seed is {seed}");
    if let images @ 1.. = JUDGED.lock().unwrap().len() {
        println!("fsck judged {images} distinct images");
        for (format, states) in STATES.lock().unwrap().iter() {
            println!("{format}: {states} states");
        }
    }
    Ok(())
}
