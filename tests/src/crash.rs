//! A disk that can lose power, fail and dawdle, and the QED workload that runs on it.
//!
//! ```
//! use quod_block::ByteOffset;
//! use quod_runtime::Runtime;
//! use quod_tests::{Rng, crash::CrashDisk};
//!
//! let runtime = Runtime::simulated();
//! let medium = CrashDisk::new(&runtime, vec![0xee; 4096], 512, 1);
//! let disk = medium.disk();
//! runtime.run(disk.write_at(ByteOffset(0), b"kept"))?;
//! runtime.run(disk.flush())?;
//!
//! let mut replay = medium.replay();
//! replay.advance_to(medium.now());
//! assert!(replay.crash(&mut Rng::with_seed(1)).starts_with(b"kept"));
//! # Ok::<(), quod_block::Error>(())
//! ```

mod contents;
mod injector;
mod ledger;
mod medium;
mod trial;
mod workload;

pub(crate) use self::contents::Contents;
pub use self::contents::Fingerprint;
pub use self::injector::{Call, FaultInjector, Kind, Verdict};
pub use self::ledger::{Ledger, Tag};
pub use self::medium::{CrashDisk, Cut, Replay, STALE};
pub use self::trial::{Setup, Trial, sweep, sweep_with_cluster_size};
pub use self::workload::Workload;

/// A layer that delays, fails or drops requests.
#[deprecated = "use `FaultInjector`"]
pub type Meddler = FaultInjector;
