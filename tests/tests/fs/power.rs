//! Power cuts under the whole stack. `crash_soak --files` runs the same simulator for longer.

use std::collections::BTreeMap;
use std::ops::Range;

use quod_fs::{FileSystem, Result};
use quod_tests::crash::Cut;
use quod_tests::filesystems::Image;
use quod_tests::filesystems::power::{Call, Format, Kind, Setup, Trial, Write};

use crate::rig::seeds;

fn record(setup: Setup) -> Trial {
    let mut trial = Trial::new(setup);
    trial.work();
    trial
}

fn survives(setup: Setup) {
    let states = record(setup).crash_everywhere();
    assert!(states.unwrap_or_else(|why| panic!("{why}")) > 30);
}

fn short(seed: u64) -> Setup {
    Setup {
        steps: 12,
        ..Setup::new(seed)
    }
}

#[test]
fn ext_survives_on_a_raw_disk_and_inside_qed() {
    survives(short(0));
    survives(short(1));
}

#[test]
fn ext_without_a_journal_is_sound_or_asks_for_a_check() {
    survives(Setup {
        format: Format::Ext2,
        ..short(0)
    });
}

#[test]
fn fat_and_exfat_keep_what_was_synced() {
    for seed in seeds().flat_map(|seed| [2 * seed, 2 * seed + 1]) {
        for format in [Format::Fat, Format::ExFat] {
            survives(Setup {
                format,
                ..Setup::new(seed)
            });
        }
    }
}

/// Checks that the model, and not fsck, objects with `complaint` to work that goes through `faulty`.
/// Each fault ends in the right files, so only a crash state can show it.
fn catches(complaint: &str, faulty: impl AsyncFn(&FileSystem, &Call, &[Call]) -> Result) {
    // Not every trial has a call of the kind that goes wrong.
    let verdict = (0..4).try_for_each(|seed| {
        let mut trial = Trial::new(Setup::new(14 * seed));
        trial.work_through(&faulty);
        let (requests, mut replay) = (trial.medium.requests(), trial.medium.replay());
        let mut flushed = (1..requests.len()).filter(|cut| requests[cut - 1].is_none());
        let verdict = flushed.try_for_each(|cut| {
            replay.advance_to(cut);
            trial.judge(&replay, cut, 0)
        });
        replay.advance_to(requests.len());
        trial.judge(&replay, requests.len(), 0).unwrap();
        verdict
    });
    quod_tests::assert_fails(verdict, complaint);
}

/// Makes `calls`, with a commit after the first.
async fn commit_within(files: &FileSystem, calls: &[&Call]) -> Result {
    calls[0].make(files).await?;
    files.sync().await?;
    for call in &calls[1..] {
        call.make(files).await?;
    }
    Ok(())
}

/// The same write, of zeroes.
fn zeroed(path: &str, write: &Write) -> Call {
    let bytes = vec![0; write.bytes.len()];
    Call::Write(path.into(), Write { bytes, ..*write })
}

#[test]
fn the_model_catches_a_length_that_a_file_never_had() {
    catches("wrong length", async |files, call, _| match call {
        Call::SetLen(path, len) => {
            commit_within(files, &[&Call::SetLen(path.clone(), len + 1), call]).await
        }
        _ => call.make(files).await,
    });
}

#[test]
fn the_model_catches_a_length_that_is_committed_before_its_bytes() {
    for from_buffer in [false, true] {
        catches("wrong byte", async |files, call, all| match call {
            Call::Write(path, write) if all.len() == 1 && write.from_buffer == from_buffer => {
                commit_within(files, &[&zeroed(path, write), call]).await
            }
            _ => call.make(files).await,
        });
    }
}

#[test]
fn the_model_catches_a_link_that_starts_as_another_file() {
    catches("target or links", async |files, call, _| match call {
        Call::Link(old, new) if files.symlink_metadata(old).await?.is_file() => {
            let other = Call::Create(new.clone(), Kind::File);
            commit_within(files, &[&other, &Call::Remove(new.clone()), call]).await
        }
        _ => call.make(files).await,
    });
}

#[test]
fn the_model_catches_a_rename_that_is_not_one_step() {
    catches(
        "never existed together",
        async |files, call, _| match call {
            Call::Rename(_, to) if files.metadata(to).await.is_ok() => {
                commit_within(files, &[&Call::Remove(to.clone()), call]).await
            }
            _ => call.make(files).await,
        },
    );
}

#[test]
fn the_model_catches_an_attribute_that_is_set_in_two_steps() {
    catches("wrong attributes", async |files, call, _| match call {
        Call::SetAttribute(path, name, Some(_)) => {
            let empty = Call::SetAttribute(path.clone(), name, Some(Vec::new()));
            commit_within(files, &[&empty, call]).await
        }
        _ => call.make(files).await,
    });
}

