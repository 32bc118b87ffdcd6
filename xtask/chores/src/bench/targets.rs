//! The ratios that the project aims for.

use std::fmt::{self, Display};

use super::results::Side;

/// A bound on Quod's figure, as a multiple of another side's.
#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

use Target::{AtLeast, AtMost};

/// By the start of a row's name; the first that fits counts.
const IN_INSTRUCTIONS: &[(&str, Side, Target)] = &[
    ("blkback/randread-4k-d32", Side::Linux, AtLeast(2.1)),
    ("blkback/randwrite-4k-d32", Side::Linux, AtLeast(2.2)),
    ("blkback/", Side::Linux, AtLeast(2.0)),
    ("pvscsi/rand", Side::Linux, AtLeast(1.85)),
    ("qed/randread-4k-d32", Side::Raw, AtLeast(0.97)),
    ("qed/rand", Side::Raw, AtLeast(0.95)),
    ("qed/read", Side::Raw, AtLeast(0.95)),
    ("qed/write", Side::Raw, AtLeast(0.95)),
    ("qcow2/randread", Side::Raw, AtLeast(0.97)),
    ("qcow2/", Side::Raw, AtLeast(0.95)),
    ("vhd/", Side::Raw, AtLeast(0.95)),
    ("lvm/", Side::Raw, AtLeast(0.98)),
    ("qed/fresh", Side::Raw, AtLeast(0.9)),
    ("qed/backed-64k", Side::Raw, AtLeast(0.9)),
    ("serve/randread-4k-d1", Side::Qdisk, AtLeast(1.2)),
    ("serve/rand", Side::Qdisk, AtLeast(1.5)),
    ("serve/read", Side::Qdisk, AtLeast(1.2)),
    ("serve/write", Side::Qdisk, AtLeast(1.2)),
    ("serve-file/", Side::OnDisk, AtLeast(0.9)),
    ("xl/small-file", Side::Linux, AtMost(0.2)),
    ("xl/tree", Side::Linux, AtMost(1.0)),
    ("copy/", Side::Linux, AtLeast(2.0)),
    // Set against `cp`, which is how the tuned guest copies.
    ("first-copy/", Side::LinuxTuned, AtLeast(5.0)),
    ("ext4/create", Side::Linux, AtLeast(2.0)),
    ("ext4/remove", Side::Linux, AtLeast(2.0)),
    ("ext4/", Side::Linux, AtLeast(1.0)),
    ("fat/remove", Side::Linux, AtLeast(1.5)),
    ("fat/", Side::Linux, AtLeast(1.0)),
    ("xfs/", Side::Linux, AtLeast(2.0)),
    ("growth/", Side::Tenth, AtMost(10.0)),
    ("trees/", Side::Tenth, AtMost(12.0)),
];

const IN_TIME: &[(&str, Side, Target)] = &[
    ("blkback/randread-4k-d1", Side::Linux, AtLeast(3.5)),
    ("blkback/rand", Side::Linux, AtLeast(2.0)),
    ("blkback/", Side::Linux, AtLeast(1.5)),
    ("qdisk/", Side::Linux, AtLeast(1.0)),
    ("pvscsi/", Side::Linux, AtLeast(1.0)),
    ("file/fresh", Side::Qemu, AtLeast(1.5)),
    ("file/backed", Side::Qemu, AtLeast(3.0)),
    ("file/convert", Side::Qemu, AtLeast(1.0)),
    ("xl/small-file", Side::Linux, AtMost(0.2)),
    ("boot/entry", Side::Linux, AtMost(0.05)),
    ("growth/", Side::Tenth, AtMost(10.0)),
    ("trees/", Side::Tenth, AtMost(12.0)),
];

/// The target of the row `name`, and the side that it compares Quod with.
pub fn of(name: &str, is_intel: bool) -> Option<(Side, Target)> {
    let targets = if is_intel { IN_INSTRUCTIONS } else { IN_TIME };
    let (_, side, target) = targets.iter().find(|(start, ..)| name.starts_with(start))?;
    Some((*side, *target))
}

impl Target {
    pub fn is_met_by(self, ratio: f64) -> bool {
        match self {
            AtLeast(bound) => ratio >= bound,
            AtMost(bound) => ratio <= bound,
        }
    }
}

impl Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            AtLeast(bound) => write!(f, "{bound}"),
            AtMost(bound) => write!(f, "at most {bound}"),
        }
    }
}
