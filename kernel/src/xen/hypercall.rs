//! The hypercalls that the kernel makes, each with typed arguments.
//!
//! They are issued directly rather than through a hypercall page, which would have to be
//! executable memory that Xen writes.

use core::arch::asm;
use core::arch::x86_64::__cpuid;
use core::ptr;
use core::sync::atomic::{AtomicU8, Ordering};

use quod_boot::E820_ENTRY_SIZE;
use quod_xen::{DomainId, Errno, Frame, GrantRef, Port, Resumed};
use xen_sys as sys;

use super::abi::{self, DOMID_SELF};
use crate::tally::Tally;

/// The hypercalls made since boot.
pub static CALLS: Tally = Tally::new();

/// Which instruction reaches Xen: none until [`detect`] has found it.
static INSTRUCTION: AtomicU8 = AtomicU8::new(0);
const VMCALL: u8 = 1;
const VMMCALL: u8 = 2;
const ENOSYS: i64 = 38;

/// Why a domain ends.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Shutdown {
    PowerOff = sys::SHUTDOWN_poweroff,
    Reboot = sys::SHUTDOWN_reboot,
    Crash = sys::SHUTDOWN_crash,
}

/// A page of Xen's that a guest can place among its own.
pub enum XenPage {
    SharedInfo,
    GrantTable(usize),
}

/// Looks for Xen, and picks the hypercall instruction of this processor's vendor.
pub fn detect() -> Option<()> {
    let spells = |words: [u32; 3], name: &[u8]| words.map(u32::to_le_bytes).as_flattened() == name;
    // Xen's CPUID leaves start at a higher base when it also emulates another hypervisor.
    (0x4000_0000..0x4001_0000)
        .step_by(0x100)
        .map(__cpuid)
        .find(|leaf| spells([leaf.ebx, leaf.ecx, leaf.edx], b"XenVMMXenVMM"))?;
    let leaf = __cpuid(0);
    let vendor = [leaf.ebx, leaf.edx, leaf.ecx];
    let amd = spells(vendor, b"AuthenticAMD") || spells(vendor, b"HygonGenuine");
    INSTRUCTION.store(if amd { VMMCALL } else { VMCALL }, Ordering::Relaxed);
    Some(())
}

/// # Safety
/// The arguments must be what hypercall `number` expects, and what it does must be sound.
unsafe fn call(number: u32, arguments: [usize; 3]) -> Result<u64, Errno> {
    let mut result = i64::from(number);
    macro_rules! issue {
        ($instruction:literal) => {
            // SAFETY: the caller's promise. Xen may clobber any of the five argument registers.
            unsafe {
                asm!(
                    $instruction,
                    inout("rax") result,
                    inout("rdi") arguments[0] => _,
                    inout("rsi") arguments[1] => _,
                    inout("rdx") arguments[2] => _,
                    out("r10") _,
                    out("r8") _,
                    options(nostack),
                )
            }
        };
    }
    CALLS.add(1);
    match INSTRUCTION.load(Ordering::Relaxed) {
        VMCALL => issue!("vmcall"),
        VMMCALL => issue!("vmmcall"),
        _ => result = -ENOSYS,
    }
    u64::try_from(result).map_err(|_| Errno(result as i32))
}

/// Makes a hypercall of the usual shape: a command, and a structure that Xen reads and may fill.
///
/// # Safety
/// `T` must be the structure that `command` expects, and what the command does must be sound.
unsafe fn operation<T>(number: u32, command: u32, argument: &mut T) -> Result<u64, Errno> {
    // SAFETY: the caller's promise. The 1 is a count, for the calls that take an array.
    unsafe { call(number, [command as usize, address(argument), 1]) }
}

fn address<T>(argument: &mut T) -> usize {
    ptr::from_mut(argument).expose_provenance()
}

