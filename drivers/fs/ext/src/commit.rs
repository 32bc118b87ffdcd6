//! Making the running transaction durable. Every flush that a mounted filesystem makes is here.
//!
//! No change is accepted while this runs, but steps that only read go on.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::RefCell;

use zerocopy::IntoBytes;

use crate::arithmetic::Exact;
use crate::device::Device;
use crate::format::journal_block::{ESCAPED_START, LogFormat, Tag};
use crate::format::superblock::STATE_ERRORS;
use crate::journal::Journal;
use crate::outbox::Outbox;
use crate::state::State;
use crate::volume::{Freed, Sealed};
use crate::{Error, Result};

const INCONSISTENT: Error = Error::Corrupt("a transaction could not be assembled");

/// How far to go. Each includes those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Goal {
    /// Every change survives a power cut.
    Commit,
    /// Every block is in its own place, and the log is empty.
    Checkpoint,
    /// The filesystem is marked as clean.
    Unmount,
}

struct Commit<'a> {
    state: &'a RefCell<State>,
    device: Rc<Device>,
    outbox: Outbox,
}

/// Reaches `goal`. After an error, nothing more may be written.
pub async fn run(state: &RefCell<State>, goal: Goal) -> Result {
    let mut commit = {
        let own = &*state.borrow();
        own.device.check()?;
        let Some(reserve) = &own.reserve else {
            return Ok(());
        };
        own.device.data.start_writing();
        let cache = &own.volume.cache;
        let outbox = Outbox::new(&own.device, reserve, cache.dirty_count.plus(4));
        Commit {
            state,
            device: own.device.clone(),
            outbox,
        }
    };
    commit.commit().await?;
    if goal >= Goal::Checkpoint || commit.is_checkpoint_due() {
        commit.checkpoint().await?;
    }
    if goal == Goal::Unmount && state.borrow().is_marked {
        state.borrow_mut().volume.update_superblock();
        commit.mark(false).await?;
        commit.outbox.flush().await?;
    }
    Ok(())
}

