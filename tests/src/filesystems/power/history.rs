//! What a trial did and was promised, and so the states that a power cut may leave.

use std::collections::BTreeMap;

use super::model::{Call, Content, Id, Kind, State, Write, is_within};
use super::verdict::Verdict;
use crate::crash::Cut;

/// The largest block of any trial's filesystem.
const BLOCK: u64 = 4096;

/// Calls that run at the same time. Their order makes no difference to the outcome, and all but
/// one are writes or a sync.
pub struct Round {
    before: State,
    pub calls: Vec<Call>,
    after: State,
    /// When they began.
    pub began: Cut,
    /// When the sync among them returned. All earlier rounds were durable from then on.
    pub synced: Option<Cut>,
}

impl Round {
    pub fn new(before: State, calls: Vec<Call>, after: State) -> Self {
        Self {
            before,
            calls,
            after,
            began: 0,
            synced: None,
        }
    }

    fn writes_to(&self, id: Id) -> impl Iterator<Item = &Write> {
        self.calls.iter().filter_map(move |call| match call {
            Call::Write(path, write) if self.before.names[path] == id => Some(write),
            _ => None,
        })
    }

    fn lengths_set_on(&self, id: Id) -> impl Iterator<Item = u64> {
        self.calls.iter().filter_map(move |call| match call {
            Call::SetLen(path, len) if self.before.names[path] == id => Some(*len),
            _ => None,
        })
    }

    /// The state with all of the calls done but the writes.
    fn without_writes(&self) -> State {
        let mut state = self.before.clone();
        let others = (self.calls.iter()).filter(|call| !matches!(call, Call::Write(..)));
        others.for_each(|call| state.apply(call));
        state
    }
}

