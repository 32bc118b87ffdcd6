//! What runs in the child: it sandboxes itself, and serves the stream on its standard input.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, SystemTime};

use anyhow::{Context as _, Result};
use quod_block::Disk;
use quod_block::runtime::{Counters, Instant, Pause, Runtime};
use quod_storage::Storage;
use quod_worker::protocol::Source;
use quod_worker::{Host, Reader};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::OFlags;
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags};
use rustix::process::{Resource, Rlimit};
use rustix::stdio::stdin;

use super::filter;
use super::readers::{Readers, SharedFile};
use crate::disk::file::FileDisk;
use crate::disk::lock::Access;

const CACHE_BYTES: usize = 64 << 20;
/// What the shell is told that it may use for its buffers.
const SHELL_MEMORY: u64 = 1 << 30;

pub fn main(readers: usize) -> ! {
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        exit(101)
    }));
    match shut_in(readers) {
        Ok(readers) => serve(readers),
        Err(error) => eprintln!("{error:#}"),
    }
    exit(1)
}

/// Ends the process without the clean-up that `exit` does, which the filter might not allow.
pub fn exit(status: i32) -> ! {
    // SAFETY: this call has no preconditions.
    unsafe { libc::_exit(status) }
}

/// Does all that the filter will forbid, and then applies it.
fn shut_in(readers: usize) -> Result<Readers> {
    let names = fs::read_dir("/proc/self/fd")?.map(|entry| Ok(entry?.file_name()));
    for name in names.collect::<Result<Vec<_>>>()? {
        if let Ok(inherited @ 3..) = name.to_string_lossy().parse::<RawFd>() {
            // SAFETY: `main` has not begun, so nothing in this process owns a descriptor.
            unsafe { libc::close(inherited) };
        }
    }
    // A core file would be a way to write to the user's folder.
    let (current, maximum) = (Some(0), Some(0));
    rustix::process::setrlimit(Resource::Core, Rlimit { current, maximum })?;
    let readers = Readers::start(readers);
    filter::confine().context("cannot apply a seccomp filter")?;
    #[cfg(test)]
    super::tests::misbehave(&readers);
    Ok(readers)
}

fn serve(readers: Readers) {
    let began = std::time::Instant::now();
    let runtime = Runtime::new(move || Instant::from_nanos(began.elapsed().as_nanos() as u64));
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let options = quod_fs::Options::default().cache_bytes(CACHE_BYTES);
    let storage = Storage::new(&runtime, options.clock(Rc::new(now)));
    let host = Rc::new(Process {
        runtime: runtime.clone(),
        reader: Cell::new(None),
        received: RefCell::default(),
        read_only_files: RefCell::default(),
        readers,
    });
    let work = async {
        quod_worker::serve(&storage, host.clone()).await;
        // The tool has gone, so nobody would hear of a failure.
        _ = storage.close_all().await;
    };
    runtime.block_on(work, |pause| host.pause(pause));
}

struct Process {
    runtime: Runtime,
    /// The task that waits for the tool to say something.
    reader: Cell<Option<Waker>>,
    /// The descriptors that came with the bytes read so far: a disk's file, and perhaps the same
    /// file without the page cache.
    received: RefCell<VecDeque<File>>,
    read_only_files: RefCell<Vec<SharedFile>>,
    readers: Readers,
}

impl Process {
    /// Waits for the tool for as long as the tasks allow.
    fn pause(&self, pause: Pause) {
        let reader = self.reader.take();
        let limit = match pause {
            Pause::Busy if reader.is_none() => return,
            Pause::Busy => Some(Duration::ZERO),
            Pause::Until(due) => Some(due - self.runtime.now()),
            Pause::Forever => None,
        };
        let limit = limit.and_then(|limit| Timespec::try_from(limit).ok());
        let mut stream = [PollFd::from_borrowed_fd(stdin(), PollFlags::IN)];
        let watched = &mut stream[..usize::from(reader.is_some())];
        match (rustix::event::poll(watched, limit.as_ref()), reader) {
            (Ok(1..), Some(reader)) => reader.wake(),
            (_, reader) => self.reader.set(reader),
        }
    }
}

impl Host for Process {
    fn poll_read(&self, context: &mut Context<'_>, into: &mut [u8]) -> Poll<usize> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
        let mut extras = RecvAncillaryBuffer::new(&mut space);
        let into = &mut [IoSliceMut::new(into)];
        let received = rustix::net::recvmsg(stdin(), into, &mut extras, RecvFlags::DONTWAIT);
        for extra in extras.drain() {
            if let RecvAncillaryMessage::ScmRights(files) = extra {
                self.received.borrow_mut().extend(files.map(File::from));
            }
        }
        match received {
            Err(Errno::AGAIN) => {
                self.reader.set(Some(context.waker().clone()));
                Poll::Pending
            }
            received => Poll::Ready(received.map_or(0, |message| message.bytes)),
        }
    }

    /// It blocks, as the calls on the disks do.
    fn poll_write(&self, _: &mut Context<'_>, bytes: &[u8]) -> Poll<usize> {
        let send = || rustix::net::send(stdin(), bytes, SendFlags::NOSIGNAL);
        Poll::Ready(retry_on_intr(send).unwrap_or(0))
    }

    fn counters(&self) -> Counters {
        let mut counters = Counters::default();
        (counters.memory_free, counters.memory_total) = (SHELL_MEMORY, SHELL_MEMORY);
        counters
    }

    fn take_disk(&self, name: &str) -> Option<Disk> {
        let mut received = self.received.take();
        let (file, direct) = (Arc::new(received.pop_front()?), received.pop_front());
        let access = match rustix::fs::fcntl_getfl(&file).ok()?.contains(OFlags::RDWR) {
            true => Access::Write,
            false => Access::Read,
        };
        if access == Access::Read {
            (self.read_only_files.borrow_mut()).push((name.to_owned(), file.clone()));
        }
        FileDisk::over(&self.runtime, file, direct, access, true).ok()
    }

    fn readers(&self, source: &Source) -> Vec<Box<dyn Reader>> {
        self.readers.open(&self.read_only_files.borrow(), source)
    }
}
