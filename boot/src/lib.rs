//! The way from Xen's PVH entry to Rust.
//!
//! In a guest build, which is one with `panic = "abort"`, this crate supplies the ELF note, the
//! entry point and the symbols that `core` expects of a C library. The entry point unpacks the
//! kernel, turns on long mode, SSE and NX if there is any, maps the first 4 GiB one to one, and
//! then calls, with interrupts disabled,
//!
//! ```text
//! extern "C" fn quod_start(image: &'static Image, start_info: u64, entry_tsc: u64) -> !
//! ```
//!
//! In any other build it is an ordinary library, so that [`StartInfo`] and [`mem`] can be tested.

#![cfg_attr(not(test), no_std)]

mod layout;
#[doc(hidden)]
pub mod mem;
mod start_info;

pub use layout::{Image, MAPPED_AT_ENTRY, PAGE_SIZE};
pub use start_info::{E820_ENTRY_SIZE, Error, MAX_MAP_ENTRIES, StartInfo, is_elf};

#[cfg(panic = "abort")]
core::arch::global_asm!(
    include_str!("unpack.s"),
    include_str!("entry.s"),
    note_type = const xen_sys::XEN_ELFNOTE_PHYS32_ENTRY,
    directories = const MAPPED_AT_ENTRY >> 30,
    stack_size = const 256 << 10,
    options(att_syntax),
);

// The Linux target's precompiled `core` and `alloc` name the unwinder, though nothing unwinds.
#[cfg(all(panic = "abort", target_os = "linux"))]
core::arch::global_asm!(
    ".globl _Unwind_Resume, rust_eh_personality",
    "_Unwind_Resume:",
    "rust_eh_personality:",
    "ud2",
);
