//! A frontend for Xen's paravirtual SCSI.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod abi;
pub mod scsi;
