//! The way from Xen's PVH entry to Rust.

#![no_std]
