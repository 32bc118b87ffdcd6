//! `quod disk info` and `check`.

use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use quod_worker::protocol::{Header, Layout, QedTables, Reply, Request};
use serde_json::{Map, Value, json};

use super::file::open_locked;
use super::host::Host;
use super::lock::Access;
use super::opened::{Image, Opened};
use super::size::Size;
use super::worker::{Worker, out_of_turn};
use super::{output, qed};

/// The status of a check that found errors, as with `qemu-img check`.
const CORRUPT: u8 = 2;

/// What an action found, as lines for people and as JSON for programs.
#[derive(Default)]
pub(super) struct Facts {
    lines: Vec<String>,
    object: Map<String, Value>,
}

impl Facts {
    fn add(&mut self, key: &str, shown: impl std::fmt::Display, value: impl Into<Value>) {
        self.lines.push(format!("{key}: {shown}"));
        self.object.insert(key.to_owned(), value.into());
    }

    /// Adds a value that a driver gave as text. A number or a boolean gets that type in the JSON.
    fn add_text(&mut self, key: &str, text: &str) {
        let number = text.parse::<u64>().map(Value::from);
        let value = number.or(text.parse::<bool>().map(Value::from));
        self.add(key, text, value.unwrap_or(text.into()));
    }

    fn add_size(&mut self, key: &str, bytes: u64) {
        self.add(key, Size(bytes), bytes);
    }

    fn print(self, json: bool) -> Result<()> {
        match json {
            true => output::json(&self.object.into()),
            false => output::lines(self.lines),
        }
    }
}

pub(super) fn print(image: &Image, host: Host, json: bool) -> Result<()> {
    let mut opened = host.read(image)?;
    let facts = describe(image, &mut opened);
    facts
        .with_context(|| format!("cannot read {}", image.name()))?
        .print(json)
}

pub(super) fn describe(image: &Image, opened: &mut Opened) -> Result<Facts> {
    let (header, mut facts) = (opened.header()?, Facts::default());
    let format = header.as_ref().map_or("raw", |header| &header.format);
    facts.add("format", format, format);
    match &header {
        Some(header) if header.format == "qed" => add_qed(&mut facts, header, &tables(opened)?),
        Some(header) => add_header(&mut facts, header),
        None => facts.add_size("size", opened.content()?.size),
    }
    if header.is_some_and(|header| header.backing.is_some()) && image.bases.is_empty() {
        let unknown = "not read; --backing FILE gives the backing file";
        facts.add("contents", unknown, Value::Null);
    } else if let Err(error) = add_contents(&mut facts, opened) {
        if opened.worker.is_lost() {
            return Err(error);
        }
        // The header may explain why, so it is still shown.
        facts.add("contents", format!("unreadable: {error:#}"), Value::Null);
        facts
            .object
            .insert("problem".into(), format!("{error:#}").into());
    }
    Ok(facts)
}

fn add_header(facts: &mut Facts, header: &Header) {
    facts.add_size("size", header.size);
    for (key, text) in &header.details {
        facts.add_text(key, text);
    }
    if let Some(backing) = &header.backing {
        facts.add("backing", format!("{:?}", backing.name), &*backing.name);
        if let Some(format) = &backing.format {
            facts.add("backing-format", format!("{format:?}"), &**format);
        }
    }
}

fn add_qed(facts: &mut Facts, header: &Header, tables: &QedTables) {
    facts.add_size("size", header.size);
    facts.add_size("cluster-size", tables.cluster_size);
    for (key, text) in header
        .details
        .iter()
        .filter(|(key, _)| key != "cluster-size")
    {
        facts.add_text(key, text);
    }
    if let Some(backing) = &header.backing {
        let is_raw = backing.format.is_some();
        facts.add("backing", format!("{:?}", backing.name), &*backing.name);
        facts.add("backing-raw", is_raw, is_raw);
    }
    facts.add_size("used", tables.used);
    facts.add_size("room", tables.room);
    facts.add("needs-check", tables.needs_check, tables.needs_check);
    facts.add("errors", tables.errors, tables.errors);
}

fn add_contents(facts: &mut Facts, opened: &mut Opened) -> Result<()> {
    if let Some(shortfall) = opened.content()?.shortfall {
        facts.add("warning", &shortfall, &*shortfall);
    }
    let Reply::Layout(Layout { contents, parts }) = opened.ask(Request::Layout)? else {
        return Err(out_of_turn());
    };
    facts.add("contents", &contents, &*contents);
    let mut listed = Vec::new();
    for part in parts {
        let label = match part.number {
            Some(number) => format!("partition {number}"),
            None => format!("volume {}", part.volume.as_deref().unwrap_or_default()),
        };
        let start = part.start.map(|start| format!(" at {}", Size(start)));
        let (size, start) = (Size(part.size), start.unwrap_or_default());
        facts
            .lines
            .push(format!("{label}: {}, {size}{start}", part.contents));
        listed.push(json!({
            "number": part.number,
            "volume": part.volume,
            "start": part.start,
            "size": part.size,
            "contents": part.contents,
        }));
    }
    facts.object.insert("partitions".into(), listed.into());
    Ok(())
}

pub(super) fn check(image: &Image, host: Host, repair: bool, json: bool) -> Result<ExitCode> {
    if repair {
        ensure!(
            host == Host::Sandbox,
            "--repair runs only in the sandbox, not with --host xl"
        );
        image.require_writable_format()?;
    }
    let mut opened = match host {
        Host::Sandbox => image.read_whole()?,
        Host::Xl => host.read(image)?,
    };
    let (name, mut facts) = (image.name(), Facts::default());
    let header = opened
        .header()
        .with_context(|| format!("cannot read {name}"))?;
    let (errors, problems) = if header.is_some_and(|header| header.format != "qed") {
        let Reply::Verified(problem) = opened.ask(Request::Verify).context(name.clone())? else {
            return Err(out_of_turn());
        };
        facts
            .lines
            .extend(problem.iter().map(|it| format!("problem: {it}")));
        let errors = u64::from(problem.is_some());
        facts.add("errors", errors, errors);
        drop(opened);
        (errors, Vec::from_iter(problem))
    } else {
        let tables =
            check_qed(image, opened, repair).with_context(|| format!("cannot check {name}"))?;
        for (key, text) in tables
            .report
            .lines()
            .filter_map(|line| line.split_once(": "))
        {
            facts.add_text(key, text);
        }
        facts.object.remove("problem");
        (tables.errors, tables.problems)
    };
    facts.object.insert("problems".into(), problems.into());
    facts.print(json)?;
    if errors == 0 {
        return Ok(ExitCode::SUCCESS);
    }
    eprintln!("error: {name} is corrupt");
    Ok(CORRUPT.into())
}

fn tables(opened: &mut Opened) -> Result<QedTables> {
    let disk = opened.disk();
    qed::check_in(&mut opened.worker, &disk, false)
}

fn check_qed(image: &Image, mut opened: Opened, repair: bool) -> Result<QedTables> {
    if !repair {
        return tables(&mut opened);
    }
    // Its lock would keep the repair out.
    drop(opened);
    let file = open_locked(&image.file, Access::Write)?;
    qed::tables(
        &mut Worker::sandboxed(image.trust.timeout)?,
        &file,
        Access::Write,
    )
}
