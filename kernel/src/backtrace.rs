//! The calls that led to a crash, found by following frame pointers.
//!
//! The kernel has no symbols, so it prints addresses, which `quod run` and `quod backtrace` look
//! up. The stack may be damaged: each pointer is checked before it is followed.

use core::arch::asm;
use core::ops::Range;
use core::{fmt, ptr, slice};

use quod_boot::Image;
use spin::Once;

/// Enough for any ordinary chain of calls. A runaway recursion has thousands.
const MAX_FRAMES: usize = 64;

struct Layout {
    code: Range<u64>,
    /// The stack and whatever follows it in the kernel's data, all of which can be read.
    stack: Range<u64>,
}

static LAYOUT: Once<Layout> = Once::new();

/// Notes where the code and the stack are.
pub fn init(image: &Image) {
    LAYOUT.call_once(|| Layout {
        code: image.text(),
        stack: image.stack_guard().end..image.extent().end,
    });
}

/// Prints as one line, with the innermost call first.
pub struct Backtrace {
    /// The instruction and stack pointers of a fault.
    fault: Option<(u64, u64)>,
    frame_pointer: u64,
}

impl Backtrace {
    /// The callers of the function that calls this. It is valid until that function returns.
    #[inline(always)]
    pub fn here() -> Self {
        let frame_pointer;
        // SAFETY: this only reads a register.
        unsafe { asm!("mov {}, rbp", out(reg) frame_pointer, options(nomem, nostack)) };
        Self {
            fault: None,
            frame_pointer,
        }
    }

    /// The instruction that faulted, and its callers, from the registers at the time.
    pub fn of_fault(instruction_pointer: u64, stack_pointer: u64, frame_pointer: u64) -> Self {
        Self {
            fault: Some((instruction_pointer, stack_pointer)),
            frame_pointer,
        }
    }
}

impl fmt::Display for Backtrace {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(layout) = LAYOUT.get() else {
            return Ok(());
        };
        write!(out, "backtrace of kernel {:08x}:", layout.checksum())?;
        if let Some((instruction, stack)) = self.fault {
            write!(out, " {instruction:#x}")?;
            // A call to something that is not code has made no frame, but left its return address.
            if let Some(call) = layout
                .call_at(stack)
                .filter(|_| !layout.code.contains(&instruction))
            {
                write!(out, " {call:#x}")?;
            }
        }
        // A frame starts with its caller's frame pointer, and then the address to return to.
        let mut frame = self.frame_pointer;
        for _ in 0..MAX_FRAMES {
            let Some(call) = layout.call_at(frame.wrapping_add(8)) else {
                return writeln!(out);
            };
            write!(out, " {call:#x}")?;
            frame = layout
                .word(frame)
                .filter(|&outer| outer > frame)
                .unwrap_or(0);
        }
        writeln!(out, " ...")
    }
}

impl Layout {
    fn word(&self, address: u64) -> Option<u64> {
        let is_readable = address.is_multiple_of(8) && self.stack.contains(&address);
        let word = ptr::with_exposed_provenance::<u64>(address as usize);
        // SAFETY: the word is aligned and mapped, and the code that owns it has stopped for good.
        is_readable.then(|| unsafe { word.read_volatile() })
    }

    /// The last byte of the call whose return address is stored at `address`. The return address
    /// itself may already belong to the next line, or to the next function.
    fn call_at(&self, address: u64) -> Option<u64> {
        let call = self.word(address)?.wrapping_sub(1);
        self.code.contains(&call).then_some(call)
    }

    /// Tells this build from others. The tool computes the same sum from the file with the symbols.
    fn checksum(&self) -> u32 {
        let start = ptr::with_exposed_provenance::<u8>(self.code.start as usize);
        // SAFETY: the code is mapped, and nothing writes to it.
        let code =
            unsafe { slice::from_raw_parts(start, (self.code.end - self.code.start) as usize) };
        code.iter().zip(1u32..).fold(0, |sum, (&byte, position)| {
            sum.wrapping_add(position.wrapping_mul(byte.into()))
        })
    }
}
