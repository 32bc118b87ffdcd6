//! The child's threads, which each open an image for themselves and read pieces of it in turn.
//!
//! They are started before the filter is applied, so that it need not allow new threads.

use std::fs::File;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Barrier};
use std::thread;

use quod_block::ByteOffset;
use quod_block::runtime::Runtime;
use quod_storage::Storage;
use quod_worker::Reader;
use quod_worker::protocol::Source;

use crate::disk::file::FileDisk;
use crate::disk::lock::Access;

/// A disk's name, and its file.
pub type SharedFile = (String, Arc<File>);
type Job = Box<dyn FnOnce() + Send>;
type Answer = Result<Vec<u8>, String>;

/// Threads that wait for work, and never end.
pub struct Readers(Vec<Sender<Job>>);

impl Readers {
    /// Returns when every thread has made the system calls with which it begins.
    pub fn start(count: usize) -> Self {
        let started = Arc::new(Barrier::new(count + 1));
        let start = |_| {
            let ((sender, jobs), started) = (mpsc::channel::<Job>(), started.clone());
            thread::spawn(move || {
                started.wait();
                jobs.into_iter().for_each(|job| job());
                // A thread that ends makes calls that the filter forbids.
                loop {
                    thread::park();
                }
            });
            sender
        };
        let threads = (0..count).map(start).collect();
        started.wait();
        Self(threads)
    }

    /// Has every thread open `source`, which lies on `files`.
    pub fn open(&self, files: &[SharedFile], source: &Source) -> Vec<Box<dyn Reader>> {
        let open = |thread: &Sender<Job>| -> Box<dyn Reader> {
            let ((ask, asked), (answer, answers)) = (mpsc::channel(), mpsc::channel());
            let (files, source) = (files.to_vec(), source.clone());
            _ = thread.send(Box::new(move || {
                let runtime = Runtime::simulated();
                if let Err(error) = runtime.run(read(&runtime, files, &source, asked, &answer)) {
                    _ = answer.send(Err(error.to_string()));
                }
                runtime.cancel_all();
            }));
            Box::new(Thread { ask, answers })
        };
        self.0.iter().map(open).collect()
    }
}

async fn read(
    runtime: &Runtime,
    files: Vec<SharedFile>,
    source: &Source,
    asked: Receiver<(u64, Vec<u8>)>,
    answer: &Sender<Answer>,
) -> Result<(), Box<dyn std::error::Error>> {
    let storage = Storage::new(runtime, quod_fs::Options::default());
    for (name, file) in files {
        storage.attach(
            &name,
            FileDisk::over(runtime, file, None, Access::Read, true)?,
        )?;
    }
    let device = quod_worker::open_source(&storage, source).await?;
    for (offset, mut bytes) in asked {
        device
            .disk()
            .read_at(ByteOffset(offset), &mut bytes)
            .await?;
        _ = answer.send(Ok(bytes));
    }
    Ok(())
}

struct Thread {
    ask: Sender<(u64, Vec<u8>)>,
    answers: Receiver<Answer>,
}

impl Reader for Thread {
    fn ask(&self, offset: u64, buffer: Vec<u8>) {
        // A thread that has given up has left its reason among its answers.
        _ = self.ask.send((offset, buffer));
    }

    fn answer(&self) -> Answer {
        self.answers.recv().map_err(|error| error.to_string())?
    }
}

#[cfg(test)]
impl Readers {
    /// Runs `job` on the first thread, and waits for it.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        let (done, wait) = mpsc::channel();
        _ = self.0[0].send(Box::new(move || {
            job();
            _ = done.send(());
        }));
        _ = wait.recv();
    }
}
