//! Our end of the line to `dom0/quod-agent`.

use std::collections::HashMap;
use std::io::{self, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::thread;

use super::frame::Frame;
use super::job::{Control, End, Job, Recorder};

/// Starts commands in the lab.
pub struct Agent {
    line: Mutex<UnixStream>,
    jobs: Mutex<Jobs>,
    /// How many times longer than on the usual host a job may take.
    slowness: u32,
}

#[derive(Default)]
struct Jobs {
    started: u32,
    running: HashMap<u32, Arc<Recorder>>,
    lost: Option<End>,
}

impl Agent {
    /// Talks over `line`. When it closes, every job fails with the text from `explain`.
    pub fn connect(
        line: UnixStream,
        slowness: u32,
        explain: impl FnOnce() -> String + Send + 'static,
    ) -> io::Result<Arc<Self>> {
        let mut incoming = line.try_clone()?;
        let agent = Arc::new(Self {
            line: Mutex::new(line),
            jobs: Mutex::default(),
            slowness,
        });
        let listener = agent.clone();
        thread::spawn(move || {
            while listener.receive(&mut incoming).is_ok() {}
            let lost = End::Lost(explain());
            let mut jobs = listener.jobs.lock().unwrap();
            for (_, recorder) in jobs.running.drain() {
                recorder.end(lost.clone());
            }
            jobs.lost = Some(lost);
        });
        Ok(agent)
    }

    /// Starts `script` under bash.
    pub fn spawn(self: &Arc<Self>, script: &str) -> Job {
        let recorder = Arc::<Recorder>::default();
        let id = {
            let mut jobs = self.jobs.lock().unwrap();
            jobs.started += 1;
            let id = jobs.started;
            match &jobs.lost {
                Some(lost) => recorder.end(lost.clone()),
                None => drop(jobs.running.insert(id, recorder.clone())),
            }
            id
        };
        self.send(id, b'S', script.as_bytes());
        let agent = self.clone();
        let job = Job::new(script, recorder, move |control| match control {
            Control::Input(bytes) => agent.send(id, b'I', bytes),
            Control::CloseInput => agent.send(id, b'C', &[]),
            Control::Kill => agent.send(id, b'K', &[]),
        });
        job.slowed(self.slowness)
    }

    /// Ends the line, which the listening thread would otherwise hold open.
    pub fn hang_up(&self) {
        let _ = self.line.lock().unwrap().shutdown(Shutdown::Both);
    }

    fn send(&self, id: u32, kind: u8, data: &[u8]) {
        let frame = Frame::new(id, kind, data).to_bytes();
        // The listening thread reports a broken line.
        let _ = self.line.lock().unwrap().write_all(&frame);
    }

    fn receive(&self, line: &mut UnixStream) -> io::Result<()> {
        let Frame { job, kind, data } = Frame::read(line)?;
        let mut jobs = self.jobs.lock().unwrap();
        match (jobs.running.get(&job), &[kind], &data[..]) {
            (Some(recorder), b"O", _) => recorder.output(&data),
            (Some(recorder), b"E", _) => recorder.errors(&data),
            (Some(recorder), b"X", &[status]) => {
                recorder.end(End::Exited(status.into()));
                jobs.running.remove(&job);
            }
            _ => return Err(io::ErrorKind::InvalidData.into()),
        }
        Ok(())
    }
}
