//! Where the kernel lies in memory, and what the entry point maps.

use core::ops::Range;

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
