//! What a workload did and was promised, and so what a power cut may leave of it.

use std::collections::BTreeSet;

use super::Verdict;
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
    pub fn durable(&self, cut: Cut) -> Tree {
        let (synced, later) = self.since_sync(cut);
        let mut durable = synced.clone();
        for path in later.iter().flat_map(|step| &step.touched) {
            durable.remove(path);
        }
        durable
    }

    /// Checks that all that was durable is there, that the names are those of one moment since
    /// the sync, and that each byte of a file is zero or one that the file has had in that place.
    pub fn allows(&self, cut: Cut, found: &Tree) -> Verdict {
        for (path, content) in self.durable(cut) {
            if found.get(&path) != Some(&content) {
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
            let is_own = |(at, byte): (usize, &u8)| {
                *byte == 0 || versions.iter().any(|version| version.get(at) == Some(byte))
            };
            if let Some(at) = bytes.iter().enumerate().position(|byte| !is_own(byte)) {
                return Err(format!("{path} has a foreign byte at {at}"));
            }
        }
        Ok(())
    }
}
