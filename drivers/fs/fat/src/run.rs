//! Running attempts until they finish.

use alloc::rc::Rc;

use quod_block::runtime::{Mutex, yield_now};
use quod_fs_driver::{Cache, Error, Result, Settings};

use crate::attempt::{Attempt, Stop};
use crate::commit::Commit;
use crate::inode::Stamp;
use crate::volume::Volume;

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

/// A volume as its callers share it.
pub struct Shared {
    /// `None` once it has been unmounted.
    pub volume: Mutex<Option<Volume>>,
    pub cache: Rc<Cache>,
    pub settings: Settings,
}

impl Shared {
    /// The volume behind the lock, with the time set if it is to change.
    pub fn enter<'a>(
        &self,
        held: &'a mut Option<Volume>,
        intent: Intent,
    ) -> Result<&'a mut Volume> {
        let volume = held.as_mut().ok_or(Error::Unmounted)?;
        if intent == Intent::Change {
            volume.now = Stamp::new(self.settings.timestamp());
        }
        Ok(volume)
    }

    /// Takes the lock, and [runs](run) `operation`.
    pub async fn run(&self, intent: Intent, operation: Operation<'_>) -> Result {
        let mut guard = self.volume.lock().await;
        run(self.enter(&mut guard, intent)?, intent, operation).await
    }
}

/// Calls `operation` until it succeeds or fails.
pub async fn run(volume: &mut Volume, intent: Intent, operation: Operation<'_>) -> Result {
    // A call that failed or was dropped may have left these under way.
    volume.pages.cancel_load();
    volume.zeroed = (0, 0);

    let mut commit = (intent == Intent::Sync).then(|| Commit::new(volume));
    loop {
        match attempt(volume, &mut commit, intent, operation) {
            Ok(()) => return Ok(()),
            Err(Stop::Failed(error)) => return Err(*error),
            Err(Stop::Load) => {}
            Err(Stop::Commit) => commit = Some(Commit::new(volume)),
            Err(Stop::Wait) => volume.cache.progress().await,
            Err(Stop::Again) => yield_now().await,
            Err(Stop::Reserve(range)) => {
                match (volume.cache.disk().reserve(volume.cache.extent(&range))).await {
                    Ok(()) => volume.note_reserved(range),
                    // Discarding what has been removed may give the room back.
                    Err(quod_block::Error::NoRoom)
                        if !volume.orphans.is_empty() && commit.is_none() =>
                    {
                        commit = Some(Commit::new(volume));
                    }
                    Err(error) => return Err(error.into()),
                }
            }
        }
    }
}

/// Goes on with the page that is being loaded and the commit that is under way, and then tries
/// `operation`.
fn attempt(
    volume: &mut Volume,
    commit: &mut Option<Commit>,
    intent: Intent,
    operation: Operation,
) -> Attempt {
    volume.cache.check_health()?;
    volume.pages.load(&volume.cache)?;
    if let Some(under_way) = commit {
        under_way.advance(volume)?;
        *commit = None;
    }
    if intent == Intent::Change {
        admit(volume)?;
    }
    let outcome = operation(volume);
    volume.conclude(outcome)
}

/// Succeeds if a change can be accepted now.
fn admit(volume: &mut Volume) -> Attempt {
    if let Some(reason) = &volume.read_only {
        return Err(Error::ReadOnly(reason.clone()).into());
    } else if volume.flagged || volume.pages.needs_commit() || volume.orphans.len() >= MOST_ORPHANS
    {
        return Err(Stop::Commit);
    }
    volume.reserve(0..volume.geometry.info_sector.unwrap_or(0) + 512)
}
