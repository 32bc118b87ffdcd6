//! A command that runs in the background, in the lab or on this machine.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Command, Stdio};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::process;

/// What a job has done so far.
#[derive(Default)]
pub(super) struct Record {
    pub output: Vec<u8>,
    pub errors: Vec<u8>,
    pub end: Option<End>,
    log: Option<File>,
}

#[derive(Clone)]
pub(super) enum End {
    Exited(i32),
    /// The machine that ran it is gone, for this reason.
    Lost(String),
}

/// A record that one thread writes and others wait on.
#[derive(Default)]
pub(super) struct Recorder {
    record: Mutex<Record>,
    changed: Condvar,
}

impl Recorder {
    pub fn output(&self, bytes: &[u8]) {
        self.update(|record| {
            record.output.extend_from_slice(bytes);
            if let Some(log) = &mut record.log {
                let _ = log.write_all(bytes);
            }
        });
    }

    pub fn errors(&self, bytes: &[u8]) {
        self.update(|record| record.errors.extend_from_slice(bytes));
    }

    pub fn end(&self, end: End) {
        self.update(|record| record.end = Some(end));
    }

    /// Copies the output, past and future, to `log`.
    pub fn log_to(&self, mut log: File) {
        self.update(|record| {
            let _ = log.write_all(&record.output);
            record.log = Some(log);
        });
    }

    pub fn now(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap()
    }

    /// The record once it is `ready`, the job has ended, or `limit` has passed.
    pub fn wait(&self, limit: Duration, ready: impl Fn(&Record) -> bool) -> MutexGuard<'_, Record> {
        let pending = |record: &mut Record| record.end.is_none() && !ready(record);
        let waited = self.changed.wait_timeout_while(self.now(), limit, pending);
        waited.unwrap().0
    }

    fn update(&self, change: impl FnOnce(&mut Record)) {
        change(&mut self.now());
        self.changed.notify_all();
    }
}

/// What can be done to a running job.
pub(super) enum Control<'a> {
    Input(&'a [u8]),
    CloseInput,
    Kill,
}

/// A running command. Dropping it kills the command.
pub struct Job {
    name: String,
    pub(super) recorder: Arc<Recorder>,
    control: Box<dyn Fn(Control) + Send + Sync>,
    slowness: u32,
}

/// How a command ended.
#[derive(Debug)]
pub struct Finished {
    /// Its exit status; 128 plus the signal if one killed it.
    pub status: i32,
    /// Its standard output.
    pub output: String,
    /// Its standard error.
    pub errors: String,
}

impl Job {
    pub(super) fn new(
        name: &str,
        recorder: Arc<Recorder>,
        control: impl Fn(Control) + Send + Sync + 'static,
    ) -> Self {
        Self {
            name: name.to_owned(),
            recorder,
            control: Box::new(control),
            slowness: 1,
        }
    }

    /// Starts `command` on this machine.
    pub fn here(mut command: Command) -> Result<Self> {
        let name = process::describe(&command);
        command.stdin(Stdio::piped());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = process::spawn(command)?;
        let (pid, input) = (Pid::from_child(&child), Mutex::new(child.stdin.take()));
        let pipes = child.stdout.take().zip(child.stderr.take());
        let (output, errors) = pipes.context("the command has no pipes")?;

        let recorder = Arc::<Recorder>::default();
        let writer = recorder.clone();
        thread::spawn(move || {
            thread::scope(|scope| {
                scope.spawn(|| drain(errors, |bytes| writer.errors(bytes)));
                drain(output, |bytes| writer.output(bytes));
            });
            let status = child.wait().ok().and_then(|status| status.code());
            writer.end(End::Exited(status.unwrap_or(128)));
        });
        Ok(Self::new(&name, recorder, move |control| {
            let mut input = input.lock().unwrap();
            match control {
                Control::Input(bytes) => drop(input.as_mut().map(|pipe| pipe.write_all(bytes))),
                Control::CloseInput => *input = None,
                Control::Kill => drop(kill_process(pid, Signal::KILL)),
            }
        }))
    }

    /// Waits for output and takes it out of the record. `None` comes after the last.
    pub fn take_output(&self, limit: Duration) -> Option<Vec<u8>> {
        let mut record = self
            .recorder
            .wait(limit, |record| !record.output.is_empty());
        let output = std::mem::take(&mut record.output);
        (record.end.is_none() || !output.is_empty()).then_some(output)
    }

    /// Marks the job as running on a host that is `slowness` times slower than the usual one.
    pub(super) fn slowed(mut self, slowness: u32) -> Self {
        self.slowness = slowness;
        self
    }

    /// What a `limit` that suits the usual host comes to on this job's.
    pub(super) fn stretch(&self, limit: Duration) -> Duration {
        limit.saturating_mul(self.slowness)
    }

    /// Sends `bytes` to the command's standard input.
    pub fn send(&self, bytes: &[u8]) {
        (self.control)(Control::Input(bytes));
    }

    /// Kills the command and its process group.
    pub fn kill(&self) {
        if self.is_running() {
            (self.control)(Control::Kill);
        }
    }

    /// Whether the command has yet to end.
    pub fn is_running(&self) -> bool {
        self.recorder.now().end.is_none()
    }

    /// Closes the command's input and waits for its end. Only running out of time is an error.
    pub fn wait(&self, limit: Duration) -> Result<Finished> {
        (self.control)(Control::CloseInput);
        let limit = self.stretch(limit);
        let record = self.recorder.wait(limit, |_| false);
        let output = String::from_utf8_lossy(&record.output).into_owned();
        let errors = String::from_utf8_lossy(&record.errors).into_owned();
        match &record.end {
            &Some(End::Exited(status)) => Ok(Finished {
                status,
                output,
                errors,
            }),
            Some(End::Lost(reason)) => bail!("{reason}"),
            None => bail!("`{}` took over {limit:?}:\n{output}{errors}", self.name),
        }
    }

    /// Like [`Job::wait`], but returns the standard output and requires the status 0.
    pub fn output(&self, limit: Duration) -> Result<String> {
        let Finished {
            status,
            output,
            errors,
        } = self.wait(limit)?;
        let (name, errors) = (&self.name, errors.trim_end());
        ensure!(status == 0, "`{name}` exited {status}:\n{output}{errors}");
        Ok(output)
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.kill();
    }
}

fn drain(mut pipe: impl Read, take: impl Fn(&[u8])) {
    let mut buffer = [0; 4096];
    while let Ok(count @ 1..) = pipe.read(&mut buffer) {
        take(&buffer[..count]);
    }
}
