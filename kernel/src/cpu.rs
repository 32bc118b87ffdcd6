//! The processor: its descriptor tables, its cycle counter, and halting.
//!
//! Interrupts are enabled only inside [`halt`], so no code in the kernel is ever interrupted.

use core::arch::naked_asm;

use spin::Once;
use x86_64::VirtAddr;
use x86_64::instructions::port::PortWriteOnly;
use x86_64::instructions::segmentation::{CS, Segment};
use x86_64::instructions::tables;
use x86_64::registers::rflags::RFlags;
use x86_64::structures::gdt::{Descriptor, GlobalDescriptorTable};
use x86_64::structures::idt::{Entry, InterruptDescriptorTable};
use x86_64::structures::tss::TaskStateSegment;

/// The vector on which Xen announces events.
pub const UPCALL_VECTOR: u8 = 0xf3;

/// The interrupt mask registers of the PC's two legacy interrupt controllers.
const PIC_MASKS: [u16; 2] = [0x21, 0xa1];

/// Every handler runs on this stack, so that an overflow of another one can still be reported, and
/// so that no frame lands in the red zone that the precompiled `core` uses.
static mut HANDLER_STACK: [u128; 1024] = [0; 1024];

static TSS: Once<TaskStateSegment> = Once::new();
static GDT: Once<GlobalDescriptorTable> = Once::new();
static IDT: Once<InterruptDescriptorTable> = Once::new();

/// Loads the descriptor tables and masks every interrupt but Xen's upcall. `add_exceptions` fills in
/// the handlers of the processor's exceptions.
pub fn init(add_exceptions: fn(&mut InterruptDescriptorTable)) {
    let tss = TSS.call_once(|| {
        let mut tss = TaskStateSegment::new();
        let top = (&raw const HANDLER_STACK).wrapping_add(1);
        tss.interrupt_stack_table[0] = VirtAddr::from_ptr(top);
        tss
    });
    let mut gdt = GlobalDescriptorTable::new();
    let code = gdt.append(Descriptor::kernel_code_segment());
    let task = gdt.append(Descriptor::tss_segment(tss));
    GDT.call_once(|| gdt).load();
    // SAFETY: both selectors come from the table just loaded.
    unsafe {
        CS::set_reg(code);
        tables::load_tss(task);
    }

    let idt = IDT.call_once(|| {
        let mut idt = InterruptDescriptorTable::new();
        add_exceptions(&mut idt);
        set_handler(&mut idt[UPCALL_VECTOR], upcall);
        idt
    });
    idt.load();

    // Xen gives a PVH guest no such controllers, but QEMU's BIOS leaves its timer ticking.
    for port in PIC_MASKS {
        // SAFETY: masking interrupts affects no memory.
        unsafe { PortWriteOnly::<u8>::new(port).write(0xff) };
    }
}

/// Halts until Xen has an upcall to deliver, which may be at once.
///
/// `sti` is meant to hold interrupts off for one more instruction, but QEMU 7.2 can forget that
/// over an exit to Xen. So [`upcall`] must cope with coming before the `hlt`.
#[unsafe(naked)]
pub extern "C" fn halt() {
    // The stack pointer is saved for `upcall`, which returns to our caller itself. The `faults`
    // example tests that with a copy of this code.
    naked_asm!("mov rax, rsp", "sti", "hlt", "cli", "ret")
}

/// The processor's cycle counter.
pub fn cycles() -> u64 {
    // SAFETY: every x86-64 processor has the instruction, and the fence only orders it.
    unsafe {
        core::arch::x86_64::_mm_lfence();
        core::arch::x86_64::_rdtsc()
    }
}

/// Ends a halt and does nothing else. It leaves interrupts disabled, so the upcall can stay
/// pending: Xen then sees no reason to disturb a running guest about further events.
///
/// It returns straight to the caller of [`halt`], since the `hlt` may be still to come, and Xen
/// powers off a guest that halts with interrupts disabled.
///
/// QEMU's emulation of AMD-V now and then delivers it a second time, at any later instruction and
/// with interrupts disabled. The stub then resumes what was interrupted, unless that is the stub
/// itself: the first frame is overwritten by then, but it always came from [`halt`].
#[unsafe(naked)]
unsafe extern "C" fn upcall() {
    // The frame has the interrupted code's flags at 16, and its stack pointer at 24.
    naked_asm!(
        "test qword ptr [rsp + 16], {}",
        "jnz 2f",
        "cmp [rsp + 24], rsp",
        "je 2f",
        "iretq",
        "2:",
        "mov rsp, rax",
        "ret",
        const RFlags::INTERRUPT_FLAG.bits(),
    )
}

/// Has `stub` handle an interrupt or exception, on the handlers' own stack.
pub fn set_handler<F>(entry: &mut Entry<F>, stub: unsafe extern "C" fn()) {
    // SAFETY: the stubs are written as interrupt handlers. They can share one stack because no
    // exception returns, and the upcall cannot fault and copes with its own nesting.
    unsafe {
        let address = VirtAddr::from_ptr(stub as *const ());
        entry.set_handler_addr(address).set_stack_index(0);
    }
}