fn access_parameter(command: u32, index: u32, value: u64) -> Result<u64, Errno> {
    let mut argument = abi::XenHvmParam {
        domid: DOMID_SELF,
        pad: 0,
        index,
        value,
    };
    // SAFETY: getting and setting take this structure and touch nothing else.
    unsafe { operation(sys::__HYPERVISOR_hvm_op, command, &mut argument) }?;
    Ok(argument.value)
}

/// Reads one of the domain's HVM parameters.
pub fn parameter(index: u32) -> Result<u64, Errno> {
    access_parameter(abi::HVMOP_GET_PARAM, index, 0)
}

/// Sets one of the domain's HVM parameters.
pub fn set_parameter(index: u32, value: u64) -> Result<(), Errno> {
    access_parameter(abi::HVMOP_SET_PARAM, index, value).map(drop)
}

const MEMORY_OP: u32 = sys::__HYPERVISOR_memory_op;

/// Fills the front of `buffer` with the E820 map that the toolstack gave Xen, and returns that
/// part.
pub fn memory_map(buffer: &mut [u8]) -> Result<&[u8], Errno> {
    let room = (buffer.len() / E820_ENTRY_SIZE) as u32;
    let mut argument = abi::XenMemoryMap {
        nr_entries: room,
        buffer: buffer.as_mut_ptr(),
    };
    // SAFETY: the command writes at most that many entries, and their number into the structure.
    unsafe { operation(MEMORY_OP, abi::XENMEM_MEMORY_MAP, &mut argument) }?;
    Ok(&buffer[..argument.nr_entries.min(room) as usize * E820_ENTRY_SIZE])
}

/// How many pages of the host's memory belong to this domain.
pub fn current_reservation() -> Result<u64, Errno> {
    let mut domain = DOMID_SELF;
    // SAFETY: the command only reads a domain id.
    unsafe { operation(MEMORY_OP, abi::XENMEM_CURRENT_RESERVATION, &mut domain) }
}

/// Gives Xen back an extent of 2^`order` frames starting at each of `firsts`, and returns how many
/// extents it took.
///
/// # Safety
/// Nothing may use those frames again.
pub unsafe fn decrease_reservation(firsts: &[u64], order: u32) -> Result<u64, Errno> {
    let mut argument = abi::XenMemoryReservation {
        extent_start: firsts.as_ptr(),
        nr_extents: firsts.len() as u64,
        extent_order: order,
        mem_flags: 0,
        domid: DOMID_SELF,
    };
    // SAFETY: the command only reads the structure and its list, and the caller gives up the
    // frames.
    unsafe { operation(MEMORY_OP, abi::XENMEM_DECREASE_RESERVATION, &mut argument) }
}

/// Puts `page` at `frame`.
///
/// # Safety
/// The RAM at `frame` is lost for good, so nothing else may ever use that frame.
pub unsafe fn place(page: XenPage, frame: Frame) -> Result<(), Errno> {
    let (space, idx) = match page {
        XenPage::SharedInfo => (abi::XENMAPSPACE_SHARED_INFO, 0),
        XenPage::GrantTable(index) => (abi::XENMAPSPACE_GRANT_TABLE, index as u64),
    };
    let (domid, command) = (DOMID_SELF, abi::XENMEM_ADD_TO_PHYSMAP);
    let mut argument = abi::XenAddToPhysmap {
        domid,
        size: 0,
        space,
        idx,
        gpfn: frame.0,
    };
    // SAFETY: the structure is the command's, and the caller gives up the frame.
    unsafe { operation(MEMORY_OP, command, &mut argument) }.map(drop)
}

const GRANT_OP: u32 = sys::__HYPERVISOR_grant_table_op;

/// The most frames that the grant table may have.
pub fn max_grant_frames() -> Result<usize, Errno> {
    let (dom, command) = (DOMID_SELF, abi::GNTTABOP_QUERY_SIZE);
    let mut argument = abi::GnttabQuerySize {
        dom,
        nr_frames: 0,
        max_nr_frames: 0,
        status: 0,
    };
    // SAFETY: the command fills one such structure and does nothing else.
    unsafe { operation(GRANT_OP, command, &mut argument) }?;
    grant_status(argument.status).map(|()| argument.max_nr_frames as usize)
}