#[test]
fn the_model_catches_a_writer_that_undoes_its_neighbour() {
    catches("wrong byte", async |files, call, all| match (call, all) {
        // The second writer does the work of both, and clears what the first wrote for a while.
        (
            Call::Write(_, own),
            [
                first @ Call::Write(path, write),
                second @ Call::Write(_, next),
                ..,
            ],
        ) => {
            if std::ptr::eq(own, write) {
                return Ok(());
            } else if !std::ptr::eq(own, next) {
                return call.make(files).await;
            }
            first.make(files).await?;
            commit_within(files, &[&zeroed(path, write), first, second]).await
        }
        _ => call.make(files).await,
    });
}

/// A flush in a history, with the writes since the one before it.
struct Flush {
    at: Cut,
    writes: Vec<Range<usize>>,
}

/// Sorts a trial's flushes by why they were made, as told from the writes around them.
fn flushes_by_reason(trial: &Trial) -> BTreeMap<&'static str, Vec<Cut>> {
    let (mut flushes, mut writes) = (Vec::new(), Vec::new());
    for (at, request) in trial.medium.requests().into_iter().enumerate() {
        match request {
            Some(write) => writes.push(write),
            None => flushes.push(Flush {
                at,
                writes: std::mem::take(&mut writes),
            }),
        }
    }
    let image = Image::holding(&trial.medium.contents());
    let journal = image.debugfs("blocks <8>");
    let journal = journal.lines().last().unwrap().split_whitespace();
    let journal = Vec::from_iter(journal.map(|block| block.parse::<usize>().unwrap() * 1024));
    let header = image.block_of("<8>", 0) as usize * 1024;
    let is_log = |write: &Range<usize>| write.start != header && journal.contains(&write.start);
    let writes_log = |flush: &Flush| flush.writes.iter().any(is_log);
    let only = |flush: &Flush, at| flush.writes.iter().map(|it| it.start).eq([at]);

    let (mut reasons, mut before) = (BTreeMap::<_, Vec<_>>::new(), "");
    for (index, flush) in flushes.iter().enumerate() {
        let empties_log = flushes
            .get(index + 1)
            .is_some_and(|next| only(next, header));
        let is_unmount = index + 3 >= flushes.len();
        // No trial is long enough for a checkpoint before its replay, so that comes first.
        let is_replay = !reasons.contains_key("the log is empty after a replay");
        before = match before {
            _ if index + 1 == flushes.len() => "the filesystem is marked as clean",
            "before a commit block" => "after a commit block",
            _ if writes_log(flush) => "before a commit block",
            _ if only(flush, header) && is_replay => "the log is empty after a replay",
            _ if only(flush, header) && is_unmount => "the log is empty at the unmount",
            _ if only(flush, header) => "the log is empty after a checkpoint",
            _ if empties_log && is_replay => "replayed blocks are in their places",
            _ if empties_log => "logged blocks are in their places",
            _ => continue,
        };
        reasons.entry(before).or_default().push(flush.at);
    }
    reasons
}

/// Whether some crash state is bad if the flush at `removed` does nothing.
fn is_caught(trial: &Trial, removed: Cut, salts: Range<u64>) -> bool {
    let requests = trial.medium.requests();
    let is_flush = |at: &Cut| requests[*at].is_none();
    // Just before the next flush, the most writes are at risk.
    let cut = (removed + 1..requests.len()).find(is_flush);
    let cut = cut.unwrap_or(requests.len());
    let mut replay = trial.medium.replay().without_flush(removed);
    replay.advance_to(cut);
    salts
        .into_iter()
        .any(|salt| trial.judge(&replay, cut, salt).is_err())
}

#[test]
fn the_simulator_catches_each_of_the_journals_flushes_being_removed() {
    let trial = record(Setup {
        steps: 160,
        ..Setup::new(0)
    });
    let reasons = flushes_by_reason(&trial);
    assert_eq!(reasons.len(), 8, "{reasons:?}");
    for (reason, flushes) in reasons {
        // Some faults show only if a write is torn in just the right place, which takes many tries.
        let mut tries = flushes.iter().cycle().zip(0..100);
        let caught =
            tries.any(|(&flush, round)| is_caught(&trial, flush, 4 * round..4 * round + 4));
        assert!(caught, "nothing needs the flush: {reason}");
    }
}

#[test]
fn the_simulator_catches_each_flush_being_removed_without_a_journal() {
    let trial = record(Setup {
        format: Format::Ext2,
        ..short(0)
    });
    let requests = trial.medium.requests();
    let flushes = Vec::from_iter((0..requests.len()).filter(|at| requests[*at].is_none()));
    // After the mark that it is in use, before the mark that it is clean, and after that.
    let [first, .., last_but_one, last] = flushes[..] else {
        panic!("{flushes:?}");
    };
    for flush in [first, last_but_one, last] {
        assert!(is_caught(&trial, flush, 0..100), "{flush} of {flushes:?}");
    }
}
