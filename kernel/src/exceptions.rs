//! Processor exceptions. Each one is a bug: it is explained on the console and ends the guest.

use core::arch::naked_asm;
use core::fmt;

use quod_boot::PAGE_SIZE;
use x86_64::registers::control::Cr2;
use x86_64::structures::idt::{
    ExceptionVector, InterruptDescriptorTable, InterruptStackFrameValue, PageFaultErrorCode,
};

use crate::backtrace::Backtrace;
use crate::cpu::set_handler;
use crate::fatal;

/// What a stub and the processor leave on the handler stack.
#[repr(C)]
struct Fault {
    vector: u64,
    code: u64,
    frame: InterruptStackFrameValue,
}

/// Defines `install` and `name` from one list. The last column is the stub's first instruction,
/// which makes up an error code where the processor pushes none.
macro_rules! exceptions {
    ($($entry:ident, $vector:ident, $name:literal, $code:literal;)*) => {
        pub fn install(idt: &mut InterruptDescriptorTable) {
            $({
                #[unsafe(naked)]
                unsafe extern "C" fn stub() {
                    naked_asm!(
                        $code,
                        "push {vector}",
                        "mov rdi, rsp",
                        "mov rsi, rbp",
                        "and rsp, -16",
                        "cld",
                        "call {report}",
                        vector = const ExceptionVector::$vector as u8,
                        report = sym report,
                    )
                }
                set_handler(&mut idt.$entry, stub);
            })*
        }

        fn name(vector: u64) -> &'static str {
            $(if vector == ExceptionVector::$vector as u64 {
                return $name;
            })*
            "exception"
        }
    };
}

exceptions! {
    divide_error, Division, "division error", "push 0";
    debug, Debug, "debug trap", "push 0";
    non_maskable_interrupt, NonMaskableInterrupt, "non-maskable interrupt", "push 0";
    breakpoint, Breakpoint, "breakpoint", "push 0";
    invalid_opcode, InvalidOpcode, "invalid opcode", "push 0";
    device_not_available, DeviceNotAvailable, "floating-point unit not available", "push 0";
    double_fault, Double, "double fault", "";
    invalid_tss, InvalidTss, "invalid task state segment", "";
    segment_not_present, SegmentNotPresent, "segment or interrupt gate not present", "";
    stack_segment_fault, Stack, "stack segment fault", "";
    general_protection_fault, GeneralProtection, "general protection fault", "";
    page_fault, Page, "page fault", "";
    x87_floating_point, X87FloatingPoint, "x87 floating-point error", "push 0";
    alignment_check, AlignmentCheck, "alignment check", "";
    machine_check, MachineCheck, "machine check", "push 0";
    simd_floating_point, SimdFloatingPoint, "SIMD floating-point error", "push 0";
}

extern "C" fn report(fault: &Fault, frame_pointer: u64) -> ! {
    let (name, code) = (name(fault.vector), fault.code);
    let at = fault.frame.instruction_pointer.as_u64();
    let stack = fault.frame.stack_pointer.as_u64();
    let crash = |cause: fmt::Arguments| -> ! {
        fatal::crash_at(cause, &Backtrace::of_fault(at, stack, frame_pointer))
    };
    if fault.vector != ExceptionVector::Page as u64 {
        crash(format_args!(
            "{name} at {at:#x} (error code {code:#x}, stack {stack:#x})"
        ));
    }

    let address = Cr2::read_raw();
    let code = PageFaultErrorCode::from_bits_truncate(code);
    let mapped = code.contains(PageFaultErrorCode::PROTECTION_VIOLATION);
    let written = code.contains(PageFaultErrorCode::CAUSED_BY_WRITE);
    let cause = if code.contains(PageFaultErrorCode::INSTRUCTION_FETCH) {
        "jump to non-executable address"
    } else if !mapped && address.abs_diff(stack) <= PAGE_SIZE {
        "stack overflow into the guard page at"
    } else if mapped && written {
        "write to read-only address"
    } else if written {
        "write to unmapped address"
    } else {
        "read of unmapped address"
    };
    crash(format_args!(
        "{name} at {at:#x}: {cause} {address:#x} (stack {stack:#x})"
    ))
}
