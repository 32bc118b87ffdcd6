//! The guest's resources, which must not creep up from round to round.

use anyhow::{Context, Result, ensure};

/// What must stay flat, and by how much the second half's peak may exceed the first half's. The
/// disks keep as many workers and granted pages as the busiest moment needed, which varies a little.
const GAUGES: [(&str, u64); 4] = [
    ("heap-used", 64 << 10),
    ("memory-used", 256 << 10),
    ("grants", 0),
    ("ports", 0),
];

type Readings = [u64; GAUGES.len()];

/// The readings after each round.
#[derive(Default)]
pub struct History(Vec<Readings>);

impl History {
    pub fn rounds(&self) -> usize {
        self.0.len()
    }

    /// Adds the readings in the output of `counters`, and returns them as text.
    pub fn add(&mut self, counters: &str) -> Result<String> {
        let read = |key: &str| {
            let value = |line: &str| line.strip_prefix(key)?.strip_prefix(": ")?.parse().ok();
            let value: Option<u64> = counters.lines().find_map(value);
            value.with_context(|| format!("no {key} in:\n{counters}"))
        };
        let used = read("memory-total")? - read("memory-free")?;
        let readings = [read("heap-used")?, used, read("grants")?, read("ports")?];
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
