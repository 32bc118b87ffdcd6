//! The samples, and the file that keeps them.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::{Map, Value, json};

/// Who produced a sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Side {
    /// Quod
    Quod,
    /// Another build of Quod, from `--baseline`.
    #[value(skip)]
    Baseline,
    /// A Linux guest with its defaults
    Linux,
    /// A Linux guest with a larger ring and requests, and no scheduler
    LinuxTuned,
    /// The tuned guest, using io_uring with registered buffers
    LinuxUring,
    /// The tuned guest, copying a file with direct I/O
    LinuxDirect,
    /// fio in dom0, on the device that blkback serves
    Dom0,
    /// Quod without an image.
    #[value(skip)]
    Raw,
    /// qemu-img.
    #[value(skip)]
    Qemu,
    /// Quod with a tenth of the tables or the depth.
    #[value(skip)]
    Tenth,
    /// QEMU as the backend, in place of Quod.
    #[value(skip)]
    Qdisk,
    /// Quod serving an image on a disk, in place of one in a file.
    #[value(skip)]
    OnDisk,
}

const SIDE_NAMES: [(Side, &str); 12] = [
    (Side::Quod, "Quod"),
    (Side::Baseline, "baseline"),
    (Side::Linux, "Linux"),
    (Side::LinuxTuned, "Linux tuned"),
    (Side::LinuxUring, "Linux io_uring"),
    (Side::LinuxDirect, "Linux direct"),
    (Side::Dom0, "dom0"),
    (Side::Raw, "raw"),
    (Side::Qemu, "qemu-img"),
    (Side::Tenth, "a tenth"),
    (Side::Qdisk, "qdisk"),
    (Side::OnDisk, "on a disk"),
];

/// What a sample counts. All but the last three are rates, so that more is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Requests,
    Mebibytes,
    Files,
    Syncs,
    Milliseconds,
    WakeUps,
    Kibibytes,
}

const UNIT_NAMES: [(Unit, &str); 7] = [
    (Unit::Requests, "IOPS"),
    (Unit::Mebibytes, "MiB/s"),
    (Unit::Files, "files/s"),
    (Unit::Syncs, "syncs/s"),
    (Unit::Milliseconds, "ms"),
    (Unit::WakeUps, "a second"),
    (Unit::Kibibytes, "KiB"),
];

fn name_of<T: PartialEq>(names: &[(T, &'static str)], wanted: &T) -> &'static str {
    let found = names.iter().find(|(item, _)| item == wanted);
    found.map_or("", |(_, name)| name)
}

fn named<T: Copy>(names: &[(T, &str)], wanted: &str) -> Option<T> {
    Some(names.iter().find(|(_, name)| *name == wanted)?.0)
}

impl Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(name_of(&SIDE_NAMES, self))
    }
}

impl Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(name_of(&UNIT_NAMES, self))
    }
}

/// The outcome of one run.
pub struct Sample {
    row: String,
    unit: Unit,
    pub value: f64,
    /// What each request cost, in hypercalls and the like.
    pub costs: Vec<(String, f64)>,
    pub is_disturbed: bool,
}

impl Sample {
    pub fn new(row: &str, unit: Unit, value: f64) -> Self {
        Self {
            row: row.to_owned(),
            unit,
            value,
            costs: Vec::new(),
            is_disturbed: false,
        }
    }

    pub fn disturbed(mut self, is_disturbed: bool) -> Self {
        self.is_disturbed = is_disturbed;
        self
    }
}

/// Every row measured so far, in order.
#[derive(Debug, PartialEq)]
pub struct Results {
    /// Whether the seconds are the Intel host's.
    pub is_intel: bool,
    /// Whether a disturbed run was kept.
    pub is_disturbed: bool,
    pub rows: Vec<Row>,
    /// What new samples are marked with.
    commit: String,
}

/// One piece of work, named `group/work`.
#[derive(Debug, PartialEq)]
pub struct Row {
    pub name: String,
    pub unit: Unit,
    pub sides: BTreeMap<Side, Runs>,
}

/// One side's samples of one row.
#[derive(Debug, Default, PartialEq)]
pub struct Runs {
    pub commit: String,
    /// In the order in which they were made. Never empty.
    pub runs: Vec<f64>,
    pub costs: BTreeMap<String, Vec<f64>>,
}

/// The middle of `values`, of which there is at least one.
pub fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    f64::midpoint(sorted[(sorted.len() - 1) / 2], sorted[sorted.len() / 2])
}

impl Row {
    pub fn group(&self) -> &str {
        self.name.split('/').next().unwrap_or_default()
    }

    /// The runs of `side`. For Linux they are those of the best of its set-ups.
    pub fn runs(&self, side: Side) -> Option<&[f64]> {
        let tuned =
            |other| [Side::LinuxTuned, Side::LinuxUring, Side::LinuxDirect].contains(&other);
        let counts = |other| other == side || (side == Side::Linux && tuned(other));
        let sides = self.sides.iter().filter(|(other, _)| counts(**other));
        let runs = sides.map(|(_, side)| &side.runs[..]);
        runs.max_by(|a, b| median(a).total_cmp(&median(b)))
    }

    /// Quod's median divided by that of `side`.
    pub fn ratio(&self, side: Side) -> Option<f64> {
        Some(median(self.runs(Side::Quod)?) / median(self.runs(side)?))
    }

