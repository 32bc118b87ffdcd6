//! Puts results into the docs.
//!
//! In docs/performance.md, what lies between a line `<!-- KIND GROUP... -->` and the next
//! `<!-- end -->` is made from the files of results. KIND is `instructions` or `timed`.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use quod_xtask::project::Project;

use super::results::{Results, Side};
use super::{chart, tables};

const END: &str = "<!-- end -->";

/// Merges `results` into those that are published, and renews the tables and the chart.
pub fn publish(project: &Project, results: Results) -> Result<()> {
    ensure_publishable(&results)?;
    let docs = project.root().join("docs");
    let mut published = published(&docs, results.is_intel)?;
    let file = docs.join(file_name(results.is_intel));
    published.merge(results);
    published.write(&file)?;

    let (counted, timed) = (
        self::published(&docs, true)?,
        self::published(&docs, false)?,
    );
    let page = docs.join("performance.md");
    fs::write(&page, renew(&fs::read_to_string(&page)?, &counted, &timed)?)?;
    fs::write(docs.join("performance/chart.svg"), chart::draw(&counted))?;
    eprintln!("{} has the new figures.", page.display());
    Ok(())
}

fn ensure_publishable(results: &Results) -> Result<()> {
    ensure!(!results.is_disturbed, "disturbed runs cannot be published");
    for row in &results.rows {
        let repeated = row.sides.values().all(|side| side.runs.len() > 1);
        ensure!(repeated, "{} needs two runs to be published", row.name);
        let compares = row.sides.contains_key(&Side::Baseline);
        ensure!(!compares, "runs beside a baseline cannot be published");
    }
    Ok(())
}

fn file_name(is_intel: bool) -> &'static str {
    match is_intel {
        true => "performance/instructions.json",
        false => "performance/timed.json",
    }
}

fn published(docs: &Path, is_intel: bool) -> Result<Results> {
    let file = docs.join(file_name(is_intel));
    match file.exists() {
        true => Results::read(&file),
        false => Ok(Results::new(is_intel, "")),
    }
}

fn renew(page: &str, counted: &Results, timed: &Results) -> Result<String> {
    let (mut lines, mut renewed) = (page.lines(), String::new());
    while let Some(line) = lines.next() {
        renewed += &format!("{line}\n");
        let Some(words) = (line.strip_prefix("<!-- ")).and_then(|l| l.strip_suffix(" -->")) else {
            continue;
        };
        let table = match &Vec::from_iter(words.split(' '))[..] {
            ["instructions", groups @ ..] => tables::summary(counted, groups),
            ["timed", groups @ ..] => tables::summary(timed, groups),
            _ => bail!("there is no such table: {line}"),
        };
        (lines.find(|line| *line == END)).with_context(|| format!("{line} has no {END}"))?;
        renewed += &format!("\n{table}\n{END}\n");
    }
    Ok(renewed)
}

#[cfg(test)]
mod tests {
    use super::super::results::{Sample, Unit};
    use super::*;

    #[test]
    fn a_lone_run_and_a_baseline_are_not_published() {
        let mut results = Results::new(false, "abc");
        let mut refusal_after = |side| {
            results.add(side, Sample::new("a/b", Unit::Requests, 1.0));
            ensure_publishable(&results).map_err(|error| error.to_string())
        };
        assert!(refusal_after(Side::Quod).is_err_and(|why| why.contains("two runs")));
        assert_eq!(refusal_after(Side::Quod), Ok(()));
        assert!(refusal_after(Side::Baseline).is_err());
        assert!(refusal_after(Side::Baseline).is_err_and(|why| why.contains("baseline")));
    }

    #[test]
    fn the_tables_in_the_docs_are_those_of_the_published_results() -> Result<()> {
        let docs = Project::find()?.root().join("docs");
        let page = fs::read_to_string(docs.join("performance.md"))?;
        let (counted, timed) = (published(&docs, true)?, published(&docs, false)?);
        assert_eq!(renew(&page, &counted, &timed)?, page);
        Ok(())
    }
}
