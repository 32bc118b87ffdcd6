//! A crash simulator for filesystems, on raw disks and inside QED.
//!
//! A [`Trial`] records random work on a [`CrashDisk`]. The power is then cut at every request of
//! that history, with unflushed sectors torn and dropped at random, and each state is judged: by a
//! model of the states that the work allows, and by the format's fsck.

mod fsck;
mod history;
mod model;
mod plan;
mod recovery;
mod setup;
mod verdict;

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_util::future::try_join_all;
use quod_fs::FileSystem;
use quod_runtime::Runtime;

use self::fsck::Fsck;
use self::history::History;
pub use self::model::{Call, Kind, Write};
use self::plan::Plan;
pub use self::setup::{Format, Setup};
pub use self::verdict::Verdict;
use crate::Rng;
use crate::crash::{Contents, CrashDisk, Cut, Fingerprint, Replay};

/// One run of random work, with all that it wrote and all that it was promised.
pub struct Trial {
    /// How it was made.
    pub setup: Setup,
    /// The disk, which remembers every request.
    pub medium: CrashDisk,
    runtime: Runtime,
    history: History,
    fsck: RefCell<Fsck>,
}

impl Trial {
    /// A new filesystem on which nothing has happened yet.
    pub fn new(setup: Setup) -> Self {
        let runtime = Runtime::simulated();
        Self {
            medium: CrashDisk::new(&runtime, setup.disk(), setup.block_size, setup.seed),
            history: History::default(),
            fsck: RefCell::new(Fsck::new(setup.format)),
            runtime,
            setup,
        }
    }

    /// Mounts, works with a sync now and then, and unmounts. Halfway, a journaled filesystem is
    /// abandoned after a sync and mounted again, so that the history holds a replay as well.
    pub fn work(&mut self) {
        self.work_through(async |files, call, _| call.make(files).await);
    }

    /// [`work`](Self::work), with each call made by `make`, which can plant a fault. It is also
    /// given all the calls that run at that time.
    pub fn work_through(
        &mut self,
        make: impl AsyncFn(&FileSystem, &Call, &[Call]) -> quod_fs::Result,
    ) {
        let (setup, medium, history) = (&self.setup, &self.medium, &mut self.history);
        let (runtime, mut rng) = (&self.runtime, Rng::with_seed(setup.seed));
        let mut plan = Plan::new(setup.seed, setup.format.is_ext());
        for is_first_half in [true, false] {
            let work = setup.opened(medium.disk(), async |disk| {
                let files = FileSystem::mount(disk, &setup::options()).await?;
                for mut round in plan.next(setup.steps / 2) {
                    let (began, synced) = (medium.now(), Cell::new(None));
                    let run = async |call, delay| {
                        runtime.sleep(Duration::from_micros(delay)).await;
                        make(&files, call, &round.calls).await?;
                        if let Call::Sync = call {
                            synced.set(Some(medium.now()));
                        }
                        quod_fs::Result::<()>::Ok(())
                    };
                    // Calls that start a request's time apart overlap in ever different ways.
                    let calls = round.calls.iter().map(|call| run(call, 20 * rng.u64(..3)));
                    try_join_all(calls).await?;
                    (round.began, round.synced) = (began, synced.get());
                    history.push(round);
                }
                if is_first_half && setup.format.is_journaled() {
                    std::mem::forget(files);
                    return Ok(());
                }
                Ok(files.unmount().await?)
            });
            let done = self.runtime.run(work);
            done.unwrap_or_else(|why| panic!("{setup:?}: {why}"));
        }
    }

    /// Judges one crash state at every request, and says how many there were.
    pub fn crash_everywhere(&self) -> Verdict<u64> {
        let mut replay = self.medium.replay();
        for cut in 0..=self.medium.now() {
            replay.advance_to(cut);
            self.judge(&replay, cut, 0)?;
        }
        Ok(self.medium.now() as u64 + 1)
    }

    /// Judges one state that a power cut at `cut` could leave. Another `salt` gives another.
    pub fn judge(&self, replay: &Replay, cut: Cut, salt: u64) -> Verdict {
        let mut rng = Rng::with_seed(self.setup.seed ^ (cut as u64) << 24 ^ salt << 48);
        let verdict = self.judge_state(cut, replay.crash_state(&mut rng), &mut rng);
        verdict.map_err(|why| format!("{:?}, cut {cut}, salt {salt}: {why}", self.setup))
    }

    /// The images that fsck has judged so far. Its verdict on one also serves every later state
    /// that comes to the very same bytes.
    pub fn judged_images(&self) -> Vec<Fingerprint> {
        self.fsck.borrow().judged().iter().copied().collect()
    }

    fn judge_state(&self, cut: Cut, state: Contents, rng: &mut Rng) -> Verdict {
        let (setup, history, fsck) = (&self.setup, &self.history, &mut *self.fsck.borrow_mut());
        let (image, has_ended) = (setup.unwrap(state.clone())?, cut == self.medium.now());
        let asks_for_check = recovery::asks_for_check(setup.format, &image);
        if asks_for_check && (has_ended || setup.format.is_journaled()) {
            return Err("it asks for a check".into());
        } else if has_ended || !setup.format.is_journaled() && !asks_for_check {
            fsck.is_clean(image.clone())?;
        }
        match setup.format {
            Format::Ext(..) | Format::OwnExt4 => {
                let found = recovery::by_quod(setup, state, fsck, rng)?;
                history.allows(cut, &found)?;
                let repaired = match fsck.repair(image) {
                    Err(report) if fsck::has_only_dropped_attributes(&report) => return Ok(()),
                    repaired => repaired?,
                };
                let is_same = recovery::read(setup, repaired)? == found;
                (is_same.then_some(())).ok_or("e2fsck's replay gave other files".into())
            }
            // Without a journal, ext promises only to know when it needs a check.
            Format::Ext2 if asks_for_check => Ok(()),
            Format::Fat | Format::ExFat if !has_ended => {
                recovery::keeps_promises(setup, image.clone(), history, cut)?;
                if !asks_for_check {
                    return history.allows_names(cut, &recovery::read(setup, image)?);
                }
                recovery::keeps_promises(setup, fsck.repair(image)?, history, cut)
                    .map_err(|why| format!("after fsck's repair, {why}"))
            }
            _ => history.allows(cut, &recovery::read(setup, image)?),
        }
    }
}

/// Runs the trial that `seed` chooses, cuts it at every request, and counts the crash states.
pub fn sweep(seed: u64) -> Verdict<u64> {
    let mut trial = Trial::new(Setup::new(seed));
    trial.work();
    trial.crash_everywhere()
}