impl Commit<'_> {
    fn journal<T>(&self, use_it: impl FnOnce(&mut Journal) -> T) -> Option<T> {
        self.state.borrow_mut().journal.as_mut().map(use_it)
    }

    /// Where `position` of the journal lies on the disk.
    fn locate(&self, position: u64) -> Result<u64> {
        let run = self.journal(|journal| journal.locate(position)).flatten();
        run.map(|run| run.start).ok_or(INCONSISTENT)
    }

    /// Where the next block of the log goes.
    fn advance(&self) -> Result<u64> {
        self.locate(self.journal(Journal::advance).ok_or(INCONSISTENT)?)
    }

    /// Writes in the superblock whether the filesystem is `in_use`.
    async fn mark(&mut self, in_use: bool) -> Result {
        let superblock = {
            let state = &mut *self.state.borrow_mut();
            state.is_marked = in_use;
            let errors = if state.is_damaged && !in_use {
                STATE_ERRORS
            } else {
                0
            };
            state.volume.marked_superblock(in_use, errors)
        };
        self.outbox.put_superblock(&superblock).await
    }

    /// Writes block `number` of the cache as block `to` of the disk.
    async fn put_cached(&mut self, number: u64, to: u64) -> Result<usize> {
        let at = self.outbox.place_for(to).await?;
        let cache = &mut self.state.borrow_mut().volume.cache;
        self.outbox
            .buffer
            .write(at, &cache.find(number).ok_or(INCONSISTENT)?.bytes);
        Ok(at)
    }

    async fn commit(&mut self) -> Result {
        if self.state.borrow().volume.cache.dirty_count == 0 {
            // Every write is part of a transaction, so there is no file data to make durable either.
            return self.device.settle().await;
        }
        let journal = self.journal(|journal| (journal.format, journal.sequence));
        if !self.state.borrow().is_marked {
            self.mark(true).await?;
            if journal.is_none() {
                // With no journal, only the superblock's state tells fsck that metadata may be half
                // written, so it must be durable first.
                self.outbox.flush().await?;
            }
        }
        let sealed = {
            let state = &mut *self.state.borrow_mut();
            state
                .volume
                .seal(state.room.is_thin)
                .map_err(|_| INCONSISTENT)?
        };
        if let Some((format, sequence)) = journal {
            self.log(&sealed, format, sequence).await?;
        }
        self.state.borrow_mut().volume.cache.mark_logged();
        if journal.is_none() {
            self.write_home().await?;
        }
        self.discard(&sealed.freed).await;
        Ok(())
    }

    async fn log(&mut self, sealed: &Sealed, format: LogFormat, sequence: u32) -> Result {
        let start = self
            .journal(|it| it.is_empty().then(|| it.started_superblock()))
            .flatten();
        let mut record = alloc::vec![0_u8; self.device.block_size];
        for homes in sealed.revoked.chunks(format.revocations_per_block()) {
            format.write_revocation(&mut record, sequence, homes)?;
            self.outbox.put(self.advance()?, &record).await?;
        }
        for homes in sealed.blocks.chunks(format.tags_per_block()) {
            let tags = self.describe(homes, format, sequence)?;
            format.write_descriptor(&mut record, sequence, &tags)?;
            self.outbox.put(self.advance()?, &record).await?;
            for tag in tags {
                let at = self.put_cached(tag.home, self.advance()?).await?;
                if tag.escaped {
                    self.outbox.buffer.fill(at, ESCAPED_START.len(), 0);
                }
            }
        }
        // All but the first sector of a commit block is zeroes. Writing those now means that the
        // commit block cannot be torn, which e2fsck would report as a damaged journal.
        let commit_block = self.advance()?;
        self.outbox.put(commit_block, &[]).await?;
        // A commit block declares the transaction complete. So the file data, the logged copies and
        // the superblock's needs-recovery flag must be durable before it is written.
        self.outbox.flush().await?;

        if let Some(superblock) = start {
            self.outbox
                .put(self.locate(0)?, superblock.as_bytes())
                .await?;
        }
        format.write_commit(&mut record, sequence, self.state.borrow().volume.now)?;
        self.outbox.put(commit_block, &record).await?;
        self.journal(|journal| journal.sequence = sequence.wrapping_add(1));
        // This is what a sync promises, and what allows freed blocks to be used again.
        self.outbox.flush().await
    }

    fn describe(&self, homes: &[u64], format: LogFormat, sequence: u32) -> Result<Vec<Tag>> {
        let (cache, mut tags) = (&mut self.state.borrow_mut().volume.cache, Vec::new());
        for home in homes {
            tags.push(format.describe(
                &cache.find(*home).ok_or(INCONSISTENT)?.bytes,
                *home,
                sequence,
            ));
        }
        Ok(tags)
    }

    /// Gives the disk back the blocks that the transaction freed, before anything can take them.
    async fn discard(&mut self, freed: &[Freed]) {
        if !freed.is_empty() {
            self.state.borrow_mut().room.forget();
            self.device
                .discard(&mut freed.iter().flat_map(Freed::runs))
                .await;
        }
    }

    /// Logged blocks cannot be evicted, so they may take only part of the cache.
    fn is_checkpoint_due(&self) -> bool {
        let State {
            volume, journal, ..
        } = &*self.state.borrow();
        volume.cache.logged_count > volume.cache.capacity / 4
            || journal.as_ref().is_some_and(Journal::is_nearly_full)
    }

    /// Writes every logged block to its own place. None has changed since it was committed.
    async fn write_home(&mut self) -> Result {
        let logged = self
            .state
            .borrow()
            .volume
            .cache
            .numbers(|block| block.logged);
        for number in logged {
            self.put_cached(number, number).await?;
        }
        // The log may be emptied only once the blocks are safe without it.
        self.outbox.flush().await?;
        self.state.borrow_mut().volume.cache.mark_written();
        Ok(())
    }

    async fn checkpoint(&mut self) -> Result {
        if self.journal(|journal| journal.is_empty()) != Some(false) {
            return Ok(());
        }
        self.write_home().await?;
        let superblock = self.journal(Journal::empty).ok_or(INCONSISTENT)?;
        self.outbox
            .put(self.locate(0)?, superblock.as_bytes())
            .await?;
        // If the old log were partly overwritten while it still counted, a replay would put only its
        // first transactions over newer blocks. And at an unmount, e2fsck objects to a filesystem
        // that is marked as clean while its log is not empty.
        self.outbox.flush().await
    }
}
