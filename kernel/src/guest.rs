//! From the boot code to an appliance's `main`. This module is public only for the macros' sake.

use core::slice;

pub use quod_boot::Image;
use quod_boot::{E820_ENTRY_SIZE, MAX_MAP_ENTRIES, StartInfo};
use quod_runtime::{Instant, Runtime};

use crate::cmdline::CommandLine;
pub use crate::console::print;
pub use crate::fatal::panic;
use crate::idle::Idle;
pub use crate::memory::Allocator;
use crate::options::AllOptions;
pub use crate::system::Main;
use crate::xen::{clock, hypercall};
use crate::{backtrace, balloon, console, cpu, domain, exceptions, fatal, memory, supervisor};

/// Makes a `#![no_std]`, `#![no_main]` crate into a kernel that runs the given
/// `async fn(System) -> Result`, and declares `extern crate alloc` for it.
///
/// `quod build` makes the kernel, and `cargo run` a program for the host that only says so.
/// `cargo test` runs the crate's tests on the host, as [`testing`](crate::testing) describes, if
/// the crate leaves out `no_main` for them: `#![cfg_attr(not(test), no_std, no_main)]`.
#[macro_export]
macro_rules! entry {
    ($main:path) => {
        extern crate alloc;

        const _: () = {
            const MAIN: $crate::guest::Main = |system| alloc::boxed::Box::pin($main(system));

            #[cfg(panic = "abort")]
            #[global_allocator]
            static ALLOCATOR: $crate::guest::Allocator = $crate::guest::Allocator;

            #[cfg(panic = "abort")]
            #[panic_handler]
            fn panic(info: &::core::panic::PanicInfo) -> ! {
                $crate::guest::panic(info)
            }

            #[cfg(panic = "abort")]
            #[unsafe(no_mangle)]
            extern "C" fn quod_start(image: &$crate::guest::Image, info: u64, tsc: u64) -> ! {
                // SAFETY: only the boot code calls this, once.
                unsafe { $crate::guest::start(image, info, tsc, MAIN) }
            }

            #[cfg(not(any(panic = "abort", test)))]
            #[unsafe(export_name = "main")]
            extern "C" fn on_the_host() -> i32 {
                let _ = MAIN;
                $crate::guest::refuse_to_run()
            }

            // This linker script makes the next function `main` if the test harness supplies none.
            #[cfg(all(not(panic = "abort"), test))]
            #[link(name = "quod-test.ld", modifiers = "+verbatim")]
            unsafe extern "C" {}

            #[cfg(all(not(panic = "abort"), test))]
            #[unsafe(no_mangle)]
            extern "C" fn quod_main_without_harness() -> i32 {
                let _ = MAIN;
                $crate::guest::warn_of_no_harness()
            }
        };
    };
}

/// What an appliance does when it is run on the host. Returns its exit status.
#[cfg(not(panic = "abort"))]
pub fn refuse_to_run() -> i32 {
    std::eprintln!("This is a Xen guest: build it with `quod build`, run it with `quod run`.");
    1
}

/// What `cargo test` does with a crate that is always `#![no_main]`. Returns its exit status,
/// which is 0 because the package's other tests must still be able to pass.
#[cfg(not(panic = "abort"))]
pub fn warn_of_no_harness() -> i32 {
    std::eprintln!(
        "warning: no test in this crate can run, because it is #![no_main]; \
         write #![cfg_attr(not(test), no_main)] instead"
    );
    0
}

/// Brings up the kernel and runs `main`.
///
/// # Safety
/// This must be the first Rust code to run in the guest, with the boot code's arguments.
pub unsafe fn start(image: &Image, start_info: u64, entry_tsc: u64, main: Main) -> ! {
    backtrace::init(image);
    cpu::init(exceptions::install);
    or_refuse(domain::join());
    clock::start(entry_tsc);

    // SAFETY: the caller's promise.
    let info = unsafe { take_memory(image, start_info) };

    let command_line = or_refuse(CommandLine::parse(info.command_line()));
    let options = or_refuse(AllOptions::parse(command_line.options()));
    console::start_logging(options.public.log);
    if !memory::has_nx() {
        log::warn!("this CPU has no NX, so data cannot be made non-executable");
    }
    log::debug!("{} KiB of memory are free", memory::usage().free >> 10);

    let runtime = Runtime::new(|| Instant::from_nanos(clock::now()));
    let mut idle = Idle::new(options.public.poll);
    let (arguments, module) = (command_line.commands(), info.module());
    or_refuse(supervisor::start(
        &runtime, options, arguments, module, main,
    ));
    loop {
        idle.pause(&runtime, runtime.turn_unarmed());
    }
}

/// Reads the start info, and starts the allocator on the RAM that it leaves free.
///
/// # Safety
/// As for [`start`], and this must be called once.
unsafe fn take_memory(image: &Image, start_info: u64) -> StartInfo<'static> {
    const MAP_SIZE: usize = MAX_MAP_ENTRIES as usize * E820_ENTRY_SIZE;
    static mut XENS_MAP: [u8; MAP_SIZE] = [0; _];
    // SAFETY: this runs once, so nothing else refers to the static.
    let buffer = unsafe { slice::from_raw_parts_mut((&raw mut XENS_MAP).cast(), MAP_SIZE) };
    let info = or_refuse(StartInfo::parse_or_ask(
        start_info,
        // SAFETY: nothing is allocated until `memory::init`, which spares what `info` keeps.
        |at| unsafe { memory::physical(at) },
        || hypercall::memory_map(buffer).unwrap_or_default(),
    ));
    // SAFETY: the caller's promise, and the allocator gets nothing above the limit.
    or_refuse(unsafe { memory::init(image, &info, balloon::fit_to_reservation(image, &info)) });
    info
}

fn or_refuse<T>(result: Result<T, impl core::fmt::Display>) -> T {
    result.unwrap_or_else(|error| fatal::refuse(&error))
}
