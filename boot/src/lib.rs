//! The way from Xen's PVH entry to Rust.
//!
//! In a guest build, which is one with `panic = "abort"`, this crate supplies the ELF note, the
//! entry point and the symbols that `core` expects of a C library. The entry point unpacks the
//! kernel, turns on long mode and SSE, maps the first 4 GiB one to one, and then calls, with interrupts disabled,
//!
//! ```text
//! extern "C" fn quod_start(image: &'static Image, start_info: u64, entry_tsc: u64) -> !
//! ```
//!
//! In any other build it is an ordinary library, so that [`StartInfo`] and [`mem`] can be tested.

#![cfg_attr(not(test), no_std)]

#[doc(hidden)]
pub mod mem;
mod start_info;

use core::ops::Range;

pub use start_info::{Error, StartInfo};

/// The size of a page in bytes.
pub const PAGE_SIZE: u64 = 4096;

/// The entry point maps the addresses below this one, in pages of 2 MiB.
pub const MAPPED_AT_ENTRY: u64 = 4 << 30;

/// Where the parts of the kernel lie in memory. Every bound is a multiple of [`PAGE_SIZE`].
#[derive(Debug)]
#[repr(C)]
pub struct Image {
    text: u64,
    rodata: u64,
    data: u64,
    end: u64,
    stack_guard: u64,
}

impl Image {
    /// The whole kernel, with its stack and its first page tables.
    pub fn extent(&self) -> Range<u64> {
        self.text..self.end
    }

    /// The code.
    pub fn text(&self) -> Range<u64> {
        self.text..self.rodata
    }

    /// The constants.
    pub fn rodata(&self) -> Range<u64> {
        self.rodata..self.data
    }

    /// The unused page below the stack.
    pub fn stack_guard(&self) -> Range<u64> {
        self.stack_guard..self.stack_guard + PAGE_SIZE
    }
}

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
