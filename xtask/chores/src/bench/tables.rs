//! Results as Markdown tables.

use std::collections::BTreeSet;

use super::results::{Results, Row, Side, Unit, median};
use super::targets;
use quod_lab::INSTRUCTIONS_PER_SECOND;

/// How far the ratio in any one run may be from the ratio of the medians, for that to stand alone.
const MOST_SPREAD: f64 = 0.15;
/// The sides that Quod is compared with. A row without a target takes the first that it has.
const PEERS: [Side; 6] = [
    Side::Linux,
    Side::Raw,
    Side::Qemu,
    Side::Tenth,
    Side::Qdisk,
    Side::OnDisk,
];
/// The cost that is a time, in microseconds.
pub const GUEST_TIME: &str = "guest µs";

/// One line of a table, each cell with its column's heading.
type Cells = Vec<(String, String)>;

/// A table for each group of rows, and one of the costs.
pub fn all(results: &Results) -> String {
    let mut groups = Vec::new();
    for row in &results.rows {
        if !groups.contains(&row.group()) {
            groups.push(row.group());
        }
    }
    let tables = groups.iter().map(|group| figures(results, &[group]));
    let tables = tables.chain([costs(results, &groups)]);
    let warning = "Other work on this machine disturbed these runs.\n".to_owned();
    let parts = Vec::from_iter(
        results
            .is_disturbed
            .then_some(warning)
            .into_iter()
            .chain(tables),
    );
    parts.join("\n")
}

/// The table of the rows in `groups` for the docs: Quod beside each row's peer, and their ratio.
pub fn summary(results: &Results, groups: &[&str]) -> String {
    let line = |row: &Row| {
        let mut cells = heading_cells(row, results.is_intel);
        let figure = |side| {
            row.runs(side)
                .map(|runs| shown(row, runs, results.is_intel))
        };
        let median = |side| figure(side).map_or(String::new(), |runs| number(median(&runs)));
        cells.push((Side::Quod.to_string(), median(Side::Quod)));
        if let Some((peer, ratio)) = peer_of(row, results.is_intel) {
            cells.push(("beside".to_owned(), peer.to_string()));
            cells.push(("its figure".to_owned(), median(peer)));
            cells.push(("ratio".to_owned(), ratio_text(peer, ratio)));
        }
        cells.extend(verdict(row, results.is_intel));
        cells
    };
    match Vec::from_iter(rows_in(results, groups).map(line)) {
        lines if lines.is_empty() => "Not measured.\n".to_owned(),
        lines => table(lines),
    }
}

/// The table of the rows in `groups` with every side, followed by the commits that were measured.
fn figures(results: &Results, groups: &[&str]) -> String {
    let rows = Vec::from_iter(rows_in(results, groups));
    let sides = BTreeSet::from_iter(rows.iter().flat_map(|row| row.sides.keys().copied()));
    let lines = rows.iter().map(|row| line(row, &sides, results.is_intel));
    let commits = |quod: bool| {
        let is_quod = |side| matches!(side, Side::Quod | Side::Raw | Side::Tenth | Side::OnDisk);
        let runs = rows.iter().flat_map(|row| &row.sides);
        let runs = runs.filter(|(side, _)| is_quod(**side) == quod);
        let commits = BTreeSet::from_iter(runs.map(|(_, runs)| &*runs.commit));
        Vec::from_iter(commits).join(", ")
    };
    let source = match (commits(true), commits(false)) {
        (quod, others) if others.is_empty() || others == quod => format!("Measured on {quod}."),
        (quod, others) if quod.is_empty() => format!("Measured on {others}."),
        (quod, others) => format!("Quod was measured on {quod}, and the others on {others}."),
    };
    format!("{}\n{source}\n", table(lines.collect()))
}

/// The table of what one of Quod's requests costs.
fn costs(results: &Results, groups: &[&str]) -> String {
    let line = |row: &Row| {
        let costs = &row.sides.get(&Side::Quod)?.costs;
        let mut cells = vec![("each request of".to_owned(), row.name.clone())];
        cells.extend(costs.iter().map(|(name, runs)| {
            let cost = median(runs);
            match (name == GUEST_TIME, results.is_intel) {
                (true, true) => (
                    "guest's instructions".into(),
                    number(instructions(cost / 1e6)),
                ),
                (true, false) => (name.clone(), number(cost)),
                (false, _) => (name.clone(), format!("{cost:.3}")),
            }
        }));
        (!costs.is_empty()).then_some(cells)
    };
    table(rows_in(results, groups).filter_map(line).collect())
}

