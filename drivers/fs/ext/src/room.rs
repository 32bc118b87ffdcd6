//! What a thin disk has promised room for.

use alloc::vec::Vec;

use crate::format::geometry::Run;
use crate::step::{Need, Step};

/// How many promises are worth remembering. Asking again costs only time.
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

    /// Bounds the record. It must not be called between the attempts of one step.
    pub fn prune(&mut self) {
        if self.reserved.len() > REMEMBERED {
            self.forget();
        }
    }

    /// A discard ends the promise for its blocks.
    pub fn forget(&mut self) {
        self.reserved.clear();
    }
}