/// Maps a page of `owner` at the physical `address`, and returns the handle that unmaps it.
///
/// # Safety
/// Nothing may be at that address: Xen displaces RAM, and crashes the domain over a mapping.
pub unsafe fn map_grant(owner: DomainId, grant: GrantRef, address: u64) -> Result<u32, Errno> {
    let mut argument = abi::GnttabMapGrantRef {
        host_addr: address,
        flags: abi::GNTMAP_HOST_MAP,
        r#ref: grant.0,
        dom: owner.0,
        status: abi::GNTST_GENERAL_ERROR,
        handle: 0,
        dev_bus_addr: 0,
    };
    // SAFETY: the structure is the command's, and the caller gives up the address.
    unsafe { operation(GRANT_OP, abi::GNTTABOP_MAP_GRANT_REF, &mut argument) }?;
    grant_status(argument.status).map(|()| argument.handle)
}

/// Undoes [`map_grant`].
///
/// # Safety
/// Nothing may use the page afterwards.
pub unsafe fn unmap_grant(handle: u32, address: u64) -> Result<(), Errno> {
    let mut argument = abi::GnttabUnmapGrantRef {
        host_addr: address,
        dev_bus_addr: 0,
        handle,
        status: abi::GNTST_GENERAL_ERROR,
    };
    // SAFETY: the structure is the command's, and the caller is done with the page.
    unsafe { operation(GRANT_OP, abi::GNTTABOP_UNMAP_GRANT_REF, &mut argument) }?;
    grant_status(argument.status)
}

/// Performs the grant copies in `copies`, and sets the status of each one that Xen attempts.
///
/// # Safety
/// The frames of this domain that they name must be shared pages, to which no reference exists.
pub unsafe fn copy_grants(copies: &mut [abi::GnttabCopy]) -> Result<(), Errno> {
    let list = copies.as_mut_ptr().expose_provenance();
    // SAFETY: the command takes an array of these and its length, and stays within each page that
    // they name.
    unsafe { call(GRANT_OP, [abi::GNTTABOP_COPY as usize, list, copies.len()]) }.map(drop)
}

fn grant_status(status: i16) -> Result<(), Errno> {
    match status {
        abi::GNTST_OKAY => Ok(()),
        status => Err(Errno(status.into())),
    }
}

const EVENT_OP: u32 = sys::__HYPERVISOR_event_channel_op;

/// Allocates a port that `remote` may bind.
pub fn alloc_unbound(remote: DomainId) -> Result<Port, Errno> {
    let mut argument = sys::evtchn_alloc_unbound {
        dom: DOMID_SELF,
        remote_dom: remote.0,
        port: 0,
    };
    // SAFETY: the command fills this structure and touches no other memory.
    unsafe { operation(EVENT_OP, sys::EVTCHNOP_alloc_unbound, &mut argument) }?;
    Ok(Port(argument.port))
}

/// Allocates a port, and joins it to one that `remote` has allocated for this domain.
pub fn bind_interdomain(remote: DomainId, port: Port) -> Result<Port, Errno> {
    let mut argument = sys::evtchn_bind_interdomain {
        remote_dom: remote.0,
        remote_port: port.0,
        local_port: 0,
    };
    // SAFETY: the command fills this structure and touches no other memory.
    unsafe { operation(EVENT_OP, sys::EVTCHNOP_bind_interdomain, &mut argument) }?;
    Ok(Port(argument.local_port))
}

/// Allocates a port on which the timer of vCPU 0 fires.
pub fn bind_timer() -> Result<Port, Errno> {
    let mut argument = sys::evtchn_bind_virq {
        virq: sys::VIRQ_TIMER,
        vcpu: 0,
        port: 0,
    };
    // SAFETY: the command fills this structure and touches no other memory.
    unsafe { operation(EVENT_OP, sys::EVTCHNOP_bind_virq, &mut argument) }?;
    Ok(Port(argument.port))
}

