//! What every Quod driver needs from the kernel around it.
#![no_std]
