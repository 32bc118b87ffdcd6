//! Signs of life during long steps.

use std::io::{IsTerminal, Write, stderr};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

/// Runs `work`, showing on standard error what is being done and for how long.
pub fn step<T>(what: &str, work: impl FnOnce() -> T) -> T {
    // A terminal gets one line that counts up; a log gets a new line now and then.
    let (period, start, end) = match stderr().is_terminal() {
        true => (Duration::from_secs(1), "\r\x1b[K", ""),
        false => (Duration::from_secs(20), "", "\n"),
    };
    // Not `eprint!`, which a test harness would capture.
    let show = |text: String| drop(stderr().write_all(text.as_bytes()));
    let began = Instant::now();
    show(format!("{start}{what} ...{end}"));
    let result = thread::scope(|scope| {
        let (_working, done) = mpsc::channel::<()>();
        scope.spawn(move || {
            while done.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                let seconds = began.elapsed().as_secs();
                show(format!("{start}{what} ... {seconds} s{end}"));
            }
        });
        work()
    });
    if end.is_empty() {
        show("\n".to_owned());
    }
    result
}
