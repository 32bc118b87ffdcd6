//! Joins a guest's console to our standard input and output.

use std::io::{IsTerminal, Read, Write, stdin, stdout};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::lab::Guest;
use crate::terminal::{ESCAPE, RawTerminal};

/// Shows the guest's output until it stops. If `interactive`, passes our input to it.
pub fn attend(guest: &mut Guest, interactive: bool, limit: Duration) -> Result<()> {
    let _terminal = interactive.then(RawTerminal::enter).flatten();
    let keys = interactive.then(read_keys);
    let (began, on_terminal) = (Instant::now(), stdout().is_terminal());
    let mut shutting_down = false;
    while let Some(mut output) = guest.next_output()? {
        output.retain(|&byte| on_terminal || byte != b'\r');
        // A reader that has had enough, such as `head`, is no reason to lose the guest's work.
        let _ = stdout().write_all(&output).and_then(|()| stdout().flush());
        ensure!(
            began.elapsed() < limit,
            "the guest did not stop in {limit:?} (--timeout gives it longer)"
        );
        for typed in keys.iter().flat_map(Receiver::try_iter) {
            if !typed.contains(&ESCAPE) {
                guest.type_keys(typed);
                continue;
            }
            ensure!(!shutting_down, "abandoned the guest");
            shutting_down = true;
            eprint!("\r\nShutting down. Ctrl-] again abandons the guest and its writes.\r\n");
            if guest.xl("shutdown").is_err() {
                guest.type_keys("\x03poweroff\r");
            }
        }
    }
    Ok(())
}

/// Our input as it comes, and at its end the command to power off.
pub fn read_keys() -> Receiver<Vec<u8>> {
    let (sender, keys) = mpsc::channel();
    thread::spawn(move || {
        let mut buffer = [0; 1024];
        while let Ok(count @ 1..) = stdin().read(&mut buffer) {
            let _ = sender.send(buffer[..count].to_vec());
        }
        let _ = sender.send(b"\rpoweroff\r".to_vec());
    });
    keys
}
