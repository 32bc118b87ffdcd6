//! The samples, and their presentation as tables and JSON.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use serde_json::{Map, Value, json};

/// Who produced a sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Side {
    /// Quod
    Quod,
    /// A Linux guest with its defaults
    Linux,
    /// A Linux guest with a larger ring and requests, and no scheduler
    LinuxTuned,
    /// The tuned guest, using io_uring with registered buffers; on blkback only
    LinuxUring,
    /// fio in dom0, on the device that blkback serves
    Dom0,
    /// Quod without QED.
    #[value(skip)]
    Raw,
    /// `qemu-img bench`.
    #[value(skip)]
    Qemu,
    /// Quod with a tenth of the tables or the depth.
    #[value(skip)]
    Tenth,
}

impl Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Quod => "Quod",
            Self::Linux => "Linux",
            Self::LinuxTuned => "Linux tuned",
            Self::LinuxUring => "Linux io_uring",
            Self::Dom0 => "dom0",
            Self::Raw => "raw",
            Self::Qemu => "qemu-img",
            Self::Tenth => "a tenth",
        })
    }
}

/// Every row measured so far, in order.
#[derive(Default)]
pub struct Results {
    pub rows: Vec<Row>,
}

/// One piece of work, named `group/work`.
pub struct Row {
    pub name: String,
    pub unit: &'static str,
    samples: BTreeMap<Side, Samples>,
    /// What each of Quod's requests cost, in hypercalls and the like.
    costs: BTreeMap<String, Samples>,
}

/// In ascending order, and never empty.
#[derive(Default)]
struct Samples(Vec<f64>);

impl Samples {
    fn add(&mut self, sample: f64) {
        self.0.push(sample);
        self.0.sort_by(f64::total_cmp);
    }

    fn median(&self) -> f64 {
        f64::midpoint(self.0[(self.0.len() - 1) / 2], self.0[self.0.len() / 2])
    }
}

impl Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let places = if self.median() < 100.0 { 1 } else { 0 };
        write!(f, "{:.places$}", self.median())?;
        match self.0[..] {
            [low, .., high] => write!(f, " ({low:.places$}-{high:.places$})"),
            _ => Ok(()),
        }
    }
}

impl Row {
    pub fn add(&mut self, side: Side, sample: f64) {
        self.samples.entry(side).or_default().add(sample);
    }

    /// Takes the counts per request from one of Quod's reports.
    pub fn add_costs(&mut self, report: &Value) {
        for (key, value) in report.as_object().into_iter().flatten() {
            if let Some((name, cost)) = key.strip_suffix("_per_request").zip(value.as_f64()) {
                let costs = self.costs.entry(name.replace('_', " "));
                costs.or_default().add(cost);
            }
        }
    }

    /// The median of `side`. For Linux it is the highest of its three.
    pub fn median(&self, side: Side) -> Option<f64> {
        let tuned = |other| matches!(other, Side::LinuxTuned | Side::LinuxUring);
        let counts = |other| other == side || (side == Side::Linux && tuned(other));
        let samples = self.samples.iter().filter(|(other, _)| counts(**other));
        samples.map(|(_, runs)| runs.median()).reduce(f64::max)
    }

    /// Quod's median divided by that of each other side.
    fn ratios(&self) -> impl Iterator<Item = (Side, f64)> {
        let others = [Side::Linux, Side::Dom0, Side::Raw, Side::Qemu, Side::Tenth];
        let ratio = |side| Some((side, self.median(Side::Quod)? / self.median(side)?));
        others.into_iter().filter_map(ratio)
    }

    fn group(&self) -> &str {
        self.name.split('/').next().unwrap_or_default()
    }

    fn figures(&self) -> Cells {
        let mut cells = vec![
            ("work".to_owned(), self.name.clone()),
            ("unit".to_owned(), self.unit.to_owned()),
        ];
        for (side, samples) in &self.samples {
            cells.push((side.to_string(), samples.to_string()));
        }
        for (side, ratio) in self.ratios() {
            let places = if ratio < 0.1 { 3 } else { 2 };
            cells.push((format!("Quod / {side}"), format!("{ratio:.places$}")));
        }
        cells
    }

