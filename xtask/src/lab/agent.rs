//! Our end of the line to `dom0/quod-agent`.
//!
//! A frame is a job's number (4 bytes), a letter, a length (4 bytes) and that many bytes of data;
//! numbers are little-endian. We send `S`tart, `I`nput, `C`lose input and `K`ill. The agent sends
//! `O`utput, `E`rrors and e`X`it status.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::thread;

use super::job::{Control, End, Job, Recorder};

/// Starts commands in the lab.
pub struct Agent {
    line: Mutex<UnixStream>,
    jobs: Mutex<Jobs>,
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
        explain: impl FnOnce() -> String + Send + 'static,
    ) -> io::Result<Arc<Self>> {
        let mut incoming = line.try_clone()?;
        let agent = Arc::new(Self {
            line: Mutex::new(line),
            jobs: Mutex::default(),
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
        Job::new(script, recorder, move |control| match control {
            Control::Input(bytes) => agent.send(id, b'I', bytes),
            Control::CloseInput => agent.send(id, b'C', &[]),
            Control::Kill => agent.send(id, b'K', &[]),
        })
    }

    fn send(&self, id: u32, kind: u8, data: &[u8]) {
        let length = (data.len() as u32).to_le_bytes();
        let frame = [&id.to_le_bytes()[..], &[kind], &length, data].concat();
        // The listening thread reports a broken line.
        let _ = self.line.lock().unwrap().write_all(&frame);
    }

    fn receive(&self, line: &mut UnixStream) -> io::Result<()> {
        let (mut id, mut kind, mut length) = ([0; 4], [0], [0; 4]);
        for field in [&mut id[..], &mut kind, &mut length] {
            line.read_exact(field)?;
        }
        let id = u32::from_le_bytes(id);
        let mut data = vec![0; u32::from_le_bytes(length) as usize];
        line.read_exact(&mut data)?;

        let mut jobs = self.jobs.lock().unwrap();
        match (jobs.running.get(&id), &kind, &data[..]) {
            (Some(recorder), b"O", _) => recorder.output(&data),
            (Some(recorder), b"E", _) => recorder.errors(&data),
            (Some(recorder), b"X", &[status]) => {
                recorder.end(End::Exited(status.into()));
                jobs.running.remove(&id);
            }
            _ => return Err(io::ErrorKind::InvalidData.into()),
        }
        Ok(())
    }
}
