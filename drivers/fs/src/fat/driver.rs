//! Running attempts until they finish.

use quod_block::runtime::yield_now;

use super::arithmetic::Arithmetic;
use super::attempt::{Attempt, Stop};
use super::commit::Commit;
use super::volume::Volume;
use crate::error::{Error, ReadOnly, Result};

/// How many removed chains may wait for a commit.
const MOST_ORPHANS: usize = 2048;

pub type Operation<'a> = &'a mut dyn FnMut(&mut Volume) -> Attempt;

/// What an operation is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    Read,
    /// Only such an operation may change anything.
    Change,
    /// It runs after a commit.
    Sync,
}

impl Volume {
    /// Calls `operation` until it succeeds or fails.
    pub async fn run(&mut self, intent: Intent, operation: Operation<'_>) -> Result {
        let cache = self.cache.clone();
        self.begin(intent);
        loop {
            let outcome = cache.until(&mut || self.advance(intent, operation)).await;
            match outcome {
                Err(Stop::Again) => yield_now().await,
                Err(Stop::Reserve) => {
                    let outcome = cache.disk().reserve(cache.extent(&self.unreserved)).await;
                    self.conclude_reservation(outcome)?;
                }
                _ => return cache.result(outcome),
            }
        }
    }

    /// Forgets what a call that failed or was dropped had under way.
    fn begin(&mut self, intent: Intent) {
        self.pages.cancel_load();
        self.zeroed = (0, 0);
        self.commit = (intent == Intent::Sync).then(|| Commit::new(self));
    }

    /// Goes on until `operation` is done, or there is something to wait for.
    fn advance(&mut self, intent: Intent, operation: Operation) -> Attempt {
        self.cache.check_health()?;
        loop {
            self.pages.load(&self.cache)?;
            match self.attempt(intent, operation) {
                Err(Stop::Load) => {}
                Err(Stop::Commit) => self.commit = Some(Commit::new(self)),
                outcome => return outcome,
            }
        }
    }

    fn attempt(&mut self, intent: Intent, operation: Operation) -> Attempt {
        if let Some(mut commit) = self.commit.take()
            && let Err(stop) = commit.advance(self)
        {
            self.commit = Some(commit);
            return Err(stop);
        }
        if intent == Intent::Change {
            self.admit()?;
        }
        let outcome = operation(self);
        self.conclude(outcome)
    }

    /// Succeeds if a change can be accepted now.
    fn admit(&mut self) -> Attempt {
        if let Some(reason) = &self.read_only {
            return Err(self.cache.fail(Error::ReadOnly(reason.clone())));
        } else if self.flagged || self.pages.needs_commit() || self.orphans.len() >= MOST_ORPHANS {
            return Err(Stop::Commit);
        }
        self.reserve(0..self.geometry.info_sector.unwrap_or(0).plus(512))
    }

    /// Keeps or undoes what an attempt has changed.
    pub fn conclude(&mut self, outcome: Attempt) -> Attempt {
        match outcome {
            Ok(()) => self.pages.keep(),
            Err(_) => self.pages.roll_back(),
        }
        if let (Err(Stop::Damaged(_)), None) = (outcome, &self.read_only) {
            self.read_only = Some(ReadOnly::NeedsCheck("it was found to be damaged"));
        }
        outcome
    }

    fn conclude_reservation(&mut self, outcome: quod_block::Result) -> Result {
        match outcome {
            Ok(()) => self.note_reserved(),
            // Discarding what has been removed may give the room back.
            Err(quod_block::Error::NoRoom) if !self.orphans.is_empty() && self.commit.is_none() => {
                self.commit = Some(Commit::new(self));
            }
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }
}
