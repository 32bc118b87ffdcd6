//! The page tables: one-to-one, in pages of 2 MiB except where permissions differ within one.

use core::ops::Range;
use core::ptr;

use quod_boot::{MAPPED_AT_ENTRY, PAGE_SIZE};
use spin::Once;
use x86_64::instructions::tlb;
use x86_64::registers::control::{Cr3, Efer, EferFlags};
use x86_64::structures::paging::page_table::PageTableEntry;
use x86_64::structures::paging::{PageSize, PageTable, PageTableFlags as Flags, Size2MiB};
use x86_64::{PhysAddr, VirtAddr};

use super::allocator::take_page;

const HUGE: u64 = Size2MiB::SIZE;
/// An entry that leads to a table allows everything, and leaves the decision to the last level.
const TABLE: Flags = Flags::PRESENT.union(Flags::WRITABLE);

/// What a page may be used for. No choice is both writable and executable, given NX.
#[derive(Clone, Copy)]
pub enum Access {
    None,
    Read,
    Write,
    Execute,
}

impl Access {
    fn flags(self) -> Flags {
        match self {
            Self::None => Flags::empty(),
            Self::Read => Flags::PRESENT | no_execute(),
            Self::Write => Flags::PRESENT | Flags::WRITABLE | no_execute(),
            Self::Execute => Flags::PRESENT,
        }
    }
}

/// Whether pages can be made non-executable. The entry point turns that on if the CPU has NX.
pub fn has_nx() -> bool {
    // Reading the register is an exit to Xen.
    static HAS_NX: Once<bool> = Once::new();
    *HAS_NX.call_once(|| Efer::read().contains(EferFlags::NO_EXECUTE_ENABLE))
}

/// Without NX the flag is a reserved bit, and a page that has it faults on any access.
fn no_execute() -> Flags {
    if has_nx() {
        Flags::NO_EXECUTE
    } else {
        Flags::empty()
    }
}

/// Maps the part of some RAM that the entry point did not. Fails if memory for a table runs out.
pub fn map(ram: Range<u64>) -> Option<()> {
    let start = ram.start.max(MAPPED_AT_ENTRY) & !(HUGE - 1);
    for address in (start..ram.end).step_by(HUGE as usize) {
        let flags = Access::Write.flags() | Flags::HUGE_PAGE;
        directory_entry(address)?.set_addr(PhysAddr::new(address), flags);
    }
    Some(())
}

/// Changes the access to whole, mapped pages. Fails if memory for a table runs out.
///
/// # Safety
/// Nothing may go on to use the pages in a way that `access` forbids.
pub unsafe fn protect(pages: Range<u64>, access: Access) -> Option<()> {
    for address in pages.step_by(PAGE_SIZE as usize) {
        let table = descend(directory_entry(address)?)?;
        table[VirtAddr::new(address).p1_index()].set_flags(access.flags());
    }
    tlb::flush_all();
    Some(())
}

/// Makes every writable page of the entry point's mapping non-executable.
pub fn forbid_executing_data() {
    let no_execute = no_execute();
    let forbid = |entry: &mut PageTableEntry| {
        if entry.flags().contains(Flags::WRITABLE) {
            entry.set_flags(entry.flags() | no_execute);
        }
    };
    // Walking down once for each directory, and not for each entry, shortens the boot.
    let directories = table_at(root()[0].addr())
        .iter()
        .take((MAPPED_AT_ENTRY >> 30) as usize);
    for entry in directories.flat_map(|directory| table_at(directory.addr()).iter_mut()) {
        if entry.flags().contains(Flags::HUGE_PAGE) {
            forbid(entry);
        } else {
            table_at(entry.addr()).iter_mut().for_each(forbid);
        }
    }
    tlb::flush_all();
}

/// The entry that covers the 2 MiB around `address`.
fn directory_entry(address: u64) -> Option<&'static mut PageTableEntry> {
    let address = VirtAddr::new(address);
    let level3 = descend(&mut root()[address.p4_index()])?;
    Some(&mut descend(&mut level3[address.p3_index()])?[address.p2_index()])
}

/// The table below an entry. An unused entry gets an empty one, and a huge page is split.
fn descend(entry: &mut PageTableEntry) -> Option<&'static mut PageTable> {
    if entry.is_unused() || entry.flags().contains(Flags::HUGE_PAGE) {
        let address = PhysAddr::new(take_page()?);
        let table = table_at(address);
        table.zero();
        if !entry.is_unused() {
            for (index, page) in (0..).zip(table.iter_mut()) {
                page.set_addr(
                    entry.addr() + index * PAGE_SIZE,
                    entry.flags() - Flags::HUGE_PAGE,
                );
            }
        }
        // The processor may walk the new table from the moment that the entry names it.
        core::sync::atomic::fence(core::sync::atomic::Ordering::Release);
        entry.set_addr(address, TABLE);
    }
    Some(table_at(entry.addr()))
}

fn root() -> &'static mut PageTable {
    table_at(Cr3::read().0.start_address())
}

fn table_at(address: PhysAddr) -> &'static mut PageTable {
    // SAFETY: callers pass the address of a page table, which is mapped and never freed. No
    // reference leaves this module, and no walk holds two to the same table.
    unsafe { &mut *ptr::with_exposed_provenance_mut(address.as_u64() as usize) }
}
