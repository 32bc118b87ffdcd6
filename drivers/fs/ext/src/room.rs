//! The ranges that have been reserved on a thin disk, so that writing them cannot run out of room.

use alloc::vec::Vec;

use crate::format::geometry::Run;
use crate::step::{Need, Step};

/// How many reservations are remembered. Reserving a range again costs only time.
const REMEMBERED: usize = 64;

pub struct Room {
    pub is_thin: bool,
    reserved: Vec<Run>,
}

impl Room {
    pub fn new(is_thin: bool) -> Self {
        let reserved = Vec::new();
        Self { is_thin, reserved }
    }

    /// Stops the step unless writing `run` is sure to find room.
    pub fn require(&self, run: Run) -> Step {
        match !self.is_thin || self.reserved.iter().rev().any(|known| known.contains(run)) {
            true => Ok(()),
            false => Err(Need::Room(run).into()),
        }
    }

    pub fn record(&mut self, run: Run) {
        self.reserved.push(run);
    }

    /// Forgets the reservations if there are too many. It must not be called between the attempts
    /// of one step.
    pub fn prune(&mut self) {
        if self.reserved.len() > REMEMBERED {
            self.forget();
        }
    }

    /// Forgets all reservations, as is needed after a discard, which cancels those of its blocks.
    pub fn forget(&mut self) {
        self.reserved.clear();
    }
}
