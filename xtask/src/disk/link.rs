//! The tool's end of the stream to a worker. Every wait on it has a time limit.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use quod_worker::protocol::{FrameError, Inbox, Outbox, Reply};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags};

use super::interrupt;

/// How long a worker may stay silent, if the user has set no limit. A flush of gigabytes to a slow
/// device is one system call, during which it cannot speak.
const SILENCE: Duration = Duration::from_secs(300);
/// A signal that comes just before a wait does not end it, so no single wait is longer than this.
const TICK: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 200_000_000,
};
/// Room for several frames lets each end work while the other does. Linux may grant less.
const SOCKET_BUFFER: usize = 1 << 20;
const SEND: SendFlags = SendFlags::DONTWAIT.union(SendFlags::NOSIGNAL);

/// Why nothing more came from the worker.
#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("interrupted")]
    Interrupted,
    #[error("the worker ended before its work did")]
    Ended,
    #[error("the worker has said nothing for {0:?} (--timeout gives it longer)")]
    Silent(Duration),
    #[error("the worker did not finish in {0:?} (--timeout gives it longer)")]
    TimedOut(Duration),
    #[error("the worker broke the protocol: {0}")]
    Frame(#[from] FrameError),
    #[error("cannot wait for the worker: {0}")]
    Wait(#[from] io::Error),
}

/// What to wait for, besides a reply.
#[derive(Clone, Copy)]
pub(super) enum Until<'a> {
    Reply,
    /// The outbox is empty.
    Sent,
    /// The outbox is empty, and this can be read.
    Input(BorrowedFd<'a>),
}

pub(super) struct Link {
    stream: UnixStream,
    pub inbox: Inbox,
    pub outbox: Outbox,
    began: Instant,
    /// The user's limit on the whole of the work, which replaces that on silence.
    timeout: Option<Duration>,
    pub silence: Duration,
}

impl Link {
    pub fn new(stream: UnixStream, timeout: Option<Duration>) -> Self {
        widen(&stream);
        Self {
            stream,
            inbox: Inbox::default(),
            outbox: Outbox::default(),
            began: Instant::now(),
            timeout,
            silence: SILENCE,
        }
    }

    /// Sends the start of the outbox with up to two `files`, which the worker then has open too.
    pub fn hand_over(&mut self, files: &[BorrowedFd<'_>]) -> Result<(), Error> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
        let mut extras = SendAncillaryBuffer::new(&mut space);
        let fits = extras.push(SendAncillaryMessage::ScmRights(files));
        debug_assert!(fits, "there is room for two descriptors");
        let bytes = [IoSlice::new(self.outbox.unsent())];
        let sent = rustix::net::sendmsg(&self.stream, &bytes, &mut extras, SEND);
        self.outbox.sent(sent.map_err(|_| Error::Ended)?);
        Ok(())
    }

    /// Moves bytes both ways. Returns the next reply, or `None` if `until` holds first.
    pub fn next(&mut self, until: Until<'_>) -> Result<Option<Reply>, Error> {
        let mut last_moved = Instant::now();
        loop {
            if interrupt::is_pending() {
                return Err(Error::Interrupted);
            }
            match self.timeout {
                Some(limit) if self.began.elapsed() > limit => return Err(Error::TimedOut(limit)),
                None if last_moved.elapsed() > self.silence => {
                    return Err(Error::Silent(self.silence));
                }
                _ => {}
            }
            if let Some(reply) = self.inbox.take()? {
                return Ok(Some(reply));
            }
            if self.write() | self.read()? {
                last_moved = Instant::now();
                continue;
            }
            let is_sent = self.outbox.unsent().is_empty();
            match until {
                Until::Sent if is_sent => return Ok(None),
                Until::Input(input) if is_sent => match self.wait(Some(input))? {
                    true => return Ok(None),
                    // The worker is waiting for this input too, so its silence does not count.
                    false => last_moved = Instant::now(),
                },
                _ => _ = self.wait(None)?,
            }
        }
    }

    /// Says whether anything was sent. A stream that has ended is left for [`Self::read`] to find,
    /// since the worker's last replies may tell why.
    fn write(&mut self) -> bool {
        let unsent = self.outbox.unsent();
        if unsent.is_empty() {
            return false;
        }
        let sent = rustix::net::send(&self.stream, unsent, SEND);
        sent.map(|count| self.outbox.sent(count)).is_ok()
    }

    /// Says whether anything arrived.
    fn read(&mut self) -> Result<bool, Error> {
        match rustix::net::recv(&self.stream, self.inbox.room(), RecvFlags::DONTWAIT) {
            Err(Errno::AGAIN | Errno::INTR) => Ok(false),
            Ok((0, _)) | Err(_) => Err(Error::Ended),
            Ok((count, _)) => {
                self.inbox.filled(count);
                Ok(true)
            }
        }
    }

    /// Waits a moment for the stream or for `input`, and says whether that can be read.
    fn wait(&self, input: Option<BorrowedFd<'_>>) -> io::Result<bool> {
        let mut wanted = PollFlags::IN;
        wanted.set(PollFlags::OUT, !self.outbox.unsent().is_empty());
        let mut watched = vec![PollFd::new(&self.stream, wanted)];
        watched.extend(input.map(|input| PollFd::from_borrowed_fd(input, PollFlags::IN)));
        match rustix::event::poll(&mut watched, Some(&TICK)) {
            Ok(_) | Err(Errno::INTR) => Ok(watched[1..].iter().any(|fd| !fd.revents().is_empty())),
            Err(error) => Err(error.into()),
        }
    }
}

/// Enlarges the socket's send buffer, as far as Linux allows.
pub(super) fn widen(stream: &UnixStream) {
    _ = rustix::net::sockopt::set_socket_send_buffer_size(stream, SOCKET_BUFFER);
}
