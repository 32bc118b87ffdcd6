//! Reading all that an image holds, without touching what is unallocated.
//!
//! Decompressing takes longer than anything else, so several threads each open the image for
//! themselves and take pieces in turn.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use anyhow::{Context, Result};
use quod_block::{ByteOffset, Disk, Extent, Sector};
use quod_storage::Device;

use super::opened::Opened;
use super::task::text;

/// Pieces start and end at multiples of this, so that they split no compressed cluster.
const PIECE_BYTES: u64 = 2 << 20;
const MAX_THREADS: usize = 8;
/// How many pieces each thread may have in hand, so that it never waits for the next.
const PIECES_PER_THREAD: usize = 2;

/// An image in any format, or a raw disk, opened for reading.
pub(super) struct Source {
    path: PathBuf,
    device: Device,
    opened: Opened,
}

/// The bytes at an offset. The same vector goes to a thread empty and comes back filled.
type Piece = (u64, Vec<u8>);

impl Source {
    pub fn open(path: &Path) -> Result<Self> {
        let opened = Opened::read(path)?;
        let device = opened
            .contents()
            .with_context(|| path.display().to_string())?;
        let path = path.to_owned();
        Ok(Self {
            path,
            device,
            opened,
        })
    }

    pub fn opened(&self) -> &Opened {
        &self.opened
    }

    pub fn disk(&self) -> &Disk {
        self.device.disk()
    }

    /// Gives `take` the offset and bytes of every piece that is not known to be zeroes, in order.
    pub fn read_all(&self, mut take: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
        let count = thread::available_parallelism().map_or(1, |count| count.get().min(MAX_THREADS));
        thread::scope(|scope| {
            let path = &*self.path;
            let readers = Vec::from_iter((0..count).map(|_| {
                let ((ask, asked), (answer, answers)) = (mpsc::channel(), mpsc::channel());
                scope.spawn(move || serve(path, asked, &answer));
                (ask, answers)
            }));
            let (mut turns, mut waiting) = (readers.iter().cycle(), VecDeque::new());
            let (mut next, mut spare) = (self.next_piece(0)?, Vec::new());
            loop {
                while waiting.len() < count * PIECES_PER_THREAD
                    && let Some(range) = next.take()
                    && let Some((ask, answers)) = turns.next()
                {
                    spare.resize((range.end - range.start) as usize, 0);
                    // A thread that has given up has left its reason among its answers.
                    _ = ask.send((range.start, std::mem::take(&mut spare)));
                    waiting.push_back(answers);
                    next = self.next_piece(range.end)?;
                }
                let Some(answers) = waiting.pop_front() else {
                    return Ok(());
                };
                let (offset, bytes) = answers.recv()??;
                take(offset, &bytes)?;
                spare = bytes;
            }
        })
    }

    /// The first piece at or after `offset` that may hold data.
    fn next_piece(&self, mut offset: u64) -> Result<Option<Range<u64>>> {
        let info = self.disk().info();
        while offset < info.size() {
            let first = offset / u64::from(info.block_size);
            let rest = Extent::new(Sector(first), info.block_count - first);
            let found = self
                .opened
                .wait(self.disk().allocation(rest))
                .map_err(text)?;
            if !found.is_zero {
                let end = (offset - offset % PIECE_BYTES).saturating_add(PIECE_BYTES);
                return Ok(Some(offset..end.min(info.size())));
            }
            offset += info.bytes(found.blocks);
        }
        Ok(None)
    }
}

fn serve(path: &Path, asked: Receiver<Piece>, answer: &Sender<Result<Piece>>) {
    let serve_all = || -> Result<()> {
        let source = Source::open(path)?;
        for (offset, mut bytes) in asked {
            let read = source.disk().read_at(ByteOffset(offset), &mut bytes);
            source.opened.wait(read).map_err(text)?;
            _ = answer.send(Ok((offset, bytes)));
        }
        Ok(())
    };
    if let Err(error) = serve_all() {
        _ = answer.send(Err(error));
    }
}
