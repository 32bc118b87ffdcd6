//! A worker as the tool sees it: something that takes requests, and may lie in its replies.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Error, Result, anyhow, bail};
use quod_shell::text::escape;
use quod_worker::protocol::{Reply, Request};
use rustix::fs::OFlags;

use super::file::{reopen, reopen_direct};
use super::interrupt;
use super::link::{self, Link, Until};
use super::lock::Access;
use super::meter::Meter;
use super::sandbox::Sandbox;

/// The most that is shown of one message from the worker, in characters.
const MAX_TEXT: usize = 8 << 10;
/// The most threads that read one image.
const MAX_READERS: usize = 8;

/// Where a worker runs. Dropping it ends the worker at once.
pub(super) trait Home {
    /// Why the worker closed its stream when it should not have, in text that is safe to print.
    fn cause_of_death(&mut self) -> String;

    /// Waits for a worker to end whose disks and stream have been closed.
    fn finish(self: Box<Self>) -> Result<()> {
        Ok(())
    }
}

impl Home for Sandbox {
    fn cause_of_death(&mut self) -> String {
        plain(&Self::cause_of_death(self))
    }
}

pub(super) struct Worker {
    pub link: Link,
    pub meter: Meter,
    home: Box<dyn Home>,
    is_lost: bool,
}

impl Worker {
    pub fn new(home: impl Home + 'static, stream: UnixStream, timeout: Option<Duration>) -> Self {
        Self {
            link: Link::new(stream, timeout),
            meter: Meter::new(),
            home: Box::new(home),
            is_lost: false,
        }
    }

    /// A worker in a child process.
    pub fn sandboxed(timeout: Option<Duration>) -> Result<Self> {
        let (sandbox, stream) = Sandbox::start(0)?;
        Ok(Self::new(sandbox, stream, timeout))
    }

    /// The same, with a thread on each processor for reading whole images.
    pub fn sandboxed_with_readers(timeout: Option<Duration>) -> Result<Self> {
        let count = std::thread::available_parallelism().map_or(1, usize::from);
        let (sandbox, stream) = Sandbox::start(count.min(MAX_READERS))?;
        Ok(Self::new(sandbox, stream, timeout))
    }

    /// Hands `file` to a sandboxed worker as the disk `name`.
    pub fn attach(&mut self, name: &str, file: &File, access: Access) -> Result<()> {
        // Only the mode of its descriptor keeps the worker from writing, so a reader gets a new
        // one.
        let is_writable = rustix::fs::fcntl_getfl(file)?.contains(OFlags::RDWR);
        let files = match access {
            Access::Read if is_writable => vec![reopen(file, OFlags::RDONLY)?],
            Access::Read => vec![file.try_clone()?],
            Access::Write => {
                Vec::from_iter([file.try_clone()?].into_iter().chain(reopen_direct(file)))
            }
        };
        self.post(&Request::Attach(name.to_owned()))?;
        let handed = self
            .link
            .hand_over(&Vec::from_iter(files.iter().map(File::as_fd)));
        handed.map_err(|error| self.explain(error))?;
        self.done()
    }

    /// Adds `request` to what is sent at the next wait.
    pub fn post(&mut self, request: &Request) -> Result<()> {
        Ok(self.link.outbox.push(request, &[])?)
    }

    /// Sends `request`, and returns its reply.
    pub fn call(&mut self, request: &Request) -> Result<Reply> {
        self.post(request)?;
        self.receive()
    }

    /// Sends a request whose reply is [`Reply::Done`].
    pub fn run(&mut self, request: &Request) -> Result<()> {
        self.post(request)?;
        self.done()
    }

    pub fn done(&mut self) -> Result<()> {
        match self.receive()? {
            Reply::Done => Ok(()),
            _ => Err(out_of_turn()),
        }
    }

    pub fn receive(&mut self) -> Result<Reply> {
        self.next(Until::Reply)?.ok_or_else(out_of_turn)
    }

    /// Waits for `until`. No reply is expected meanwhile, so any reply is an error.
    pub fn wait(&mut self, until: Until<'_>) -> Result<()> {
        match self.next(until)? {
            None => Ok(()),
            Some(_) => Err(out_of_turn()),
        }
    }

    /// As [`Link::next`], but it shows notes and progress, and makes a failure an error.
    pub fn next(&mut self, until: Until<'_>) -> Result<Option<Reply>> {
        loop {
            match self.link.next(until).map_err(|error| self.explain(error))? {
                Some(Reply::Busy) => self.meter.advance(0, 0),
                Some(Reply::Note(text)) => self.meter.note(&plain(&text)),
                Some(Reply::Progress { done, total }) => self.meter.reach(done, total),
                Some(Reply::Failed(reason)) => bail!("{}", plain(&reason)),
                reply => return Ok(reply),
            }
        }
    }

    /// Whether its stream has failed, so that it takes no more requests.
    pub fn is_lost(&self) -> bool {
        self.is_lost
    }

    /// Closes its disks, and ends it.
    pub fn close(mut self) -> Result<()> {
        self.close_disks()?;
        self.finish()
    }

    /// Stops whatever the worker is storing, and has it unmount, commit and forget all its disks.
    /// This still works after one interruption.
    pub fn close_disks(&mut self) -> Result<()> {
        if self.is_lost {
            bail!("the worker could not unmount, which is as bad as a power cut");
        }
        interrupt::heed();
        self.post(&Request::Stop)?;
        self.post(&Request::Close)?;
        loop {
            // What comes first belongs to a request that has been given up.
            match self
                .link
                .next(Until::Reply)
                .map_err(|error| self.explain(error))?
            {
                Some(Reply::Closed(Ok(()))) => return Ok(()),
                Some(Reply::Closed(Err(reason))) => bail!("{}", plain(&reason)),
                _ => {}
            }
        }
    }

    /// Ends a worker whose disks have been closed.
    pub fn finish(self) -> Result<()> {
        drop(self.link);
        self.home.finish()
    }

    fn explain(&mut self, error: link::Error) -> Error {
        self.is_lost = !matches!(error, link::Error::Interrupted);
        match error {
            link::Error::Ended => anyhow!("{error}: {}", self.home.cause_of_death()),
            _ => anyhow!("{error}"),
        }
    }
}

/// The error for a reply that does not answer the request.
pub(super) fn out_of_turn() -> Error {
    anyhow!("the worker broke the protocol: a reply came out of turn")
}

/// Text from the worker, as one line that cannot steer a terminal or flood it.
pub(super) fn plain(text: &str) -> String {
    match text.char_indices().nth(MAX_TEXT) {
        Some((end, _)) => escape(&text[..end]) + "...",
        None => escape(text),
    }
}
