//! What the loader tells a PVH guest: its command line, its boot module and its memory map.

use core::ops::Range;
use core::{iter, str};

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, KnownLayout};

use crate::layout::PAGE_SIZE;

#[cfg(test)]
mod tests;

const MAGIC: u32 = 0x336e_c578;
const RAM: u32 = 1;
const MAX_COMMAND_LINE: u64 = 64 << 10;
/// The most entries that a memory map may have.
pub const MAX_MAP_ENTRIES: u32 = 128;
/// Bytes in an entry of the map that `XENMEM_memory_map` gives.
pub const E820_ENTRY_SIZE: usize = 20;
/// Bytes in an entry of the start info's own map.
const TABLE_ENTRY_SIZE: usize = 24;
/// One-to-one mapping reaches no further than the lower half of the address space.
const ADDRESS_LIMIT: u64 = 1 << 47;

/// `struct hvm_start_info`.
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    magic: U32,
    version: U32,
    flags: U32,
    nr_modules: U32,
    modlist_paddr: U64,
    cmdline_paddr: U64,
    rsdp_paddr: U64,
    memmap_paddr: U64,
    memmap_entries: U32,
    reserved: U32,
}

/// `struct hvm_modlist_entry`.
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Module {
    paddr: U64,
    size: U64,
    cmdline_paddr: U64,
    reserved: U64,
}

/// An E820 entry, which is also the front of `struct hvm_memmap_table_entry`.
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct MapEntry {
    addr: U64,
    size: U64,
    r#type: U32,
}

const _: () = assert!(size_of::<Header>() == 56);
const _: () = assert!(size_of::<Module>() == 32);
const _: () = assert!(size_of::<MapEntry>() == E820_ENTRY_SIZE);

/// Why the start info cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The named part lies outside memory.
    #[error("the loader's {0} lies outside memory")]
    Unreadable(&'static str),
    /// The magic number is wrong.
    #[error("the start info has the magic number {0:#x}; boot this kernel as a PVH guest")]
    NotPvh(u32),
    /// The start info has no memory map, and none was to be had in its place.
    #[error("neither the loader nor Xen gave a memory map")]
    NoMemoryMap,
    /// The memory map has this many entries, which is too many.
    #[error("the memory map has {0} entries, and the limit is {MAX_MAP_ENTRIES}")]
    LongMemoryMap(u32),
    /// The command line does not end within the limit.
    #[error("the command line is longer than {MAX_COMMAND_LINE} bytes")]
    LongCommandLine,
    /// The command line is not text.
    #[error("the command line is not UTF-8")]
    CommandLineEncoding,
}

/// The start info, checked.
#[derive(Debug)]
pub struct StartInfo<'a> {
    command_line: &'a str,
    module: Option<&'a [u8]>,
    map: &'a [u8],
    map_entry_size: usize,
    /// Where the map, the command line and the module lie.
    borrowed: [Range<u64>; 3],
}

impl<'a> StartInfo<'a> {
    /// Parses the start info at `address`. `memory` gives the bytes in a range of physical
    /// addresses, or `None` if there are none.
    pub fn parse(
        address: u64,
        memory: impl Fn(Range<u64>) -> Option<&'a [u8]>,
    ) -> Result<Self, Error> {
        Self::parse_or_ask(address, memory, || &[])
    }