fn rows_in<'a>(results: &'a Results, groups: &'a [&str]) -> impl Iterator<Item = &'a Row> {
    let of = |group| results.rows.iter().filter(move |row| row.group() == group);
    groups.iter().copied().flat_map(of)
}

/// What the row's figures count instructions for, unless they are shown as they were measured.
fn counted_for(row: &Row, is_intel: bool) -> Option<&'static str> {
    let each = match row.unit {
        Unit::Requests => Some("a request"),
        Unit::Mebibytes => Some("a MiB"),
        Unit::Files => Some("a file"),
        Unit::Syncs => Some("a sync"),
        Unit::Milliseconds | Unit::WakeUps | Unit::Kibibytes => None,
    };
    each.filter(|_| is_intel)
}

fn heading_cells(row: &Row, is_intel: bool) -> Cells {
    let unit = counted_for(row, is_intel).map_or(row.unit.to_string(), str::to_owned);
    vec![
        ("work".to_owned(), row.name.clone()),
        ("unit".to_owned(), unit),
    ]
}

fn shown(row: &Row, runs: &[f64], is_intel: bool) -> Vec<f64> {
    let each = counted_for(row, is_intel);
    Vec::from_iter((runs.iter()).map(|&rate| each.map_or(rate, |_| instructions(1.0 / rate))))
}

/// The side that the row is compared with: a baseline, or else the one that its target names.
fn peer_of(row: &Row, is_intel: bool) -> Option<(Side, f64)> {
    let named = targets::of(&row.name, is_intel).map(|(side, _)| side);
    let mut sides = [Side::Baseline].into_iter().chain(named).chain(PEERS);
    sides.find_map(|side| Some((side, row.ratio(side)?)))
}

fn ratio_text(peer: Side, ratio: f64) -> String {
    // An image's targets are within hundredths of the raw disk.
    let digits = if ratio < 0.1 || peer == Side::Raw {
        3
    } else {
        2
    };
    format!("{ratio:.digits$}")
}

fn line(row: &Row, sides: &BTreeSet<Side>, is_intel: bool) -> Cells {
    let mut cells = heading_cells(row, is_intel);
    for side in sides {
        let runs = row.sides.get(side);
        let text = runs.map(|side| spread(&shown(row, &side.runs, is_intel)));
        cells.push((side.to_string(), text.unwrap_or_default()));
    }
    if let Some((peer, ratio)) = peer_of(row, is_intel) {
        let mut text = ratio_text(peer, ratio);
        if let Some(ends) = extremes(row, peer).filter(|_| !repeats(row, peer)) {
            let [least, most] = ends.map(|end| ratio_text(peer, end));
            text += &format!(" ({least} to {most})");
        }
        cells.push((format!("ratio to {peer}"), text));
    }
    cells.extend(verdict(row, is_intel));
    cells
}

fn verdict(row: &Row, is_intel: bool) -> Option<(String, String)> {
    let (side, target) = targets::of(&row.name, is_intel)?;
    let in_every_run = |ends: [f64; 2]| ends.iter().all(|&end| target.is_met_by(end));
    let is_sure = repeats(row, side) || extremes(row, side).is_some_and(in_every_run);
    let verdict = match (target.is_met_by(row.ratio(side)?), is_sure) {
        (false, _) => "**missed**",
        (true, true) => "met",
        (true, false) => "not shown",
    };
    Some(("target".to_owned(), format!("{target}: {verdict}")))
}

/// Whether Quod's ratio to `side` was much the same in every run.
pub fn repeats(row: &Row, side: Side) -> bool {
    let ends = extremes(row, side).zip(row.ratio(side));
    ends.is_some_and(|(ends, ratio)| {
        (ends.iter()).all(|end| (end / ratio - 1.0).abs() <= MOST_SPREAD)
    })
}

