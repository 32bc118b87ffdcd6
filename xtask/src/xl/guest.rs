//! A running guest.

use std::fs::File;
use std::io::Write;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use quod_xen::DomainId;

use super::console::{self, Console, HAS_STATUS, HAS_STOPPED};
use super::domain::Domain;
use super::launch::Launch;
use super::signals::Signals;
use super::store::{Store, home};
use super::supervisor::{SHUT_DOWN, Verdict, supervise};
use super::system::readable;
use super::vchan;

/// A running guest. Dropping it destroys the guest, and waits until nothing of it is left.
///
/// A thread of its own watches it, so it ends on time whatever the caller is doing. Until then,
/// SIGINT, SIGTERM and SIGHUP shut it down and a second one destroys it; afterwards they have the
/// handlers that they had before. So a process has one guest at a time.
pub struct Guest {
    id: DomainId,
    tty: File,
    /// Takes orders to the watching thread, and becomes readable when the domain has gone.
    orders: UnixStream,
    watcher: Option<JoinHandle<Outcome>>,
    /// Each stream's socket, and the thread that joins it to the vchan.
    streams: Vec<(UnixStream, JoinHandle<Result<()>>)>,
}

/// A guest that has gone.
pub struct Outcome {
    /// Its exit status. It is an error if the guest gave none, timed out or was interrupted.
    pub status: Result<u8>,
    /// The end of its console, with control characters escaped.
    pub console: String,
}

impl Outcome {
    /// Requires the status 0. The error quotes the console.
    pub fn success(self) -> Result<()> {
        let reason = match self.status {
            Ok(0) => return Ok(()),
            Ok(status) => format!("the guest ended with status {status}"),
            Err(error) => format!("{error:#}"),
        };
        match self.console.trim_end() {
            "" => bail!("{reason}"),
            console => bail!("{reason}; its console ends:\n{console}"),
        }
    }
}

impl Guest {
    /// Attaches the disks and boots the guest.
    pub fn start(launch: Launch) -> Result<Self> {
        let (orders, inbox) = UnixStream::pair()?;
        let signals = Signals::send_to(orders.try_clone()?);
        let (mode, timeout) = (launch.console, launch.timeout);
        let mut domain = Domain::new()?;
        let created = domain.create(launch, inbox.as_fd());
        let (id, tty, follower) = match created.and_then(|(id, tty)| {
            let follower = Follower::start(&tty, mode)?;
            Ok((id, tty, follower))
        }) {
            Ok(parts) => parts,
            Err(error) => {
                if let Err(also) = domain.destroy() {
                    eprintln!("error: {also:#}");
                }
                return Err(error.context("cannot start the guest"));
            }
        };
        let watcher = thread::spawn(move || {
            let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
            let verdict = supervise(id, &inbox, timeout);
            follower.catch_up(&verdict, &inbox, deadline);
            let destroyed = domain.destroy();
            drop((signals, inbox));
            let status = match (verdict.cut_short, verdict.status) {
                (None, status) => status,
                (Some(reason), Ok(_)) => Err(reason),
                (Some(reason), Err(error)) => Err(error.context(reason)),
            };
            Outcome {
                status: match (destroyed, status) {
                    (Err(error), Err(first)) => Err(anyhow!("{first:#}; also {error:#}")),
                    (destroyed, status) => destroyed.and(status),
                },
                console: join(follower.thread).unwrap_or_default(),
            }
        });
        Ok(Self {
            id,
            tty,
            orders,
            watcher: Some(watcher),
            streams: Vec::new(),
        })
    }

    /// Waits until the guest offers the stream `name`, and returns a socket that is joined to it.
    ///
    /// Dropping the socket closes the stream. The socket ends when the guest closes the stream or
    /// has gone. After that, or an error here, [`wait`](Self::wait) tells why.
    pub fn connect(&mut self, name: &str) -> Result<UnixStream> {
        let (mut store, path) = (Store::connect()?, home(self.id));
        let mut number = |key: &str| -> Result<u32> {
            let key = format!("{path}/data/vchan/{name}/{key}");
            let text = store.wait_for(&key, self.orders.as_fd(), None)?;
            let text = text.with_context(|| format!("the guest offered no stream {name}"))?;
            (text.parse().ok()).with_context(|| format!("{key} holds no number"))
        };
        let offer = vchan::Offer {
            domain: self.id,
            ring_ref: number("ring-ref")?,
            port: number("event-channel")?,
        };
        let (theirs, ours) = UnixStream::pair()?;
        let (socket, gone) = (ours.try_clone()?, self.orders.try_clone()?);
        let relay = thread::spawn(move || {
            let relayed = vchan::relay(offer, &socket, gone.as_fd());
            _ = socket.shutdown(Shutdown::Both);
            relayed.context("the guest's stream failed")
        });
        self.streams.push((ours, relay));
        Ok(theirs)
    }

    /// A file whose bytes are typed on the guest's console.
    pub fn keyboard(&self) -> Result<File> {
        Ok(self.tty.try_clone()?)
    }

    /// A function that does what `xl shutdown` does. Called again, it destroys the guest.
    pub fn power_button(&self) -> Result<impl FnMut() + Send + use<>> {
        let mut orders = self.orders.try_clone()?;
        // It fails only if the guest has gone.
        Ok(move || _ = orders.write(&[SHUT_DOWN]))
    }

    /// Waits until the guest has gone and its disks are free. Read its streams to their end first.
    pub fn wait(mut self) -> Outcome {
        self.finish().expect("only this and dropping finish it")
    }

    fn finish(&mut self) -> Option<Outcome> {
        let mut outcome = join(self.watcher.take()?);
        // Xen keeps what is left of a domain for as long as its pages are mapped.
        for (socket, relay) in self.streams.drain(..) {
            _ = socket.shutdown(Shutdown::Both);
            if let Err(error) = join(relay) {
                outcome.status = Err(error);
            }
        }
        Some(outcome)
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        _ = self.orders.shutdown(Shutdown::Write);
        self.finish();
    }
}

/// The thread that shows the console. It may be stuck behind a slow reader for any time.
struct Follower {
    /// Tells it that the guest is ending, and becomes readable when it has shown everything.
    line: UnixStream,
    thread: JoinHandle<std::io::Result<String>>,
}

impl Follower {
    fn start(tty: &File, mode: Console) -> Result<Self> {
        let (tty, (line, ending)) = (tty.try_clone()?, UnixStream::pair()?);
        let thread = thread::spawn(move || console::follow(tty, mode, ending));
        Ok(Self { line, thread })
    }

    /// Waits until the console has been read, since unread output is lost when the domain is
    /// destroyed. An order or `deadline` ends the wait, and a run that was cut short waits only a
    /// moment.
    fn catch_up(&self, verdict: &Verdict, orders: &UnixStream, deadline: Option<Instant>) {
        let how = match verdict.status {
            Ok(_) => HAS_STATUS,
            Err(_) => HAS_STOPPED,
        };
        _ = (&self.line).write(&[how]);
        let deadline = match verdict.cut_short {
            Some(_) => Some(Instant::now() + Duration::from_secs(2)),
            None => deadline,
        };
        _ = readable([self.line.as_fd(), orders.as_fd()], deadline);
    }
}

fn join<T>(thread: JoinHandle<T>) -> T {
    (thread.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
