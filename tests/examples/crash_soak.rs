//! Checks QED against many simulated power cuts.
//!
//! `cargo run -p quod-tests --example crash_soak -- [STATES [FIRST_SEED]]`

use anyhow::{Context, Result, anyhow};
use quod_tests::crash::sweep_with_cluster_size;

const DEFAULT_STATES: u64 = 1_000_000;
/// Past the seeds that the ordinary tests use.
const DEFAULT_SEED: u64 = 1000;
const REPORT_EVERY: u64 = 50_000;

fn main() -> Result<()> {
    let number = |position: usize, default| match std::env::args().nth(position) {
        Some(text) => text
            .parse()
            .context("usage: crash_soak [STATES [FIRST_SEED]]"),
        None => Ok(default),
    };
    let (wanted, mut seed) = (number(1, DEFAULT_STATES)?, number(2, DEFAULT_SEED)?);
    let mut states = 0;
    while states < wanted {
        let before = states;
        // States with the default cluster size take far longer to check, so they are fewer.
        let cluster = if seed % 16 == 15 { 64 << 10 } else { 4 << 10 };
        states += sweep_with_cluster_size(seed, cluster).map_err(|why| anyhow!(why))?;
        seed = seed.wrapping_add(1);
        if states / REPORT_EVERY > before / REPORT_EVERY {
            eprintln!("{states} crash states ...");
        }
    }
    println!("{states} crash states, all sound; the next seed is {seed}");
    Ok(())
}
