//! One test suite for every [`Disk`], on a host or in a guest.
//!
//! ```
//! use quod_block::{RamDisk, conformance, runtime::Runtime};
//!
//! let runtime = Runtime::simulated();
//! let disk = RamDisk::create(&runtime, 4096, 64).unwrap();
//! runtime.run(conformance::run(&disk)).unwrap();
//! ```

mod data;
mod interface;
mod ordering;
mod subject;

use alloc::boxed::Box;
use core::pin::Pin;

use self::subject::Subject;
use crate::{Disk, Error};

/// The check that a disk failed, and how.
#[derive(Clone, Debug, thiserror::Error)]
#[error("conformance check '{check}' failed: {fault}")]
#[non_exhaustive]
pub struct Failure {
    /// The name of the check.
    pub check: &'static str,
    /// What went wrong.
    pub fault: Fault,
}

/// How a check went wrong.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// A request failed that should have succeeded.
    #[error(transparent)]
    Request(#[from] Error),
    /// The disk's byte at this offset did not read as it was written.
    #[error("wrong data at byte {0}")]
    Data(u64),
    /// This rule does not hold.
    #[error("expected that {0}")]
    Rule(&'static str),
}

type Outcome<T = ()> = Result<T, Fault>;
type Check = for<'a> fn(&'a Subject) -> Pin<Box<dyn Future<Output = Outcome> + 'a>>;

fn ensure(holds: bool, rule: &'static str) -> Outcome {
    holds.then_some(()).ok_or(Fault::Rule(rule))
}

macro_rules! checks {
    ($($module:ident :: $check:ident),* $(,)?) => {
        &[$((stringify!($check), |subject| Box::pin($module::$check(subject)))),*]
    };
}

const EVERY_DISK: &[(&str, Check)] = checks![
    interface::description,
    interface::refusals,
    interface::buffer_ids,
    interface::statistics,
    data::reads_agree,
];
const READ_ONLY: &[(&str, Check)] = checks![interface::write_protection];
const WRITABLE: &[(&str, Check)] = checks![
    data::both_ends,
    data::odd_buffer_offsets,
    data::odd_byte_ranges,
    data::foreign_buffers,
    data::long_transfers,
    data::zeroing,
    data::trimming,
    ordering::many_in_flight,
    ordering::barriers,
    ordering::force_access,
    ordering::dropped_completions,
    ordering::neighbouring_bytes,
    ordering::session,
];

/// Runs every check that applies to `disk`, and stops at the first that fails.
///
/// **It overwrites the first 1.5 MiB and the last block** of a writable disk, and clears its
/// statistics. The disk needs at least 256 KiB and no other user.
pub async fn run(disk: &Disk) -> Result<(), Failure> {
    let subject = Subject::new(disk);
    let rest = if disk.info().is_read_only() {
        READ_ONLY
    } else {
        WRITABLE
    };
    for &(check, perform) in EVERY_DISK.iter().chain(rest) {
        perform(&subject)
            .await
            .map_err(|fault| Failure { check, fault })?;
    }
    Ok(())
}