    fn cost_figures(&self) -> Option<Cells> {
        let mut cells = vec![("each request of".to_owned(), self.name.clone())];
        for (name, costs) in &self.costs {
            cells.push((name.clone(), format!("{:.3}", costs.median())));
        }
        (cells.len() > 1).then_some(cells)
    }

    fn json(&self) -> Value {
        let side = |(side, runs): (&Side, &Samples)| {
            let figures = json!({ "median": runs.median(), "runs": runs.0 });
            (side.to_string(), figures)
        };
        let cost = |(name, costs): (&String, &Samples)| (name.clone(), costs.median().into());
        let ratio = |(side, ratio): (Side, f64)| (side.to_string(), ratio.into());
        json!({
            "work": self.name,
            "unit": self.unit,
            "sides": self.samples.iter().map(side).collect::<Map<_, _>>(),
            "quod_divided_by": self.ratios().map(ratio).collect::<Map<_, _>>(),
            "per_request": self.costs.iter().map(cost).collect::<Map<_, _>>(),
        })
    }
}

impl Results {
    /// The row of this name, added if it is new.
    pub fn row(&mut self, name: &str, unit: &'static str) -> &mut Row {
        let known = self.rows.iter().position(|row| row.name == name);
        let index = known.unwrap_or_else(|| {
            self.rows.push(Row {
                name: name.to_owned(),
                unit,
                samples: BTreeMap::new(),
                costs: BTreeMap::new(),
            });
            self.rows.len() - 1
        });
        &mut self.rows[index]
    }

    /// A Markdown table for each group of rows, and one of the costs.
    pub fn tables(&self) -> String {
        let groups = self.rows.chunk_by(|a, b| a.group() == b.group());
        let figures = groups.map(|rows| table(rows.iter().map(Row::figures).collect()));
        let costs = table(self.rows.iter().filter_map(Row::cost_figures).collect());
        figures.chain([costs]).collect()
    }

    pub fn json(&self, method: &str) -> Value {
        let rows: Vec<_> = self.rows.iter().map(Row::json).collect();
        json!({ "method": method, "rows": rows })
    }
}

/// One line of a table, each cell with its column's heading.
type Cells = Vec<(String, String)>;

fn table(rows: Vec<Cells>) -> String {
    let Some(first) = rows.first() else {
        return String::new();
    };
    let mut lines = vec![String::new(); rows.len() + 2];
    for (heading, _) in first {
        let cell = |row: &Cells| row.iter().find(|(name, _)| name == heading).cloned();
        let mut column = vec![heading.clone(), String::new()];
        column.extend(rows.iter().map(|row| cell(row).unwrap_or_default().1));
        let width = column.iter().map(String::len).max().unwrap_or(0);
        column[1] = "-".repeat(width);
        for (line, text) in lines.iter_mut().zip(column) {
            *line += &format!("| {text:width$} ");
        }
    }
    format!("\n{}|\n", lines.join("|\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quod_is_compared_with_the_better_linux() {
        let mut results = Results::default();
        let row = results.row("a/b", "IOPS");
        for (side, sample) in [
            (Side::Quod, 900.0),
            (Side::Quod, 500.0),
            (Side::Quod, 600.0),
            (Side::Linux, 100.0),
            (Side::LinuxTuned, 300.0),
        ] {
            row.add(side, sample);
        }
        assert_eq!(
            results.tables(),
            "\n| work | unit | Quod          | Linux | Linux tuned | Quod / Linux |\
             \n| ---- | ---- | ------------- | ----- | ----------- | ------------ |\
             \n| a/b  | IOPS | 600 (500-900) | 100   | 300         | 2.00         |\n"
        );
    }
}
