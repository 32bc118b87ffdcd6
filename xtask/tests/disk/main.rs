//! `quod disk` as a user runs it, judged by e2fsprogs, mtools, GNU tar and QEMU.

mod containment;
mod convert;
mod copying;
mod editing;
mod folder;
mod reports;
mod systems;
mod terminal;
