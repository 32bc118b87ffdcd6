//! The paravirtual console's shared page, `struct xencons_interface`.

use core::sync::atomic::Ordering::{Acquire, Release};
#[cfg(feature = "shell")]
use core::task::{Context, Poll};

use quod_runtime::Pages;
use quod_xen::Port;

use crate::xen::{clock, events, hypercall};

const IN_SIZE: usize = 1024;
const OUT: usize = IN_SIZE;
const OUT_SIZE: usize = 2048;
const IN_CONS: usize = OUT + OUT_SIZE;
const IN_PROD: usize = IN_CONS + 4;
const OUT_CONS: usize = IN_PROD + 4;
const OUT_PROD: usize = OUT_CONS + 4;

/// How long output waits for a reader that takes nothing, in nanoseconds.
const READER_TIMEOUT: u64 = 20_000_000_000;
/// How long a busy guest collects output before announcing it, in nanoseconds.
const BATCH: u64 = 20_000_000;

pub struct Ring {
    page: Pages,
    port: Port,
    /// Whether the indices have moved since the other end was last told.
    unannounced: bool,
    announced_at: u64,
    /// Where the reader stood when the wait for it timed out. Until it moves, what does not fit is dropped.
    stalled_at: Option<u32>,
}

// SAFETY: the page belongs to the domain, not to a thread.
unsafe impl Send for Ring {}

impl Ring {
    pub fn new(page: Pages, port: Port) -> Self {
        Self {
            page,
            port,
            unannounced: false,
            announced_at: 0,
            stalled_at: None,
        }
    }

    pub fn write(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() && self.wait_for_room(1) {
            let produced = self.index(OUT_PROD);
            let at = produced as usize % OUT_SIZE;
            let (now, later) = bytes.split_at(bytes.len().min(self.room()).min(OUT_SIZE - at));
            self.page.write(OUT + at, now);
            self.advance(OUT_PROD, produced, now.len());
            bytes = later;
        }
    }

    pub fn flush(&mut self) {
        if core::mem::take(&mut self.unannounced) {
            self.announced_at = clock::latest();
            events::notify(self.port);
        }
    }

    pub fn flush_if_stale(&mut self) {
        if clock::latest().abs_diff(self.announced_at) >= BATCH {
            self.flush();
        }
    }

    pub fn drain(&mut self) {
        self.wait_for_room(OUT_SIZE);
    }

    #[cfg(feature = "shell")]
    pub fn poll_read(&mut self, cx: &mut Context<'_>, into: &mut [u8]) -> Poll<usize> {
        let event = events::poll(self.port, cx);
        let consumed = self.index(IN_CONS);
        let at = consumed as usize % IN_SIZE;
        let waiting = self.index(IN_PROD).wrapping_sub(consumed) as usize;
        let count = waiting.min(IN_SIZE - at).min(into.len());
        if count > 0 {
            self.page.read(at, &mut into[..count]);
            self.advance(IN_CONS, consumed, count);
            return Poll::Ready(count);
        }
        // The event was about output. Taking it registered no waker, so come back for that.
        if event.is_ready() && events::poll(self.port, cx).is_ready() {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    /// Says whether there is room for `bytes`, having waited if the reader seems to be alive.
    fn wait_for_room(&mut self, bytes: usize) -> bool {
        let mut deadline = None;
        while self.room() < bytes {
            if self.stalled_at == Some(self.index(OUT_CONS)) {
                return false;
            }
            self.flush();
            hypercall::yield_cpu();
            // Xen's time, because `clock::now` is wrong in a new domain until it has been set.
            let now = clock::system_time();
            if now >= *deadline.get_or_insert(now.saturating_add(READER_TIMEOUT)) {
                self.stalled_at = Some(self.index(OUT_CONS));
                return false;
            }
        }
        true
    }

    fn room(&self) -> usize {
        OUT_SIZE.saturating_sub(self.index(OUT_PROD).wrapping_sub(self.index(OUT_CONS)) as usize)
    }

    fn index(&self, offset: usize) -> u32 {
        self.page.word(offset).load(Acquire)
    }

    fn advance(&mut self, offset: usize, from: u32, by: usize) {
        self.page
            .word(offset)
            .store(from.wrapping_add(by as u32), Release);
        self.unannounced = true;
    }
}
