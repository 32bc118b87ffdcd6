//! The order in which the sides are measured, and what becomes of a disturbed run.

use anyhow::Result;
use quod_lab::progress;

use super::args::Args;
use super::results::{Results, Sample, Side};

/// How often a side's turn is tried before its rows are given up.
const ATTEMPTS: u32 = 10;

/// One side's go at one piece of work.
#[derive(Clone, Copy)]
pub struct Turn {
    pub side: Side,
    /// Checks that cost more than the run itself are made in each side's first.
    pub is_first: bool,
}

/// Collects the results.
pub struct Turns {
    runs: u32,
    keeps_disturbed: bool,
    results: Results,
    refused: Vec<String>,
}

impl Turns {
    pub fn new(args: &Args, results: Results) -> Self {
        Self {
            runs: args.runs(),
            keeps_disturbed: args.disturbed,
            results,
            refused: Vec::new(),
        }
    }

    /// Gives each of `sides` a turn in every run, in an order that is reversed from run to run.
    ///
    /// A turn with a disturbed sample is repeated. If that does not help, nothing of `what` is kept.
    pub fn take(
        &mut self,
        what: &str,
        sides: &[Side],
        measure: impl FnMut(Turn) -> Result<Vec<Sample>>,
    ) -> Result<()> {
        self.take_runs(self.runs, what, sides, measure)
    }

    /// Like [`Turns::take`], for work that has its own number of runs.
    pub fn take_runs(
        &mut self,
        runs: u32,
        what: &str,
        sides: &[Side],
        mut measure: impl FnMut(Turn) -> Result<Vec<Sample>>,
    ) -> Result<()> {
        let (mut order, mut kept) = (sides.to_vec(), Vec::new());
        for run in 1..=runs {
            for &side in &order {
                let step = format!("Measuring {what}: {side}, run {run} of {runs}");
                let is_first = run == 1;
                let attempt = || progress::step(&step, || measure(Turn { side, is_first }));
                match self.until_quiet(attempt)? {
                    Some(samples) => kept.extend(samples.into_iter().map(|s| (side, s))),
                    None => {
                        self.refused.push(what.to_owned());
                        return Ok(());
                    }
                }
            }
            order.reverse();
        }
        for (side, sample) in kept {
            self.results.add(side, sample);
        }
        Ok(())
    }

    fn until_quiet(
        &self,
        mut attempt: impl FnMut() -> Result<Vec<Sample>>,
    ) -> Result<Option<Vec<Sample>>> {
        for _ in 0..ATTEMPTS {
            let samples = attempt()?;
            if self.keeps_disturbed || samples.iter().all(|sample| !sample.is_disturbed) {
                return Ok(Some(samples));
            }
            eprintln!("That run was disturbed by other work on this machine.");
        }
        Ok(None)
    }

    /// The results, and the work that was given up.
    pub fn finish(self) -> (Results, Vec<String>) {
        (self.results, self.refused)
    }
}

#[cfg(test)]
mod tests {
    use super::super::results::Unit;
    use super::*;

    #[test]
    fn sides_alternate_and_disturbed_turns_are_repeated_or_refused() -> Result<()> {
        let mut turns = Turns {
            runs: 3,
            keeps_disturbed: false,
            results: Results::new(false, "abc"),
            refused: Vec::new(),
        };
        for (row, disturbed) in [("a/once", 3..4), ("a/always", 2..100)] {
            let mut clock = 0;
            turns.take(row, &[Side::Quod, Side::Linux], |_| {
                clock += 1;
                let sample = Sample::new(row, Unit::Requests, clock.into());
                Ok(vec![sample.disturbed(disturbed.contains(&clock))])
            })?;
        }
        let (results, refused) = turns.finish();
        assert_eq!((results.rows.len(), refused), (1, vec!["a/always".into()]));
        let runs = |side| results.rows[0].sides[&side].runs.clone();
        assert_eq!(runs(Side::Quod), [1.0, 5.0, 6.0]);
        assert_eq!(runs(Side::Linux), [2.0, 4.0, 7.0]);
        Ok(())
    }
}
