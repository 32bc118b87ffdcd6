//! The console: Xen's paravirtual one, or a serial port where there is none.

mod ring;
mod uart;

use core::fmt::{self, Write};
#[cfg(feature = "shell")]
use core::task::{Context, Poll};

use spin::Mutex;

use self::ring::Ring;
use crate::xen;

/// The paravirtual console's ring, or `None` if the serial port is used instead.
static RING: Mutex<Option<Ring>> = Mutex::new(None);

/// Prints to the console.
#[cfg(any(panic = "abort", doc))]
#[macro_export]
macro_rules! print {
    ($($argument:tt)*) => {
        $crate::guest::print(::core::format_args!($($argument)*))
    };
}

/// Prints a line to the console.
#[cfg(any(panic = "abort", doc))]
#[macro_export]
macro_rules! println {
    () => {
        $crate::print!("\n")
    };
    ($($argument:tt)*) => {
        $crate::print!("{}\n", ::core::format_args!($($argument)*))
    };
}

/// Finds this domain's console.
pub fn connect() {
    *RING.lock() = xen::console_ring()
        .ok()
        .map(|(page, port)| Ring::new(page, port));
}

/// Makes the console usable even if it was in use when a fault struck.
///
/// # Safety
/// The code that was using it must never run again.
pub unsafe fn force_unlock() {
    // SAFETY: the caller's promise.
    unsafe { RING.force_unlock() };
}

/// Queues `bytes`, ending each line as a terminal expects. It blocks while the ring is full.
pub fn write(bytes: &[u8]) {
    #[cfg(not(panic = "abort"))]
    if RING.lock().is_none() {
        // This is a test on the host. Its harness captures only what goes through this macro.
        return std::print!("{}", alloc::string::String::from_utf8_lossy(bytes));
    }
    let mut ring = RING.lock();
    let mut put = |bytes: &[u8]| match ring.as_mut() {
        Some(ring) => ring.write(bytes),
        None => uart::write(bytes),
    };
    for (index, line) in bytes.split(|&byte| byte == b'\n').enumerate() {
        if index > 0 {
            put(b"\r\n");
        }
        put(line);
    }
}

/// What `print!` expands to in a guest.
pub fn print(text: fmt::Arguments) {
    struct Writer;

    impl Write for Writer {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            write(text.as_bytes());
            Ok(())
        }
    }

    // Only the caller's own `Display` can fail, and what it wrote until then has been printed.
    _ = Writer.write_fmt(text);
}

/// Tells the other end about queued output.
pub fn flush() {
    with_ring(Ring::flush);
}

/// [`flush`], unless that was done only a moment ago.
pub fn flush_if_stale() {
    with_ring(Ring::flush_if_stale);
}

/// Waits until the other end has taken all output.
pub fn drain() {
    with_ring(Ring::drain);
}

fn with_ring(action: fn(&mut Ring)) {
    RING.lock().as_mut().map(action);
}

/// Reads what has been typed. `None` means that there is nothing yet and that `cx` will not be
/// woken, because the serial port raises no interrupt: the caller must ask again later.
#[cfg(feature = "shell")]
pub fn poll_read(cx: &mut Context<'_>, into: &mut [u8]) -> Option<Poll<usize>> {
    if cfg!(not(panic = "abort")) {
        // A test on the host has no keyboard.
        return Some(Poll::Ready(0));
    }
    match RING.lock().as_mut() {
        Some(ring) => Some(ring.poll_read(cx, into)),
        None => Some(uart::read(into))
            .filter(|&count| count > 0)
            .map(Poll::Ready),
    }
}

/// Sends the `log` macros to the console.
pub fn start_logging(level: log::LevelFilter) {
    struct Logger;

    impl log::Log for Logger {
        fn enabled(&self, metadata: &log::Metadata) -> bool {
            metadata.level() <= log::max_level()
        }

        fn log(&self, record: &log::Record) {
            let micros = xen::clock::now() / 1000;
            let (seconds, micros) = (micros / 1_000_000, micros % 1_000_000);
            let (level, text) = (record.level(), record.args());
            print(format_args!("[{seconds}.{micros:06}] {level} {text}\n"));
        }

        fn flush(&self) {
            flush();
        }
    }

    log::set_logger(&Logger).expect("no application code has run yet");
    log::set_max_level(level);
}
