//! The list of targets.

mod xenstore;

use crate::Target;

/// Every target.
pub const TARGETS: &[Target] = &[
    // Xen and its backends.
    xenstore::REPLIES,
];
