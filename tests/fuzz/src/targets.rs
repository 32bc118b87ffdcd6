//! The list of targets.

mod blkback;
mod blkif;
mod boot;
mod ext;
mod fat;
mod filesystems;
mod images;
mod lvm;
mod partitions;
mod qed;
mod read_only;
mod scsi;
mod shell;
mod worker;
mod xenstore;

use crate::Target;

/// Every target.
pub const TARGETS: &[Target] = &[
    // Filesystems.
    filesystems::MOUNT,
    ext::INODES,
    fat::FAT,
    fat::EXFAT,
    read_only::iso9660::TARGET,
    read_only::xfs::TARGET,
    read_only::xfs_log::TARGET,
    // Xen and its backends.
    xenstore::REPLIES,
    blkif::HANDSHAKE,
    blkif::RESPONSES,
    scsi::HANDSHAKE,
    scsi::RESPONSES,
    // A frontend.
    blkback::FRONTEND,
    // What is on a disk, and what a device says.
    scsi::DATA,
    partitions::TABLES,
    lvm::GROUPS,
    qed::IMAGES,
    images::QCOW2,
    images::VHD,
    // The tool and its worker.
    worker::REPLIES,
    worker::REQUESTS,
    // The loader.
    boot::START_INFO,
    // The user.
    shell::COMMANDS,
];
