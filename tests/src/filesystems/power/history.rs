//! What a workload did and was promised, and so what a power cut may leave of it.

use std::collections::BTreeSet;
use std::ops::Range;

use super::verdict::Verdict;
use crate::crash::Cut;
use crate::filesystems::Tree;

/// The filesystem after one step of a workload.
pub struct Step {
    pub model: Tree,
    pub touched: Vec<String>,
    /// When the step began.
    pub began: Cut,
    /// When a sync after it returned.
    pub synced: Option<Cut>,
}

/// Files are compared in pieces of this size before they are compared byte by byte.
const SECTOR: usize = 512;

#[derive(Default)]
pub struct History(Vec<Step>);

impl History {
    pub fn push(&mut self, step: Step) {
        self.0.push(step);
    }

    /// What was last synced by `cut`, and the steps that had begun since.
    fn since_sync(&self, cut: Cut) -> (&Tree, &[Step]) {
        static EMPTY: Tree = Tree::new();
        let done = |step: &Step| step.synced.is_some_and(|synced| synced <= cut);
        let synced = self.0.iter().rposition(done);
        let later = &self.0[synced.map_or(0, |index| index + 1)..];
        (
            synced.map_or(&EMPTY, |index| &self.0[index].model),
            &later[..later.partition_point(|step| step.began <= cut)],
        )
    }

    /// What has not been touched since the last sync, and so must be as it was then.
    pub fn durable(&self, cut: Cut) -> impl Iterator<Item = (&String, &Option<Vec<u8>>)> {
        let (synced, later) = self.since_sync(cut);
        let is_touched = |path| later.iter().any(|step| step.touched.contains(path));
        synced.iter().filter(move |(path, _)| !is_touched(*path))
    }

    /// Checks that all that was durable is there, that the names are those of one moment since
    /// the sync, and that each byte of a file is zero or one that the file has had in that place.
    pub fn allows(&self, cut: Cut, found: &Tree) -> Verdict {
        for (path, content) in self.durable(cut) {
            if found.get(path) != Some(content) {
                return Err(format!("{path} was synced, and is not whole"));
            }
        }
        let (synced, later) = self.since_sync(cut);
        let models = || later.iter().map(|step| &step.model).chain([synced]);
        if !models().any(|model| model.keys().eq(found.keys())) {
            return Err("its names never existed together".into());
        }
        for (path, content) in found {
            let Some(bytes) = content else { continue };
            if models().any(|model| model.get(path) == Some(content)) {
                continue;
            }
            // Data is not journaled, so it may be newer than the name that leads to it.
            let mut names = BTreeSet::from([path]);
            for step in later {
                if step.touched.iter().any(|name| names.contains(name)) {
                    names.extend(&step.touched);
                }
            }
            let versions: Vec<_> = models()
                .flat_map(|model| names.iter().filter_map(|name| model.get(*name)?.as_ref()))
                .collect();
            if let Some(at) = foreign_byte(bytes, &versions) {
                return Err(format!("{path} has a foreign byte at {at}"));
            }
        }
        Ok(())
    }
}

/// The first place in `bytes` that holds neither zero nor what one of `versions` has there.
fn foreign_byte(bytes: &[u8], versions: &[&Vec<u8>]) -> Option<usize> {
    let is_own = |place: Range<usize>| {
        let part = &bytes[place.clone()];
        let has_it = |version: &&Vec<u8>| version.get(place.clone()) == Some(part);
        [0; SECTOR].starts_with(part) || versions.iter().any(has_it)
    };
    (0..bytes.len())
        .step_by(SECTOR)
        .map(|start| start..bytes.len().min(start + SECTOR))
        .filter(|sector| !is_own(sector.clone()))
        .flatten()
        .find(|&at| !is_own(at..at + 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_foreign_byte_is_found_among_zeroes_and_mixed_versions() {
        let (old, new) = (vec![1; 1000], vec![2; 1300]);
        let mut bytes = [vec![2; 600], vec![1; 300], vec![0; 500]].concat();
        assert_eq!(foreign_byte(&bytes, &[&old, &new]), None);
        bytes[1399] = 2;
        assert_eq!(foreign_byte(&bytes, &[&old, &new]), Some(1399));
        bytes[511] = 3;
        assert_eq!(foreign_byte(&bytes, &[&old, &new]), Some(511));
    }
}