/// How a state differs from one moment of a history. The later kinds come closer to it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Mismatch<'a> {
    Names,
    Links(&'a str),
    Attributes(&'a str),
    Length(&'a str, u64),
    Content(&'a str, u64),
}

/// A file as it was at some moment, and the rounds from that moment on.
#[derive(Clone, Copy)]
pub struct Version<'a> {
    id: Id,
    content: &'a Content,
    later: &'a [Round],
}

impl Version<'_> {
    /// The first offset at which `found` holds what the file never did since.
    ///
    /// File data is written in place, so any byte may be that of a later write. A later truncation
    /// may have cleared the rest of the block in which the file then ended.
    fn foreign_byte(self, found: &Content) -> Option<u64> {
        let was_written = |at, byte| {
            let mut writes = self.later.iter().flat_map(|it| it.writes_to(self.id));
            writes.any(|it| it.range().contains(&at) && it.bytes[(at - it.at) as usize] == byte)
        };
        let was_cleared = |at| {
            let mut lengths = self.later.iter().flat_map(|it| it.lengths_set_on(self.id));
            lengths.any(|len| (len..len.next_multiple_of(BLOCK)).contains(&at))
        };
        let mut differences = found.differences(self.content);
        let is_own = |at, byte| was_written(at, byte) || byte == 0 && was_cleared(at);
        differences.find_map(|(at, byte)| (!is_own(at, byte)).then_some(at))
    }

    /// How many bytes at its front no later call has cut off.
    pub fn kept_len(self) -> u64 {
        let lengths = self.later.iter().flat_map(|it| it.lengths_set_on(self.id));
        lengths.fold(self.content.len, u64::min)
    }

    /// Whether `front` is those bytes, and no others.
    pub fn starts_with(self, front: &Content) -> bool {
        let mut content = self.content.clone();
        content.set_len(self.kept_len());
        let content = &content;
        front.len == content.len && Version { content, ..self }.foreign_byte(front).is_none()
    }
}

#[derive(Default)]
pub struct History(Vec<Round>);

impl History {
    pub fn push(&mut self, round: Round) {
        self.0.push(round);
    }

    /// What was durable at `cut`, and the rounds that can have written anything since.
    fn since_sync(&self, cut: Cut) -> (&State, &[Round]) {
        let is_synced = |round: &Round| round.synced.is_some_and(|synced| synced <= cut);
        let rounds = &self.0[self.0.iter().rposition(is_synced).unwrap_or(0)..];
        let begun = rounds.partition_point(|round| round.began < cut);
        (&rounds[0].before, &rounds[..begun])
    }

    /// Checks that `found` is the filesystem as it was at one moment since the last sync: names,
    /// links, attributes and lengths exactly, and content but for what later calls wrote over it.
    pub fn allows(&self, cut: Cut, found: &State) -> Verdict {
        let (durable, rounds) = self.since_sync(cut);
        let last = rounds.last().map_or(durable, |round| &round.after);
        let Err(mut closest) = compare(found, last, &[]) else {
            return Ok(());
        };
        for (index, round) in rounds.iter().enumerate() {
            let during = (round.calls.len() > 1).then(|| round.without_writes());
            for moment in during.iter().chain([&round.before]) {
                match compare(found, moment, &rounds[index..]) {
                    Ok(()) => return Ok(()),
                    Err(mismatch) => closest = closest.max(mismatch),
                }
            }
        }
        Err(match closest {
            Mismatch::Names => "its names never existed together".into(),
            Mismatch::Links(path) => format!("{path} has the wrong type, target or links"),
            Mismatch::Attributes(path) => format!("{path} has the wrong attributes or mode"),
            Mismatch::Length(path, len) => format!("{path} has the wrong length, {len}"),
            Mismatch::Content(path, at) => format!("{path} has the wrong byte at {at}"),
        })
    }

    /// Checks only that the names of `found` are those of one moment since the last sync.
    pub fn allows_names(&self, cut: Cut, found: &State) -> Verdict {
        let (durable, rounds) = self.since_sync(cut);
        let mut moments = rounds.iter().map(|round| &round.after).chain([durable]);
        let is_known = moments.any(|moment| moment.names.keys().eq(found.names.keys()));
        (is_known.then_some(())).ok_or("its names never existed together".into())
    }

    /// What a filesystem without a journal must keep: each synced name that has been neither moved
    /// nor removed. It is a directory, or else the synced file or one that has replaced that whole.
    pub fn promises(&self, cut: Cut) -> impl Iterator<Item = (&str, Option<Vec<Version<'_>>>)> {
        let (durable, rounds) = self.since_sync(cut);
        let stays = |path: &&String| {
            let mut calls = rounds.iter().flat_map(|round| &round.calls);
            !calls.any(|call| matches!(call, Call::Remove(top) | Call::Rename(top, _) if is_within(path, top)))
        };
        durable.names.keys().filter(stays).map(move |path| {
            let replacements = (rounds.iter().enumerate())
                .filter(|(_, round)| round.before.names[path] != round.after.names[path])
                .map(|(index, round)| (&round.after, &rounds[index..]));
            let versions = replacements.chain([(durable, rounds)]);
            let versions = versions.map(|(state, later)| Version {
                id: state.names[path],
                content: &state.at(path).content,
                later,
            });
            let is_file = durable.at(path).kind == Kind::File;
            (path.as_str(), is_file.then(|| versions.collect()))
        })
    }
}

/// Compares `found` with `moment`, at which the first of the `later` rounds was under way.
fn compare<'a>(found: &'a State, moment: &State, later: &[Round]) -> Result<(), Mismatch<'a>> {
    if found.names.len() != moment.names.len() || !found.names.keys().eq(moment.names.keys()) {
        return Err(Mismatch::Names);
    }
    let (mut first_names, mut expected_first_names) = (BTreeMap::new(), BTreeMap::new());
    let mut files = Vec::new();
    for ((path, own_id), id) in found.names.iter().zip(moment.names.values()) {
        let (own, expected) = (&found.inodes[own_id], &moment.inodes[id]);
        let first_name = *first_names.entry(own_id).or_insert(path);
        if own.kind != expected.kind
            || first_name != *expected_first_names.entry(id).or_insert(path)
        {
            return Err(Mismatch::Links(path));
        } else if first_name == path {
            files.push((path, *id, own, expected));
        }
    }
    for (path, _, own, expected) in &files {
        if (own.mode, &own.attributes) != (expected.mode, &expected.attributes) {
            return Err(Mismatch::Attributes(path));
        }
    }
    let mut foreign = None;
    for (path, id, own, expected) in files {
        let (len, mut extended) = (own.content.len, None);
        if len != expected.content.len {
            // Only a write that was under way explains that, and it has got as far as this length.
            let mut writes = later.iter().take(1).flat_map(|round| round.writes_to(id));
            let write =
                writes.find(|it| len > expected.content.len && it.range().contains(&(len - 1)));
            let write = write.ok_or(Mismatch::Length(path, len))?;
            let content = extended.insert(expected.content.clone());
            content.write(write.at, &write.bytes[..(len - write.at) as usize]);
        }
        let content = extended.as_ref().unwrap_or(&expected.content);
        let version = Version { id, content, later };
        foreign =
            foreign.or_else(|| Some(Mismatch::Content(path, version.foreign_byte(&own.content)?)));
    }
    foreign.map_or(Ok(()), Err)
}
