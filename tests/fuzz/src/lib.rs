//! Fuzz targets for everything in Quod that reads untrusted input.
//!
//! `cargo xtask fuzz` runs them under libFuzzer. The tests run each briefly on mutated seeds, so
//! that none rots.

mod targets;

pub use targets::TARGETS;

/// One parser or state machine, and how to feed it.
pub struct Target {
    /// Its name on the command line.
    pub name: &'static str,
    /// Feeds it one input, and panics if it misbehaves.
    pub run: fn(&[u8]),
    /// Inputs to start from. Those made from them are as long as the longest, or up to 4 KiB.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Seeds for a target that reads its input as a series of choices.
fn random_seeds() -> Vec<Vec<u8>> {
    let noise = (0..32).map(|seed| quod_tests::random_bytes(seed, 512));
    noise.chain([vec![0; 512]]).collect()
}

#[cfg(test)]
mod tests {
    use quod_tests::Rng;

    #[test]
    fn every_target_survives_its_seeds_and_small_changes_to_them() {
        for target in super::TARGETS {
            let (seeds, mut rng) = ((target.seeds)(), Rng::with_seed(1));
            println!("{}", target.name);
            seeds.iter().for_each(|seed| (target.run)(seed));
            for seed in seeds
                .iter()
                .filter(|seed| !seed.is_empty())
                .cycle()
                .take(50)
            {
                let mut input = seed.clone();
                for _ in 0..rng.u8(1..8) {
                    input[rng.usize(..seed.len())] = rng.u8(..);
                }
                (target.run)(&input);
            }
        }
    }
}
