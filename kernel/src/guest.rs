//! From the boot code to an appliance's `main`. This module is public only for the macros' sake.

use alloc::boxed::Box;

pub use quod_boot::Image;
use quod_boot::StartInfo;
use quod_runtime::{Instant, Runtime};

use crate::cmdline::CommandLine;
pub use crate::console::print;
pub use crate::fatal::panic;
use crate::idle::Idle;
pub use crate::memory::Allocator;
use crate::options::Options;
pub use crate::system::Main;
use crate::xen::clock;
use crate::{System, console, cpu, domain, exceptions, fatal, memory};

/// Makes a `#![no_std]`, `#![no_main]` crate into a kernel that runs the given
/// `async fn(System) -> Result`, and declares `extern crate alloc` for it.
///
/// `quod build` makes the kernel. Any other build, such as that of `cargo check` or `cargo test`,
/// makes a program for the host that only says so.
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

            #[cfg(not(panic = "abort"))]
            #[unsafe(export_name = "main")]
            extern "C" fn on_the_host() -> i32 {
                extern crate std;
                let _ = MAIN;
                std::eprintln!(
                    "This is a Xen guest: build it with `quod build`, run it with `quod run`."
                );
                i32::from(!cfg!(test))
            }
        };
    };
}

/// Brings up the kernel and runs `main`.
///
/// # Safety
/// This must be the first Rust code to run in the guest, with the boot code's arguments.
pub unsafe fn start(image: &Image, start_info: u64, entry_tsc: u64, main: Main) -> ! {
    cpu::init(exceptions::install);
    or_refuse(domain::join());
    clock::start(entry_tsc);

    // SAFETY: nothing is allocated until `memory::init`, which spares what `info` keeps.
    let info = or_refuse(StartInfo::parse(start_info, |at| unsafe {
        memory::physical(at)
    }));
    // SAFETY: the caller's promise.
    or_refuse(unsafe { memory::init(image, &info) });

    let command_line = or_refuse(CommandLine::parse(info.command_line()));
    let options = or_refuse(Options::parse(command_line.options()));
    console::start_logging(options.log);
    log::debug!("{} KiB of memory are free", memory::usage().free >> 10);

    let runtime = Runtime::new(|| Instant::from_nanos(clock::now()));
    let mut idle = Idle::new(options.poll);
    let system = or_refuse(System::new(
        &runtime,
        options,
        command_line.commands(),
        info.module(),
    ));
    runtime.spawn_boxed(Box::pin(system.supervise(main)));
    loop {
        idle.pause(runtime.turn());
    }
}

fn or_refuse<T>(result: Result<T, impl core::fmt::Display>) -> T {
    result.unwrap_or_else(|error| fatal::refuse(&error))
}
