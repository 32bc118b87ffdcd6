//! Steps: how the filesystem's logic gets by without ever waiting.
//!
//! All work is done in steps, which are plain functions over what is in memory. A step that lacks
//! something, such as a block that is not in the cache, stops and names its [`Need`]. Whatever it had
//! changed is undone, the need is met, and the step runs again from its start. A step that fails is
//! undone in the same way. So every step happens entirely or not at all, and no other task, no commit
//! and no dropped future can come upon one that is half done.

use alloc::boxed::Box;

use quod_fs_driver::Stall;

use crate::Error;
use crate::error::Damage;
use crate::format::geometry::Run;

/// The outcome of a step, or of a part of one.
pub type Step<T = ()> = Result<T, Stop>;

/// Why a step stopped. It is a box so that passing it up, as nearly every function does, moves one
/// word. Otherwise the copying makes up much of this crate's code.
pub struct Stop(pub Box<Cause>);

pub enum Cause {
    Failed(Error),
    Needs(Need),
}

pub enum Need {
    /// The first of these blocks must be in the cache. The others are worth reading with it.
    Blocks(Run),
    /// A thin disk must set room aside for these blocks.
    Room(Run),
    /// One of the requests for file data must end.
    Data,
    /// The running transaction is full.
    Commit,
    /// The step must be run again, as after finishing an orphan or choosing a smaller write. Other
    /// tasks get a turn before the next attempt.
    Retry,
}

impl Stop {
    pub fn is_damage(&self) -> bool {
        matches!(*self.0, Cause::Failed(Error::Corrupt(_)))
    }

    /// If a block is missing, asks for `count` blocks from there on.
    pub fn read_ahead(mut self, count: u64) -> Self {
        if let Cause::Needs(Need::Blocks(run)) = &mut *self.0 {
            run.count = count;
        }
        self
    }
}

impl From<Error> for Stop {
    #[inline(never)]
    fn from(error: Error) -> Self {
        Self(Box::new(Cause::Failed(error)))
    }
}

impl From<Damage> for Stop {
    #[cold]
    #[inline(never)]
    fn from(damage: Damage) -> Self {
        Error::from(damage).into()
    }
}

impl From<Stall> for Stop {
    #[inline(never)]
    fn from(stall: Stall) -> Self {
        match stall {
            Stall::Wait => Need::Data.into(),
            Stall::Failed(error) => Error::of_data(error).into(),
        }
    }
}

impl From<Need> for Stop {
    #[inline(never)]
    fn from(need: Need) -> Self {
        Self(Box::new(Cause::Needs(need)))
    }
}

/// A [`Step`] that fails with the error unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $error:expr $(,)?) => {
        match $condition {
            true => $crate::step::Step::Ok(()),
            false => Err($crate::step::Stop::from($error)),
        }
    };
}

pub(crate) use ensure;