    /// Like [`parse`](Self::parse), but calls `ask_for_map` if the start info has no memory map,
    /// as on XCP-ng and XenServer. That gives entries of [`E820_ENTRY_SIZE`], in memory that
    /// belongs to the kernel.
    pub fn parse_or_ask(
        address: u64,
        memory: impl Fn(Range<u64>) -> Option<&'a [u8]>,
        ask_for_map: impl FnOnce() -> &'a [u8],
    ) -> Result<Self, Error> {
        let read = |what, start: u64, len: u64| {
            let range = start.checked_add(len).map(|end| start..end);
            let found = range.and_then(|range| Some((memory(range.clone())?, range)));
            found.ok_or(Error::Unreadable(what))
        };

        let (header, _) = read("start info", address, size_of::<Header>() as u64)?;
        let header = Header::ref_from_bytes(header).map_err(|_| Error::Unreadable("start info"))?;
        if header.magic != MAGIC {
            return Err(Error::NotPvh(header.magic.get()));
        }

        // Version 0 ends before the map's fields.
        let (map_entry_size, (map, map_at)) =
            match (header.version.get(), header.memmap_entries.get()) {
                (0, _) | (_, 0) => (E820_ENTRY_SIZE, (ask_for_map(), 0..0)),
                (_, entries @ ..=MAX_MAP_ENTRIES) => {
                    let len = u64::from(entries) * TABLE_ENTRY_SIZE as u64;
                    (
                        TABLE_ENTRY_SIZE,
                        read("memory map", header.memmap_paddr.get(), len)?,
                    )
                }
                (_, entries) => return Err(Error::LongMemoryMap(entries)),
            };
        if map.is_empty() {
            return Err(Error::NoMemoryMap);
        }

        let (text, text_at) = match header.cmdline_paddr.get() {
            0 => (&[][..], 0..0),
            start => {
                let mut len = 0;
                while read("command line", start.saturating_add(len), 1)?.0 != [0] {
                    len += 1;
                    if len > MAX_COMMAND_LINE {
                        return Err(Error::LongCommandLine);
                    }
                }
                read("command line", start, len)?
            }
        };

        let module_at = |index: u64| {
            let len = size_of::<Module>() as u64;
            let at = header.modlist_paddr.get().saturating_add(index * len);
            let entry = Module::ref_from_bytes(read("module list", at, len)?.0);
            let entry = entry.map_err(|_| Error::Unreadable("module list"))?;
            read("boot module", entry.paddr.get(), entry.size.get())
        };
        let mut found = (header.nr_modules > 0).then(|| module_at(0)).transpose()?;
        if header.nr_modules > 1 && found.as_ref().is_some_and(|(first, _)| is_elf(first)) {
            found = Some(module_at(1)?);
        }
        let (module, module_at) = found.unzip();

        Ok(Self {
            command_line: str::from_utf8(text).map_err(|_| Error::CommandLineEncoding)?,
            module,
            map,
            map_entry_size,
            borrowed: [map_at, text_at, module_at.unwrap_or_default()],
        })
    }

    /// The kernel's command line.
    pub fn command_line(&self) -> &'a str {
        self.command_line
    }

    /// The boot module, which `ramdisk=` names in an xl configuration. Of several it is the first,
    /// unless that is an ELF file: XCP-ng's boot loader puts the kernel itself before the ramdisk.
    pub fn module(&self) -> Option<&'a [u8]> {
        self.module
    }

    /// The whole pages of RAM that hold neither `kernel` nor anything that `self` borrows, as
    /// ascending, disjoint ranges. Page 0 is left out, since its address is the null pointer.
    pub fn free_memory(&self, kernel: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut from = PAGE_SIZE;
        iter::from_fn(move || {
            loop {
                let ram = (self.regions(true).map(pages_within))
                    .map(|ram| ram.start.max(from)..ram.end)
                    .filter(|ram| !ram.is_empty())
                    .min_by_key(|ram| ram.start)?;
                let obstacle = (self.regions(false))
                    .chain(self.borrowed.iter().chain([&kernel]).cloned())
                    .filter(|taken| !taken.is_empty())
                    .map(pages_around)
                    .filter(|taken| taken.start < ram.end && ram.start < taken.end)
                    .min_by_key(|taken| taken.start)
                    .unwrap_or(ram.end..ram.end);
                from = obstacle.end;
                if ram.start < obstacle.start {
                    return Some(ram.start..obstacle.start);
                }
            }
        })
    }

    /// The map's regions that are RAM, or those that are not. They may overlap, in any order.
    fn regions(&self, ram: bool) -> impl Iterator<Item = Range<u64>> {
        (self.map.chunks_exact(self.map_entry_size))
            .filter_map(|entry| Some(MapEntry::ref_from_prefix(entry).ok()?.0))
            .filter(move |entry| (entry.r#type == RAM) == ram)
            .map(|entry| entry.addr.get()..entry.addr.get().saturating_add(entry.size.get()))
    }
}

/// Whether a boot module is an ELF file, and so a kernel and no script.
pub fn is_elf(module: &[u8]) -> bool {
    module.starts_with(b"\x7fELF")
}

fn round_down(address: u64) -> u64 {
    address.min(ADDRESS_LIMIT) & !(PAGE_SIZE - 1)
}

fn round_up(address: u64) -> u64 {
    address.min(ADDRESS_LIMIT).next_multiple_of(PAGE_SIZE)
}

fn pages_within(range: Range<u64>) -> Range<u64> {
    round_up(range.start)..round_down(range.end)
}

fn pages_around(range: Range<u64>) -> Range<u64> {
    round_down(range.start)..round_up(range.end)
}
