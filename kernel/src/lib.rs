//! A unikernel for Xen whose subject is storage.

#![no_std]

extern crate alloc;