    fn to_json(&self) -> Value {
        let side = |(side, runs): (&Side, &Runs)| {
            let mut figures = json!({ "commit": runs.commit, "runs": runs.runs });
            if !runs.costs.is_empty() {
                figures["per_request"] = json!(runs.costs);
            }
            (side.to_string(), figures)
        };
        let sides: Map<_, _> = self.sides.iter().map(side).collect();
        json!({ "work": self.name, "unit": self.unit.to_string(), "sides": sides })
    }

    fn from_json(row: &Value) -> Option<Self> {
        let numbers = |list: &Value| -> Option<Vec<f64>> {
            let list = list.as_array().filter(|list| !list.is_empty())?;
            list.iter().map(Value::as_f64).collect()
        };
        let side = |(name, side): (&String, &Value)| {
            let costs = side["per_request"].as_object().into_iter().flatten();
            let costs = costs.map(|(name, runs)| Some((name.clone(), numbers(runs)?)));
            let runs = Runs {
                commit: side["commit"].as_str()?.to_owned(),
                runs: numbers(&side["runs"])?,
                costs: costs.collect::<Option<_>>()?,
            };
            Some((named(&SIDE_NAMES, name)?, runs))
        };
        let sides = row["sides"].as_object()?.iter().map(side);
        Some(Self {
            name: row["work"].as_str()?.to_owned(),
            unit: named(&UNIT_NAMES, row["unit"].as_str()?)?,
            sides: sides.collect::<Option<_>>()?,
        })
    }
}

impl Results {
    pub fn new(is_intel: bool, commit: &str) -> Self {
        Self {
            is_intel,
            is_disturbed: false,
            rows: Vec::new(),
            commit: commit.to_owned(),
        }
    }

    pub fn add(&mut self, side: Side, sample: Sample) {
        // More digits would only be noise in the file.
        let rounded = |value: f64| (value * 1000.0).round() / 1000.0;
        self.is_disturbed |= sample.is_disturbed;
        let commit = self.commit.clone();
        let row = self.row(&sample.row, sample.unit);
        let runs = row.sides.entry(side).or_default();
        runs.commit = commit;
        runs.runs.push(rounded(sample.value));
        for (name, cost) in sample.costs {
            runs.costs.entry(name).or_default().push(rounded(cost));
        }
    }

    /// Takes in `newer` results from the same kind of host.
    ///
    /// Counts of instructions can be compared whenever they were made, so a side replaces only
    /// itself. Times can be compared only within one sitting, so a timed row is replaced whole.
    pub fn merge(&mut self, newer: Self) {
        for new in newer.rows {
            let row = self.row(&new.name, new.unit);
            if !newer.is_intel {
                row.sides.clear();
            }
            row.sides.extend(new.sides);
        }
    }

    fn row(&mut self, name: &str, unit: Unit) -> &mut Row {
        let known = self.rows.iter().position(|row| row.name == name);
        let index = known.unwrap_or_else(|| {
            let (name, sides) = (name.to_owned(), BTreeMap::new());
            self.rows.push(Row { name, unit, sides });
            self.rows.len() - 1
        });
        &mut self.rows[index]
    }

    /// Writes JSON with a line for each row.
    pub fn write(&self, file: &Path) -> Result<()> {
        let rows = Vec::from_iter(self.rows.iter().map(|row| row.to_json().to_string()));
        let (rows, disturbed) = (rows.join(",\n"), self.is_disturbed);
        let host = if self.is_intel { "intel" } else { "xen" };
        let text =
            format!("{{\"host\":\"{host}\",\"disturbed\":{disturbed},\"rows\":[\n{rows}\n]}}\n");
        fs::write(file, text).with_context(|| format!("cannot write {}", file.display()))
    }

    pub fn read(file: &Path) -> Result<Self> {
        let name = file.display();
        let text = fs::read_to_string(file).with_context(|| format!("cannot read {name}"))?;
        let parse = |json: Value| {
            let rows = json["rows"].as_array()?.iter().map(Row::from_json);
            Some(Self {
                is_intel: json["host"].as_str()? == "intel",
                is_disturbed: json["disturbed"].as_bool()?,
                rows: rows.collect::<Option<_>>()?,
                commit: String::new(),
            })
        };
        let results = text.parse().ok().and_then(parse);
        results.with_context(|| format!("{name} is not a file of results"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_counts_of_instructions_are_compared_across_sittings() -> Result<()> {
        for is_intel in [true, false] {
            let sitting = |commit, sides: &[(Side, f64)]| {
                let mut results = Results::new(is_intel, commit);
                for &(side, value) in sides {
                    results.add(side, Sample::new("a/b", Unit::Requests, value));
                }
                results
            };
            let file = tempfile::NamedTempFile::new()?;
            let first = [
                (Side::Quod, 1.0),
                (Side::Linux, 2.0),
                (Side::LinuxTuned, 4.0),
            ];
            sitting("old", &first).write(file.path())?;
            let mut results = Results::read(file.path())?;
            results.merge(sitting("new", &[(Side::Quod, 8.0)]));

            let row = &results.rows[0];
            assert_eq!(row.ratio(Side::Linux), is_intel.then_some(2.0));
            assert_eq!(row.sides[&Side::Quod].commit, "new");
            let linux = row.sides.get(&Side::Linux);
            assert!(linux.is_none_or(|linux| linux.commit == "old"));
        }
        Ok(())
    }
}
