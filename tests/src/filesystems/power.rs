//! A crash simulator for filesystems, on raw disks and inside QED.
//!
//! A [`Trial`] records random work on a [`CrashDisk`]. The power is then cut at every request of
//! that history, with unflushed sectors torn and dropped at random, and each state is judged: by
//! the model of the work, and by e2fsck after our replay and after its own.

mod e2fsck;
mod history;
mod metadata_work;
mod recovery;
mod setup;
mod verdict;

use std::cell::RefCell;

use quod_fs::FileSystem;
use quod_runtime::Runtime;

use self::e2fsck::E2fsck;
use self::history::{History, Step};
use self::metadata_work::MetadataWork;
pub use self::setup::{Format, Setup};
pub use self::verdict::Verdict;
use super::{Tree, Workload};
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
    e2fsck: RefCell<E2fsck>,
}

impl Trial {
    /// A new filesystem on which nothing has happened yet.
    pub fn new(setup: Setup) -> Self {
        let runtime = Runtime::simulated();
        Self {
            medium: CrashDisk::new(&runtime, setup.disk(), setup.block_size, setup.seed),
            history: History::default(),
            e2fsck: RefCell::new(E2fsck::new()),
            runtime,
            setup,
        }
    }

    /// Mounts, works with a sync now and then, and unmounts. Halfway, a journaled filesystem is
    /// abandoned after a sync and mounted again, so that the history holds a replay as well.
    pub fn work(&mut self) {
        let (setup, medium, history) = (&self.setup, &self.medium, &mut self.history);
        let mut rng = Rng::with_seed(setup.seed);
        let mut workload = Workload::new(setup.seed, 16 << 10);
        let mut metadata_work = MetadataWork::new(setup.seed);
        for is_first_half in [true, false] {
            let work = setup.opened(medium.disk(), async |disk| {
                let files = FileSystem::mount(disk, &setup::options()).await?;
                for left in (0..setup.steps / 2).rev() {
                    let began = medium.now();
                    let touched = workload.step(&files).await?;
                    if setup.format.is_ext() {
                        metadata_work.step(&files).await?;
                    }
                    let sync = rng.u8(..4) == 0 || left == 0 && is_first_half;
                    if sync {
                        files.sync().await?;
                    }
                    history.push(Step {
                        model: workload.model.clone(),
                        touched,
                        began,
                        synced: sync.then(|| medium.now()),
                    });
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

    /// The images that e2fsck has judged so far. Its verdict on one also serves every later state
    /// that comes to the very same bytes.
    pub fn judged_images(&self) -> Vec<Fingerprint> {
        self.e2fsck.borrow().judged().iter().copied().collect()
    }

    fn judge_state(&self, cut: Cut, state: Contents, rng: &mut Rng) -> Verdict {
        let (setup, format) = (&self.setup, self.setup.format);
        let e2fsck = &mut *self.e2fsck.borrow_mut();
        let has_ended = cut == self.medium.now();
        // Without a journal, ext promises only to know when it needs a check.
        if format.is_ext() && (has_ended || !format.is_journaled()) {
            match (recovery::asks_for_check(setup, state.clone()), has_ended) {
                (true, true) => return Err("it asks for a check after its unmount".into()),
                (true, false) => return Ok(()),
                (false, _) => e2fsck.is_clean(setup.unwrap(state.clone())?)?,
            }
        }
        if !format.is_journaled() {
            return recovery::holds(setup, state, self.history.durable(cut));
        }
        let found: Tree = recovery::by_quod(setup, state.clone(), e2fsck, rng)?;
        self.history.allows(cut, &found)?;
        if recovery::by_e2fsck(setup, state, e2fsck)? != found {
            return Err("e2fsck's replay gave other files".into());
        }
        Ok(())
    }
}

/// Runs the trial that `seed` chooses, cuts it at every request, and counts the crash states.
pub fn sweep(seed: u64) -> Verdict<u64> {
    let mut trial = Trial::new(Setup::new(seed));
    trial.work();
    trial.crash_everywhere()
}
