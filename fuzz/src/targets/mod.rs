//! The list of targets.

mod blkif;
mod boot;
mod filesystems;
mod qed;
mod shell;
mod xenstore;

use crate::Target;

/// Every target.
pub const TARGETS: &[Target] = &[
    // Filesystems.
    filesystems::MOUNT,
    // Xen and its backends.
    xenstore::REPLIES,
    blkif::HANDSHAKE,
    blkif::RESPONSES,
    // Images.
    qed::IMAGES,
    // The loader.
    boot::START_INFO,
    boot::COMMAND_LINE,
    // The user.
    shell::COMMANDS,
];
