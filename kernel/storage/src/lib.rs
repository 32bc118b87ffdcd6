//! Disks and files by name. It knows nothing of Xen, so it also runs on a host, over any
//! [`Disk`](quod_block::Disk).
//!
//! | name | is |
//! |---|---|
//! | `xvda`, `sda` | a disk; `/dev/xvda` will do too |
//! | `xvda.qed` | the QED image on it, opened on first use |
//! | `xvda.qcow2`, `xvda.vhd` | an image of these formats on it, which is read-only |
//! | `xvda.p1`, `xvda.qed.p1` | a partition of a disk or an image |
//! | `rl-root`, `/dev/rl/root` | a logical volume, on whichever disk it is |
//! | `xvda:rl-root` | the one of that name on `xvda`, or in its image or partitions |
//! | `/data/log` | a file under a mount point, which is also a raw device |
//! | `/sr/web.qed`, `/sr/web.qed.p1` | as a device: the image in that file, and a partition of it |
//! | `file:/sr/web.qed` | the bytes of that file, as a raw device |
//!
//! The calls on files are named as in `std::fs`, and their errors name the path. Those that take
//! `impl AsRef<[u8]>` also accept a path that is not UTF-8.
//!
//! A device has one writer at a time, be it a mount, an image or a [`Device`] opened with
//! [`Access::Write`]. Anything that would pull data from under it gets [`Error::InUse`].
//!
//! Any future here may be dropped: a step that was begun is finished by the next call that needs
//! it, at the latest by [`Storage::close_all`]. If such a step fails when its caller is no longer
//! waiting, the next [`Storage::sync`] or `close_all` reports it.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod backing;
mod choice;
mod claim;
mod device;
mod disks;
mod entries;
mod error;
mod file_backing;
mod file_devices;
mod files;
mod formats;
mod fstab;
mod image;
mod links;
mod loan;
mod locate;
mod lost_writes;
mod metadata;
mod mount;
mod name;
mod node;
mod partitions;
pub mod path;
mod size;
mod sorted;
mod state;
mod superblock;
mod survey;
mod system;
mod teardown;
mod trees;
mod volumes;

pub use backing::BackingChoice;
pub use device::{Access, Device};
pub use disks::{DiskState, Retry};
pub use entries::ReadDir;
pub use error::{About, Error, MAX_CHAIN_DEPTH, Result};
pub use formats::{ImageInfo, StoredBacking, format_of_suffix, image_suffix};
pub use image::ImageOptions;
pub use loan::Loan;
pub use mount::MountOptions;
pub use name::{disk_of, is_file_name, volume_of};
pub use size::Size;
pub use state::{Mount, Storage};
pub use survey::{Part, Shortfall, Survey};
pub use trees::Walk;
