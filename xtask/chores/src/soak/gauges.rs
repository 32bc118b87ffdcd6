//! The guest's resources, which must not creep up from round to round.

use anyhow::{Context, Result, ensure};

/// What must stay flat, and by how much the second half's peak may exceed the first half's.
///
/// A disk keeps as many buffer pages and persistent grants as its busiest moment needed, which
/// varies a little. They are counted apart, so that they hide no other growth.
const GAUGES: [(&str, u64); 6] = [
    ("other-heap", 64 << 10),
    ("other-memory", 256 << 10),
    ("buffer-pages", 64),
    ("persistent-grants", 64),
    ("other-grants", 0),
    ("ports", 0),
];
const PAGE_BYTES: u64 = 4096;

type Readings = [u64; GAUGES.len()];

/// The readings after each round.
#[derive(Default)]
pub struct History(Vec<Readings>);

impl History {
    pub fn rounds(&self) -> usize {
        self.0.len()
    }

    /// Adds the readings in the output of `counters` and of `inspect`, and returns them as text.
    pub fn add(&mut self, output: &str) -> Result<String> {
        let read = |key: &str| {
            let value = |line: &str| line.strip_prefix(key)?.strip_prefix(": ")?.parse().ok();
            let sum = output.lines().filter_map(value).reduce(u64::saturating_add);
            sum.with_context(|| format!("no {key} in:\n{output}"))
        };
        let (pages, persistent) = (read("buffer-pages")?, read("persistent-grants")?);
        let readings = [
            read("heap-used")? - pages * PAGE_BYTES,
            read("memory-total")? - read("memory-free")? - pages * PAGE_BYTES,
            pages,
            persistent,
            read("grants")? - persistent,
            read("ports")?,
        ];
        self.0.push(readings);
        let named = GAUGES.iter().zip(readings);
        Ok(Vec::from_iter(named.map(|((name, _), value)| format!("{name} {value}"))).join(", "))
    }

    pub fn ensure_flat(&self) -> Result<()> {
        let (early, late) = self.0.split_at(self.0.len().div_ceil(2));
        for (index, (name, slack)) in GAUGES.into_iter().enumerate() {
            let peak = |half: &[Readings]| half.iter().map(|round| round[index]).max();
            let (before, after) = (peak(early).unwrap_or(0), peak(late).unwrap_or(0));
            ensure!(
                after <= before + slack,
                "{name} rose from {before} to {after}"
            );
        }
        Ok(())
    }
}
