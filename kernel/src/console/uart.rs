//! The PC's first serial port, as the firmware left it, without interrupts.

use x86_64::instructions::port::Port;

const DATA: u16 = 0x3f8;
const LINE_STATUS: u16 = DATA + 5;
const TRANSMITTER_EMPTY: u8 = 1 << 5;
/// How often to ask a transmitter that stays busy before writing anyway.
const ATTEMPTS: u32 = 100_000;

pub fn write(bytes: &[u8]) {
    for &byte in bytes {
        (0..ATTEMPTS).find(|_| input(LINE_STATUS) & TRANSMITTER_EMPTY != 0);
        // SAFETY: a serial port touches no memory.
        unsafe { Port::new(DATA).write(byte) };
    }
}

/// Takes the bytes that have arrived, and returns their number.
#[cfg(feature = "shell")]
pub fn read(into: &mut [u8]) -> usize {
    const DATA_READY: u8 = 1;
    const NO_SUCH_PORT: u8 = 0xff;
    let ready = |status| status != NO_SUCH_PORT && status & DATA_READY != 0;
    let mut count = 0;
    while count < into.len() && ready(input(LINE_STATUS)) {
        into[count] = input(DATA);
        count += 1;
    }
    count
}

fn input(port: u16) -> u8 {
    // SAFETY: a serial port touches no memory.
    unsafe { Port::new(port).read() }
}
