//! What a worker needs from the place where it runs.

use alloc::{boxed::Box, string::String, vec::Vec};
use core::task::{Context, Poll};

use quod_block::Disk;
use quod_runtime::Counters;

use crate::protocol::Source;

/// A sandboxed process or a guest, with its stream to the tool.
pub trait Host {
    /// Reads at least one byte from the tool. Zero means that the stream has ended.
    fn poll_read(&self, context: &mut Context<'_>, into: &mut [u8]) -> Poll<usize>;

    /// Writes at least one byte to the tool. Zero means that the stream has ended.
    fn poll_write(&self, context: &mut Context<'_>, bytes: &[u8]) -> Poll<usize>;

    /// The counters as they are now. The shell sizes its buffers by the free memory.
    fn counters(&self) -> Counters;

    /// The disk that the tool sent along with
    /// [`Request::Attach`](crate::protocol::Request::Attach). A guest has none to give, since its
    /// disks come from the toolstack.
    fn take_disk(&self, _name: &str) -> Option<Disk> {
        None
    }

    /// Other threads that can each read `source`. Decompressing is most of a conversion's work, so
    /// it is shared among them. With none, the worker reads by itself.
    fn readers(&self, _source: &Source) -> Vec<Box<dyn Reader>> {
        Vec::new()
    }
}

/// A thread that has [opened a source](crate::open_source) for itself.
pub trait Reader {
    /// Has it fill `buffer` with the content at `offset`, after what it was asked before.
    fn ask(&self, offset: u64, buffer: Vec<u8>);

    /// Waits for the oldest buffer that it still has, or for why that could not be filled.
    fn answer(&self) -> Result<Vec<u8>, String>;
}