/// The lowest and the highest of Quod's ratios to `side` within one run.
fn extremes(row: &Row, side: Side) -> Option<[f64; 2]> {
    let (quod, other) = row.runs(Side::Quod).zip(row.runs(side))?;
    // The sides need not have had as many runs, if they were measured apart.
    let pairs = quod.iter().cycle().zip(other.iter().cycle());
    let ratios = (pairs.take(quod.len().max(other.len()))).map(|(quod, other)| quod / other);
    Some([ratios.clone().reduce(f64::min)?, ratios.reduce(f64::max)?])
}

fn instructions(seconds: f64) -> f64 {
    seconds * INSTRUCTIONS_PER_SECOND as f64
}

/// The median, and how far the furthest run is from it.
fn spread(runs: &[f64]) -> String {
    let middle = median(runs);
    let furthest = runs
        .iter()
        .map(|run| (run - middle).abs())
        .fold(0.0, f64::max);
    match runs.len() > 1 && middle > 0.0 {
        true => format!(
            "{} ±{:.0}%",
            number(middle),
            (furthest / middle * 100.0).ceil()
        ),
        false => number(middle),
    }
}

/// Three significant digits, with commas between the thousands.
fn number(value: f64) -> String {
    if value < 100.0 {
        return format!("{value:.1}");
    }
    let step = 10f64.powi(value.log10() as i32 - 2);
    let mut digits = format!("{:.0}", (value / step).round() * step);
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    digits
}

fn table(rows: Vec<Cells>) -> String {
    let mut headings = Vec::new();
    for (heading, _) in rows.iter().flatten() {
        if !headings.contains(&heading) {
            headings.push(heading);
        }
    }
    headings.sort_by_key(|heading| *heading == "target");
    let mut lines = vec![String::new(); rows.len() + 2];
    for heading in headings {
        let cell = |row: &Cells| row.iter().find(|(name, _)| name == heading).cloned();
        let mut column = vec![heading.clone(), String::new()];
        column.extend(rows.iter().map(|row| cell(row).unwrap_or_default().1));
        let widths = column.iter().map(|text| text.chars().count());
        let width = widths.max().unwrap_or(0);
        column[1] = "-".repeat(width);
        for (line, text) in lines.iter_mut().zip(column) {
            *line += &format!("| {text:width$} ");
        }
    }
    match rows.is_empty() {
        true => String::new(),
        false => lines.join("|\n") + "|\n",
    }
}

#[cfg(test)]
mod tests {
    use super::super::results::Sample;
    use super::*;

    #[test]
    fn a_ratio_is_to_the_better_linux_and_has_its_range_unless_it_repeats() {
        let mut results = Results::new(true, "abc");
        for (row, quod) in [
            ("blkback/randread", [40e3, 40e3]),
            ("blkback/randwrite", [30e3, 30e3]),
            ("blkback/random", [30e3, 60e3]),
            ("blkback/randrw", [50e3, 90e3]),
        ] {
            for rate in quod {
                results.add(Side::Quod, Sample::new(row, Unit::Requests, rate));
            }
            results.add(Side::Linux, Sample::new(row, Unit::Requests, 100.0));
            results.add(Side::LinuxTuned, Sample::new(row, Unit::Requests, 20e3));
        }
        let expected = "\
| work              | unit      | Quod        | Linux     | Linux tuned | ratio to Linux      | target        |
| ----------------- | --------- | ----------- | --------- | ----------- | ------------------- | ------------- |
| blkback/randread  | a request | 10,000 ±0%  | 4,000,000 | 20,000      | 2.00                | 2: met        |
| blkback/randwrite | a request | 13,300 ±0%  | 4,000,000 | 20,000      | 1.50                | 2: **missed** |
| blkback/random    | a request | 10,000 ±34% | 4,000,000 | 20,000      | 2.25 (1.50 to 3.00) | 2: not shown  |
| blkback/randrw    | a request | 6,220 ±29%  | 4,000,000 | 20,000      | 3.50 (2.50 to 4.50) | 2: met        |

Measured on abc.
";
        assert_eq!(figures(&results, &["blkback"]), expected);
        let first = "| blkback/randread  | a request | 10,000 | Linux  | 20,000     | 2.00  | 2: met        |";
        assert_eq!(summary(&results, &["blkback"]).lines().nth(2), Some(first));
    }
}