/// Closes a port.
pub fn close(port: Port) -> Result<(), Errno> {
    let mut argument = sys::evtchn_close { port: port.0 };
    // SAFETY: the command only reads this structure.
    unsafe { operation(EVENT_OP, sys::EVTCHNOP_close, &mut argument) }.map(drop)
}

/// Sends an event to the other end of a port.
pub fn send(port: Port) -> Result<(), Errno> {
    let mut argument = sys::evtchn_send { port: port.0 };
    // SAFETY: the command only reads this structure.
    unsafe { operation(EVENT_OP, sys::EVTCHNOP_send, &mut argument) }.map(drop)
}

/// Has the timer fire once, when Xen's system time reaches `timeout_abs_ns`.
pub fn set_timer(timeout_abs_ns: u64) -> Result<(), Errno> {
    let mut argument = abi::VcpuSetSingleshotTimer {
        timeout_abs_ns,
        flags: 0,
    };
    let arguments = [
        abi::VCPUOP_SET_SINGLESHOT_TIMER as usize,
        0,
        address(&mut argument),
    ];
    // SAFETY: the command takes a vCPU and this structure, which it only reads.
    unsafe { call(sys::__HYPERVISOR_vcpu_op, arguments) }.map(drop)
}

/// The nanoseconds for which this vCPU has been ready to run while its processor ran another.
pub fn stolen_time() -> Result<u64, Errno> {
    let mut argument = abi::VcpuRunstateInfo::default();
    let command = abi::VCPUOP_GET_RUNSTATE_INFO as usize;
    // SAFETY: the command takes a vCPU and fills this structure.
    unsafe {
        call(
            sys::__HYPERVISOR_vcpu_op,
            [command, 0, address(&mut argument)],
        )
    }?;
    Ok(argument.time_runnable)
}

/// Offers the processor to other domains.
pub fn yield_cpu() {
    // SAFETY: the command takes no argument. If it fails, the caller merely spins.
    _ = unsafe {
        call(
            sys::__HYPERVISOR_sched_op,
            [sys::SCHEDOP_yield as usize, 0, 0],
        )
    };
}

/// Has Xen end the domain as crashed after `seconds`, whatever it is doing by then.
pub fn crash_after(seconds: u32) -> Result<(), Errno> {
    let mut code = sys::sched_shutdown {
        reason: sys::SHUTDOWN_crash,
    };
    let mut watchdog = sys::sched_watchdog {
        id: 0,
        timeout: seconds,
    };
    // SAFETY: each command only reads its structure.
    unsafe {
        operation(
            sys::__HYPERVISOR_sched_op,
            sys::SCHEDOP_shutdown_code,
            &mut code,
        )?;
        operation(
            sys::__HYPERVISOR_sched_op,
            sys::SCHEDOP_watchdog,
            &mut watchdog,
        )
        .map(drop)
    }
}

fn request_shutdown(reason: u32) -> Result<u64, Errno> {
    let mut argument = sys::sched_shutdown { reason };
    // SAFETY: the command only reads this structure.
    unsafe {
        operation(
            sys::__HYPERVISOR_sched_op,
            sys::SCHEDOP_shutdown,
            &mut argument,
        )
    }
}

/// Stops until the toolstack lets the guest go on, in this domain or in a new one.
pub fn suspend() -> Resumed {
    match request_shutdown(sys::SHUTDOWN_suspend) {
        Ok(0) => Resumed::NewDomain,
        // QEMU's emulation cannot suspend, and says so with an error.
        Ok(_) | Err(_) => Resumed::Cancelled,
    }
}

/// Ends the domain.
pub fn shut_down(reason: Shutdown) -> ! {
    // This returns only where there is no Xen, or under QEMU until it gets round to stopping.
    _ = request_shutdown(reason as u32);
    loop {
        x86_64::instructions::hlt();
    }
}
