//! Carries frames between a socket and the Intel host's serial port, for one user after another.
//!
//! On the way in, the port drops bytes while a guest keeps dom0 from reading, and now and then adds
//! one. So frames go in as numbered lines with a checksum, each sent until the agent acknowledges it.

use std::collections::HashSet;
use std::fs::File;
use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::termios::{self, OptionalActions};

use super::frame::Frame;

/// The bytes of a frame that go into one line.
const PIECE_BYTES: usize = 32;
/// How long a line may go unacknowledged before it is sent again.
const RETRY: Duration = Duration::from_secs(1);
/// For the boot, and for each line.
const LIMIT: Duration = Duration::from_secs(3600);

/// Our end of the serial port.
pub struct Relay {
    port: File,
    /// The numbers of the lines that the agent has read.
    acknowledged: Receiver<u32>,
    lines_sent: u32,
    user: Arc<Mutex<Option<User>>>,
    /// The highest number that a job has had in the agent.
    last_job: u32,
}

struct User {
    socket: UnixStream,
    /// Every user numbers its jobs from 1. The agent knows them by that number plus this one.
    offset: u32,
    running: HashSet<u32>,
}

impl Relay {
    /// Waits until the agent listens on `port`, or until the computer `has_stopped`.
    pub fn connect(port: File, mut has_stopped: impl FnMut() -> bool) -> Result<Self> {
        let (sender, acknowledged) = mpsc::channel();
        let user = Arc::<Mutex<Option<User>>>::default();
        let (incoming, listener) = (port.try_clone()?, user.clone());
        thread::spawn(move || listen(incoming, &sender, &listener));

        // The agent begins by acknowledging line 0.
        let began = Instant::now();
        while let Err(error) = acknowledged.recv_timeout(Duration::from_secs(1)) {
            if error == RecvTimeoutError::Disconnected || has_stopped() {
                bail!("Bochs stopped");
            }
            ensure!(began.elapsed() < LIMIT, "the agent never spoke");
        }
        let mut settings = termios::tcgetattr(&port)?;
        settings.make_raw();
        termios::tcsetattr(&port, OptionalActions::Now, &settings)?;
        Ok(Self {
            port,
            acknowledged,
            user,
            lines_sent: 0,
            last_job: 0,
        })
    }

    /// Serves `socket` until it closes, and then kills the jobs that its user left running.
    pub fn serve(&mut self, mut socket: UnixStream) -> Result<()> {
        let offset = self.last_job;
        *self.user.lock().unwrap() = Some(User {
            socket: socket.try_clone()?,
            offset,
            running: HashSet::new(),
        });
        while let Ok(mut frame) = Frame::read(&mut socket) {
            frame.job += offset;
            self.last_job = self.last_job.max(frame.job);
            if let (b'S', Some(user)) = (frame.kind, &mut *self.user.lock().unwrap()) {
                user.running.insert(frame.job);
            }
            self.send(&frame)?;
        }
        let user = self.user.lock().unwrap().take();
        let mut left = user.context("Bochs stopped")?.running.into_iter();
        left.try_for_each(|job| self.send(&Frame::new(job, b'K', &[])))
    }

    fn send(&mut self, frame: &Frame) -> Result<()> {
        let bytes = frame.to_bytes();
        (bytes.chunks(PIECE_BYTES)).try_for_each(|piece| self.send_line(piece))
    }

    fn send_line(&mut self, piece: &[u8]) -> Result<()> {
        self.lines_sent += 1;
        let hex = String::from_iter(piece.iter().map(|byte| format!("{byte:02x}")));
        let text = format!("{} {hex}", self.lines_sent);
        let sum: u32 = text.bytes().map(u32::from).sum();
        let began = Instant::now();
        while began.elapsed() < LIMIT {
            self.port
                .write_all(format!("\n{text} {sum}\n").as_bytes())?;
            loop {
                match self.acknowledged.recv_timeout(RETRY) {
                    Ok(number) if number == self.lines_sent => return Ok(()),
                    Ok(_) => {}
                    Err(RecvTimeoutError::Timeout) => break,
                    Err(RecvTimeoutError::Disconnected) => bail!("Bochs stopped"),
                }
            }
        }
        bail!("the Intel host stopped answering")
    }
}

fn listen(mut port: File, acknowledged: &Sender<u32>, user: &Mutex<Option<User>>) {
    while let Ok(mut frame) = Frame::read(&mut port) {
        if frame.kind == b'A' {
            let _ = acknowledged.send(frame.job);
        } else if let Some(user) = &mut *user.lock().unwrap()
            && user.running.contains(&frame.job)
        {
            if frame.kind == b'X' {
                user.running.remove(&frame.job);
            }
            frame.job -= user.offset;
            // A user that has gone is noticed by `serve`.
            let _ = user.socket.write_all(&frame.to_bytes());
        }
    }
    if let Some(user) = user.lock().unwrap().take() {
        let _ = user.socket.shutdown(Shutdown::Both);
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};
    use std::os::fd::OwnedFd;

    use super::*;

    #[test]
    fn lost_lines_are_repeated_and_a_user_hears_only_its_own_jobs() -> Result<()> {
        let (port, agent) = UnixStream::pair()?;
        let port = File::from(OwnedFd::from(port));
        let (sender, acknowledged) = mpsc::channel();
        let user = Arc::<Mutex<Option<User>>>::default();
        let (incoming, listener) = (port.try_clone()?, user.clone());
        thread::spawn(move || listen(incoming, &sender, &listener));
        let mut relay = Relay {
            port,
            acknowledged,
            user,
            lines_sent: 0,
            last_job: 0,
        };
        let ((mut first, one), (mut second, two)) = (UnixStream::pair()?, UnixStream::pair()?);
        thread::spawn(move || relay.serve(one).and_then(|()| relay.serve(two)));
        let mut lines = BufReader::new(&agent).lines().map(Result::unwrap);
        let mut expect = |start: &str| assert!(lines.any(|line| line.starts_with(start)));
        let say =
            |job, kind, data: &[u8]| (&agent).write_all(&Frame::new(job, kind, data).to_bytes());

        first.write_all(&Frame::new(1, b'S', b"").to_bytes())?;
        expect("1 010000005300000000 954");
        expect("1 010000005300000000 954");
        say(1, b'A', &[])?;
        // The job that the first user leaves behind is killed.
        drop(first);
        expect("2 010000004b");
        say(2, b'A', &[])?;
        second.write_all(&Frame::new(1, b'S', b"").to_bytes())?;
        expect("3 0200000053");
        say(3, b'A', &[])?;
        say(1, b'X', &[137])?;
        say(2, b'X', &[0])?;
        let heard = Frame::read(&mut second)?;
        assert_eq!((heard.job, heard.kind, heard.data), (1, b'X', vec![0]));
        Ok(())
    }
}
