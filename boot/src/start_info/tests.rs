use super::*;

const HEADER: usize = 0x1000;
const MAP: usize = 0x1100;
const MODULES: usize = 0x1f00;
const TEXT: usize = 0x2ffe;
const MODULE: usize = 0x6000;

fn put(memory: &mut [u8], at: usize, words: &[u64]) {
    let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    memory[at..at + bytes.len()].copy_from_slice(&bytes);
}

/// Memory as a loader leaves it, with a map of (address, size, type).
fn loaded(map: &[[u64; 3]]) -> Vec<u8> {
    let mut memory = vec![0; 0x20000];
    let [modules, text, table, entries] = [MODULES, TEXT, MAP, map.len()].map(|at| at as u64);
    let header = [
        1 << 32 | u64::from(MAGIC),
        1 << 32,
        modules,
        text,
        0,
        table,
        entries,
    ];
    put(&mut memory, HEADER, &header);
    put(&mut memory, MAP, map.as_flattened());
    put(&mut memory, MODULES, &[MODULE as u64, 4]);
    memory[TEXT..][..5].copy_from_slice(b"-- ls");
    memory[MODULE..][..4].copy_from_slice(b"sync");
    memory
}

fn parse(memory: &[u8]) -> Result<StartInfo<'_>, Error> {
    StartInfo::parse(HEADER as u64, |range| {
        memory.get(range.start as usize..range.end as usize)
    })
}

#[test]
fn finds_the_command_line_and_the_module() {
    let memory = loaded(&[[0, 1 << 20, 1]]);
    let info = parse(&memory).unwrap();
    assert_eq!(info.command_line(), "-- ls");
    assert_eq!(info.module(), Some(&b"sync"[..]));
}

#[test]
fn free_memory_avoids_all_that_is_in_use_whatever_the_order_of_the_map() {
    let memory = loaded(&[
        [1 << 32, 0x2800, 1],
        [0x8_0800, 0x1000, 2],
        [0, 0x20_0000, 1],
        [0x1f_0000, 0x2_0000, 1],
        [u64::MAX - 5, 100, 1],
    ]);
    let info = parse(&memory).unwrap();
    let free: Vec<_> = info.free_memory(0x10_0000..0x18_0000).collect();
    let expected = [
        0x4000..0x6000,
        0x7000..0x8_0000,
        0x8_2000..0x10_0000,
        0x18_0000..0x20_0000,
        0x20_0000..0x21_0000,
        0x1_0000_0000..0x1_0000_2000,
    ];
    assert_eq!(free, expected);
}

#[test]
fn a_start_info_without_a_map_takes_xens_packed_one() {
    let entry = |address: u64, size: u64, kind: u32| {
        [
            &address.to_le_bytes()[..],
            &size.to_le_bytes(),
            &kind.to_le_bytes(),
        ]
        .concat()
    };
    let packed = [
        entry(0, 0x2_0000, RAM),
        entry(0x1_0000, 1, 3),
        entry(1 << 32, 0x1000, RAM),
    ]
    .concat();
    for (at, value) in [(HEADER + 48, 0), (HEADER, MAGIC.into())] {
        let mut memory = loaded(&[[0, 1 << 20, 1]]);
        put(&mut memory, at, &[value]);
        let read = |range: Range<u64>| memory.get(range.start as usize..range.end as usize);
        let info = StartInfo::parse_or_ask(HEADER as u64, read, || &packed).unwrap();
        let free: Vec<_> = info.free_memory(0..0x8000).collect();
        assert_eq!(
            free,
            [
                0x8000..0x1_0000,
                0x1_1000..0x2_0000,
                1 << 32..(1 << 32) + 0x1000
            ]
        );
    }
}

#[test]
fn a_kernel_that_comes_before_the_ramdisk_is_passed_over() {
    let mut memory = loaded(&[[0, 1 << 20, 1]]);
    put(&mut memory, HEADER + 8, &[2 << 32]);
    put(&mut memory, MODULES + 32, &[0x9000, 2]);
    memory[0x9000..][..2].copy_from_slice(b"ls");
    assert_eq!(parse(&memory).unwrap().module(), Some(&b"sync"[..]));

    memory[MODULE..][..4].copy_from_slice(b"\x7fELF");
    let info = parse(&memory).unwrap();
    assert_eq!(info.module(), Some(&b"ls"[..]));
    assert!(info.free_memory(0..0).all(|free| !free.contains(&0x9000)));
}

#[test]
fn each_fault_has_its_own_error() {
    let cases = [
        (HEADER, 7, Error::NotPvh(7)),
        (HEADER, MAGIC.into(), Error::NoMemoryMap),
        (HEADER + 48, 0, Error::NoMemoryMap),
        (HEADER + 48, 129, Error::LongMemoryMap(129)),
        (HEADER + 40, u64::MAX, Error::Unreadable("memory map")),
        (HEADER + 24, u64::MAX, Error::Unreadable("command line")),
        (HEADER + 16, 1 << 40, Error::Unreadable("module list")),
        (MODULES + 8, u64::MAX, Error::Unreadable("boot module")),
        (TEXT, 0xff, Error::CommandLineEncoding),
    ];
    for (at, value, expected) in cases {
        let mut memory = loaded(&[[0, 1 << 20, 1]]);
        put(&mut memory, at, &[value]);
        assert_eq!(parse(&memory).unwrap_err(), expected);
    }

    let mut memory = loaded(&[[0, 1 << 20, 1]]);
    memory[TEXT..].fill(b'a');
    assert_eq!(parse(&memory).unwrap_err(), Error::LongCommandLine);
}
