//! Turns Ctrl-C and its like into a byte on a socket, which a `poll` can wait for.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicI32, Ordering};

/// The byte that each signal sends.
pub const SIGNALLED: u8 = b's';

static SOCKET: AtomicI32 = AtomicI32::new(-1);

/// While this lives, a signal to end the process only writes to the socket.
pub struct Signals {
    _socket: UnixStream,
    before: Vec<(libc::c_int, libc::sighandler_t)>,
}

extern "C" fn pass_on(_: libc::c_int) {
    let (socket, byte) = (SOCKET.load(Ordering::Relaxed), [SIGNALLED]);
    let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
    // SAFETY: a signal handler may call `send`, which reads one byte of `byte`. The interrupted
    // code gets its `errno` back.
    unsafe {
        let errno = *libc::__errno_location();
        libc::send(socket, byte.as_ptr().cast(), 1, flags);
        *libc::__errno_location() = errno;
    }
}

fn handle(signal: libc::c_int, handler: libc::sighandler_t) -> libc::sighandler_t {
    // SAFETY: the handler is either `pass_on` or the one that the signal had before.
    unsafe { libc::signal(signal, handler) }
}

impl Signals {
    pub fn send_to(socket: UnixStream) -> Self {
        SOCKET.store(socket.as_raw_fd(), Ordering::Relaxed);
        let take_over = |signal| {
            let before = handle(signal, pass_on as *const () as libc::sighandler_t);
            if signal == libc::SIGHUP && before == libc::SIG_IGN {
                // `nohup` sets SIGHUP to be ignored, and it must stay so.
                handle(signal, before);
            }
            (signal, before)
        };
        Self {
            before: Vec::from([libc::SIGINT, libc::SIGTERM, libc::SIGHUP].map(take_over)),
            _socket: socket,
        }
    }
}

impl Drop for Signals {
    fn drop(&mut self) {
        for &(signal, before) in &self.before {
            handle(signal, before);
        }
    }
}
