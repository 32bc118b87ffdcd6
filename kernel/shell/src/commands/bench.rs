//! `bench`: a load in the manner of fio, to measure devices or to prove that they lose nothing.

mod job;
mod load;
mod meter;
mod order;
mod stamp;
mod verify;

use alloc::{format, vec::Vec};
use core::time::Duration;

use futures_util::future::join_all;

use job::{Job, Settings};
use meter::{Costs, Meter};
use quod_storage::About;

use crate::{Shell, error::Result, syntax::Arguments, text::Ratio};

/// What one device did.
#[derive(Clone, Copy, Default)]
struct Tally {
    /// Reads and writes.
    requests: u64,
    /// Blocks read back and found right.
    verified: u64,
    elapsed: Duration,
}

pub async fn bench(shell: &Shell, mut arguments: Arguments) -> Result {
    let settings = Settings::parse(&mut arguments)?;
    let names = arguments.list("DEV")?;
    shell.ensure_memory(settings.memory().saturating_mul(names.len() as u64))?;
    let mut jobs = Vec::new();
    for name in &names {
        jobs.push(Job::prepare(shell, &settings, name).await?);
    }

    let meter = Meter::new(shell, &jobs);
    let outcomes = join_all(jobs.iter().map(|job| run(job, &meter))).await;
    let costs = meter.costs();
    // One device's failure does not hide what the others did.
    let mut verdict = Ok(());
    for (job, outcome) in jobs.iter().zip(outcomes) {
        match outcome {
            Ok(tally) => report(shell, job, tally, &costs),
            Err(error) if verdict.is_ok() => verdict = Err(error),
            Err(error) => shell.print(format_args!("bench: {error}")),
        }
    }
    verdict
}

async fn run(job: &Job<'_>, meter: &Meter<'_>) -> Result<Tally> {
    let (settings, disk) = (job.settings, job.device.disk());
    let started = disk.runtime().now();
    let deadline = started + settings.runtime;
    let mut tally = if settings.verify {
        verify::run(job, meter, deadline).await?
    } else {
        load::run(job, meter, deadline).await?
    };
    // Allocating writes are not done until their mappings are durable.
    if settings.once && settings.writes {
        disk.flush().await.about(job.device.name())?;
    }
    tally.elapsed = disk.runtime().now() - started;
    Ok(tally)
}

fn report(shell: &Shell, job: &Job<'_>, tally: Tally, costs: &Costs) {
    let (settings, bytes) = (job.settings, tally.requests * job.settings.block);
    let Ratio(scaled_bytes, nanos) = Ratio::per_second(bytes, tally.elapsed);
    let mut line = format!(
        r#"{{"device":"{}","rw":"{}","bs":{},"iodepth":{},"seconds":{},"requests":{},"bytes":{bytes},"iops":{},"mib_per_s":{}"#,
        job.device.name(),
        settings.pattern,
        settings.block,
        settings.depth,
        Ratio::seconds(tally.elapsed),
        tally.requests,
        Ratio::per_second(tally.requests, tally.elapsed),
        Ratio(scaled_bytes, nanos << 20),
    );
    for (name, cost) in costs {
        line += &format!(r#","{name}_per_request":{cost}"#);
    }
    if settings.verify {
        line += &format!(r#","verified":{}"#, tally.verified);
    }
    shell.print(format_args!("{line}}}"));
}
