//! All that a mount has in memory, and the rules by which a step's changes are accepted.

use alloc::rc::Rc;

use quod_block::Buffer;

use crate::device::Device;
use crate::format::features::Features;
use crate::format::geometry::Run;
use crate::journal::Journal;
use crate::outbox::RESERVE_BYTES;
use crate::room::Room;
use crate::step::{Need, Step, ensure};
use crate::volume::{Inode, Volume};
use crate::{Error, ReadOnly, Timestamp};

/// The work of a step.
pub type Work<'a> = &'a mut dyn FnMut(&mut State) -> Step;

pub struct State {
    pub device: Rc<Device>,
    pub volume: Volume,

    pub room: Room,
    /// The inode of the file whose bytes were last located, until anything changes.
    pub located: Option<Inode>,
    /// Opened by the first change, if the filesystem has one.
    pub journal: Option<Journal>,
    /// The buffer for commits, set aside by the first change.
    pub reserve: Option<Buffer>,
    pub read_only: Option<ReadOnly>,
    /// Whether the superblock on the disk says that the filesystem is in use.
    pub is_marked: bool,
    /// Whether a step has met damage.
    pub is_damaged: bool,
    pub is_unmounted: bool,
    /// What is wrong with the journal, if that has kept it from being replayed on the disk.
    pub warning: Option<&'static str>,
}

impl State {
    pub fn new(device: &Rc<Device>, volume: Volume) -> Self {
        Self {
            device: device.clone(),
            room: Room::new(device.disk.room().is_some()),
            located: None,
            journal: None,
            reserve: None,
            read_only: None,
            is_marked: false,
            is_damaged: false,
            is_unmounted: false,
            warning: None,
            volume,
        }
    }

    /// Whether a sync would write anything.
    pub fn is_dirty(&self) -> bool {
        self.volume.cache.dirty_count > 0
    }

    /// Attempts a step that changes nothing.
    pub fn inspect(&mut self, work: Work) -> Step {
        ensure!(!self.is_unmounted, Error::Unmounted)?;
        self.device.check()?;
        self.volume.begin();
        let outcome = work(self);
        if let Some(cause) = self.volume.tolerated.take() {
            self.note_damage(cause);
        }
        outcome
    }

    /// Attempts a step that changes the filesystem, once all that must come before it is done.
    pub fn change(&mut self, now: Timestamp, work: Work) -> Step {
        self.inspect(&mut Self::prepare_to_write)?;
        let limit = self
            .journal
            .as_ref()
            .map_or(usize::MAX, Journal::transaction_limit);
        if self.volume.transaction_size() >= limit.min(self.volume.cache.capacity / 2) {
            return Err(Need::Commit.into());
        }
        self.volume.now = now;
        // Blocks that a truncation has yet to free must be gone before their file can grow again.
        if self.volume.summary.last_orphan != 0 {
            self.transact(&mut |state| state.volume.release_first_orphan())?;
            return Err(Need::Retry.into());
        }
        self.transact(work)
    }

    /// Sets aside what every commit needs.
    fn prepare_to_write(&mut self) -> Step {
        if let Some(reason) = &self.read_only {
            return Err(Error::ReadOnly(reason.clone()).into());
        }
        if self.reserve.is_none() {
            if self.volume.geometry.has(Features::HAS_JOURNAL) {
                self.journal = Some(Journal::open(&mut self.volume)?);
            }
            self.room
                .require(Run::new(self.volume.geometry.superblock_place().0, 1))?;
            let buffer = self.device.disk.pool().try_take(RESERVE_BYTES).ok();
            let (purpose, bytes) = ("writing the filesystem", RESERVE_BYTES as u64);
            self.reserve = Some(buffer.ok_or(Error::OutOfMemory { purpose, bytes })?);
        }
        Ok(())
    }

    fn transact(&mut self, work: Work) -> Step {
        self.located = None;
        self.volume.is_changing = true;
        let outcome = work(self).and_then(|()| self.accept());
        self.volume.is_changing = false;
        if outcome.is_err() {
            self.volume.roll_back();
        } else {
            self.room.prune();
            self.volume.cache.make_room(0);
        }
        outcome
    }

    /// Stops the step unless there is room to commit what it has changed.
    fn accept(&mut self) -> Step {
        self.volume.end()?;
        let cache = &self.volume.cache;
        if self.room.is_thin {
            cache
                .dirtied()
                .try_for_each(|block| self.room.require(Run::new(block, 1)))?;
        }
        match &mut self.journal {
            Some(journal) => {
                journal.require_room(cache.dirty_count, cache.logged_count, &self.room)
            }
            None => Ok(()),
        }
    }

    /// Gives back what memory it can without waiting.
    pub fn shrink(&mut self) {
        self.device.data.shrink();
        self.volume.cache.shrink();
    }

    /// Gives back the buffers and the cache of a filesystem that has been unmounted.
    pub fn release_memory(&mut self) {
        self.reserve = None;
        self.volume.cache.forget(&|_| true);
    }

    /// Takes no more changes, since writing to a damaged filesystem could spread the damage.
    pub fn note_damage(&mut self, cause: &'static str) {
        self.is_damaged = true;
        self.read_only.get_or_insert(ReadOnly::NeedsCheck(cause));
    }
}
