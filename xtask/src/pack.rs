//! Compresses a linked kernel into an ELF that expands itself, so that code can be built for speed
//! and still ship small. `boot/src/unpack.s` is the other half.

use std::mem::offset_of;

use anyhow::{Context, Result, bail, ensure};
use lz4::block::{CompressionMode, compress};
use object::elf::{EM_386, FileHeader64, PF_R, PF_W, PT_LOAD, PT_NOTE, ProgramHeader64};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian as Le, U16, U32, U64, bytes_of, bytes_of_slice};

type Header = FileHeader64<Le>;
type Segment = ProgramHeader64<Le>;

const BEST_LEVEL: i32 = 12;

/// The packed form of the kernel in `linked`. It takes the same memory.
pub fn pack(linked: &[u8]) -> Result<Vec<u8>> {
    let header = Header::parse(linked)?;
    let segments = header.program_headers(Le, linked)?;
    let of_type = |kind| {
        segments
            .iter()
            .filter(move |segment| segment.p_type(Le) == kind)
    };
    let content = |segment: &Segment| {
        segment
            .data(Le, linked)
            .ok()
            .context("the kernel is cut short")
    };
    let note = of_type(PT_NOTE)
        .next()
        .context("the kernel has no Xen note")?;
    let loaded: Vec<_> = of_type(PT_LOAD).collect();
    let [parts @ .., unpacker] = &loaded[..] else {
        bail!("the kernel has nothing to load");
    };
    let (start, end) = (loaded[0].p_paddr(Le), unpacker.p_paddr(Le));

    let mut image = Vec::new();
    for part in parts {
        image.resize((part.p_paddr(Le) - start) as usize, 0);
        image.extend(content(part)?);
    }
    let constants = parts.get(1).context("the kernel has no constants")?;
    make_calls_absolute(&mut image[..(constants.p_paddr(Le) - start) as usize]);
    // The unpacker clears the rest by words.
    image.resize(image.len().next_multiple_of(4), 0);
    let mut packed = compress(
        &image,
        Some(CompressionMode::HIGHCOMPRESSION(BEST_LEVEL)),
        false,
    )?;
    let block_size = packed.len() as u64;
    // Twice what LZ4 needs between the ends of input and output to expand in place.
    let margin = block_size / 128 + 64;
    ensure!(
        start + image.len() as u64 + margin <= end,
        "the kernel's .bss is too small to unpack it"
    );
    let code = content(unpacker)?
        .get(4..)
        .context("the kernel has no unpacker")?;
    packed.extend(u32::try_from(block_size)?.to_le_bytes());
    packed.extend(code);

    let word = |value| U64::new(Le, value);
    let place = |address, size, offset, stored| Segment {
        p_paddr: word(address),
        p_vaddr: word(address),
        p_memsz: word(size),
        p_offset: word(offset),
        p_filesz: word(stored),
        p_align: word(1),
        ..**unpacker
    };
    let note_at = size_of::<(Header, [Segment; 3])>() as u64;
    let (packed_at, packed_size) = (note_at + note.p_filesz(Le), packed.len() as u64);
    let room = Segment {
        p_flags: U32::new(Le, PF_R | PF_W),
        ..place(start, end - block_size - start, packed_at, 0)
    };
    let segments = [
        room,
        place(end - block_size, packed_size, packed_at, packed_size),
        Segment {
            p_offset: word(note_at),
            ..*note
        },
    ];
    let header = Header {
        e_phoff: word(size_of::<Header>() as u64),
        e_phnum: U16::new(Le, segments.len() as u16),
        e_shoff: word(0),
        e_shnum: U16::default(),
        e_shstrndx: U16::default(),
        ..*header
    };
    Ok([
        bytes_of(&header),
        bytes_of_slice(&segments),
        content(note)?,
        &packed,
    ]
    .concat())
}

/// The bytes of code and data in the kernel in `linked`.
pub fn unpacked_size(linked: &[u8]) -> Result<u64> {
    let segments = Header::parse(linked)?.program_headers(Le, linked)?;
    let loaded = segments.iter().filter(|part| part.p_type(Le) == PT_LOAD);
    Ok(loaded.map(|part| part.p_filesz(Le)).sum())
}

/// The same packed kernel, labelled as a program for i386, which its entry code is.
///
/// An HVM guest's kernel is loaded by Xen's QEMU, which is built for i386 and refuses any other.
pub fn as_i386(packed: &[u8]) -> Vec<u8> {
    let mut relabelled = packed.to_vec();
    let machine = EM_386.to_le_bytes();
    relabelled[offset_of!(Header, e_machine)..][..machine.len()].copy_from_slice(&machine);
    relabelled
}

/// Makes all calls to one function the same bytes, which compress better.
fn make_calls_absolute(code: &mut [u8]) {
    const CALL: u8 = 0xe8;
    let mut at = 0;
    while let Some([opcode, operand @ ..]) = code[at..].first_chunk_mut::<5>() {
        if *opcode == CALL {
            *operand = u32::from_le_bytes(*operand)
                .wrapping_add(at as u32)
                .to_le_bytes();
            at += operand.len();
        }
        at += 1;
    }
}
