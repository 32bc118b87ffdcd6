//! The start info that the loader hands the kernel.

use std::ops::Range;

use quod_boot::{PAGE_SIZE, StartInfo};

use crate::Target;

pub const START_INFO: Target = Target {
    name: "start-info",
    run: start_info,
    seeds: start_info_seeds,
};

/// The input is physical memory, with the start info at its beginning.
fn start_info(memory: &[u8]) {
    const KERNEL: Range<u64> = 0x10_0000..0x18_0000;
    let read = |range: Range<u64>| memory.get(range.start as usize..range.end as usize);
    let Ok(info) = StartInfo::parse(0, read) else {
        return;
    };
    let mut floor = PAGE_SIZE;
    for free in info.free_memory(KERNEL) {
        assert!(
            floor <= free.start && free.start < free.end,
            "{free:x?} is out of order"
        );
        assert!((free.start | free.end).is_multiple_of(PAGE_SIZE));
        assert!(
            free.end <= KERNEL.start || KERNEL.end <= free.start,
            "{free:x?} holds the kernel"
        );
        floor = free.end;
    }
}

fn start_info_seeds() -> Vec<Vec<u8>> {
    let header = [1 << 32 | 0x336e_c578, 1 << 32, 56, 160, 0, 88, 3];
    let module = [168, 8, 0, 0];
    let map = [0, 64 << 20, 1, 0xa_0000, 0x6_0000, 2, 4 << 30, 1 << 30, 1];
    let words: Vec<u64> = [&header[..], &module, &map].concat();
    let bytes = words.iter().flat_map(|word| word.to_le_bytes());
    vec![bytes.chain(*b"-- help\0echo hi\n").collect()]
}
