//! Where the groups keep their own metadata, so that no file is read from there or written over it.

use alloc::vec::Vec;

use super::Volume;
use crate::arithmetic::Exact;
use crate::error::Damage;
use crate::format::features::Features;
use crate::format::geometry::{Group, Run};
use crate::step::{Step, ensure};

/// The most groups that count as one flexible group. A step must hold all their descriptors.
const MOST_SHIFT: u8 = 6;
const REMEMBERED: usize = 8;

/// The blocks of one flexible group, and the metadata of its groups. Without `flex_bg` it is one group.
pub struct Zone {
    blocks: Run,
    metadata: Vec<Run>,
}

impl Volume {
    /// Cuts `run`, which a file's map names, at the end of its zone. Fails if what is left overlaps
    /// the groups' metadata.
    pub(super) fn check_claim(&mut self, run: Run) -> Step<Run> {
        loop {
            let first = Run::new(run.start, 1);
            if let Some(zone) = self.zones.iter().find(|zone| zone.blocks.contains(first)) {
                let run = Run::new(run.start, run.count.min(zone.blocks.end().minus(run.start)));
                ensure!(
                    !zone.metadata.iter().any(|own| own.overlaps(run)),
                    Damage("a file claims a block of a group's metadata")
                )?;
                return Ok(run);
            }
            self.geometry.check_run(first)?;
            let zone = self.zone_of(self.geometry.group_of_block(run.start).0)?;
            self.zones.truncate(REMEMBERED - 1);
            self.zones.insert(0, zone);
        }
    }

    fn zone_of(&mut self, group: Group) -> Step<Zone> {
        let size: Group = match self.geometry.has(Features::FLEX_BG) {
            true => 1 << self.superblock.log_groups_per_flex.min(MOST_SHIFT),
            false => 1,
        };
        let first = group.round_down(size);
        let last = (first | size.minus(1)).min(self.geometry.groups.minus(1));
        let mut metadata: Vec<Run> = Vec::new();
        for group in first..=last {
            let descriptor = self.descriptor(group)?;
            for run in self.group_metadata(group, &descriptor) {
                match metadata.iter_mut().find(|known| known.end() == run.start) {
                    Some(known) => known.count = known.count.plus(run.count),
                    None if run.count > 0 => metadata.push(run),
                    None => {}
                }
            }
        }
        let start = self.geometry.group_blocks(first).start;
        let end = self.geometry.group_blocks(last).end();
        Ok(Zone {
            blocks: Run::new(start, end.minus(start)),
            metadata,
        })
    }
}
