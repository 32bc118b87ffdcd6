//! Checks the kernel's own protections, for the guest tests. Each word after `--` is a step, and
//! most of them are meant to crash the guest.

#![no_std]
#![no_main]

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;
use core::arch::x86_64::__cpuid;
use core::arch::{asm, naked_asm};
use core::hint::black_box;
use core::ptr;
use core::time::Duration;

use quod::block::ByteOffset;
use quod::io::{Read, Write};
use quod::{Access, println};
use x86_64::PhysAddr;
use x86_64::registers::control::Cr3;
use x86_64::structures::paging::{PageTable, PageTableFlags as Flags};

quod::entry!(main);

async fn main(system: quod::System) -> quod::Result {
    for step in system.arguments().unwrap_or_default().split_whitespace() {
        match step {
            "audit" => {
                let (executable, both) = audit(Cr3::read().0.start_address(), 4);
                println!("executable-pages: {executable}\nwritable-executable-pages: {both}");
            }
            "wall-clock" => println!("seconds-since-1970: {}", system.wall_clock().as_secs()),
            "fill-memory" => fill_memory(),
            "exhaust-memory" => loop {
                black_box(Box::leak(Box::new([1u8; 1000])));
            },
            "mark-disk" => {
                let device = system.storage().open_device("xvda", Access::Write).await?;
                device.disk().write_at(ByteOffset(0), b"mark").await?;
            }
            "upcall-before-halt" => {
                // The upcall that ends this sleep stays pending.
                system.runtime().sleep(Duration::from_millis(100)).await;
                // `cpuid` causes a VM exit, after which Xen delivers the upcall as soon as
                // interrupts are enabled.
                black_box(__cpuid(0));
                halt_late();
                println!("survived the upcall");
            }
            "echo-3-mib" => {
                let (mut stream, mut piece) = (system.stream("echo").await?, vec![0; 3 << 10]);
                for _ in 0..1 << 10 {
                    stream.read_exact(&mut piece).await?;
                    stream.write_all(&piece).await?;
                }
                stream.close().await?;
            }
            "linger" => core::future::pending().await,
            "panic" => panic!("on request"),
            "overflow-stack" => println!("{}", recurse(0)),
            "write-code" => write(recurse as *const () as usize),
            "write-null" => write(0),
            "run-heap" => {
                let ret = Box::new(0xc3u8);
                // SAFETY: the call faults, and if it did not, it would return at once.
                unsafe { asm!("call {}", in(reg) &raw const *ret) };
            }
            // SAFETY: the instruction faults.
            "invalid-opcode" => unsafe { asm!("ud2") },
            _ => return Err(alloc::format!("unknown step {step}").into()),
        }
    }
    Ok(())
}

/// Counts the executable pages under a page table, and those of them that are writable too.
fn audit(table: PhysAddr, level: u8) -> (usize, usize) {
    // SAFETY: memory is mapped one to one, and nothing changes the tables meanwhile.
    let table: &PageTable = unsafe { &*ptr::with_exposed_provenance(table.as_u64() as usize) };
    let executable = |flags: Flags| flags & (Flags::PRESENT | Flags::NO_EXECUTE) == Flags::PRESENT;
    (table.iter().filter(|entry| executable(entry.flags())))
        .map(|entry| {
            if level == 1 || entry.flags().contains(Flags::HUGE_PAGE) {
                (1, usize::from(entry.flags().contains(Flags::WRITABLE)))
            } else {
                audit(entry.addr(), level - 1)
            }
        })
        .fold((0, 0), |sum, count| (sum.0 + count.0, sum.1 + count.1))
}

/// Takes all the memory there is in large blocks, and checks that no two are the same memory.
fn fill_memory() {
    const BLOCK: usize = 1 << 20;
    let mut blocks: Vec<Vec<usize>> = Vec::with_capacity(8192);
    while blocks.len() < blocks.capacity() {
        let mut block = Vec::new();
        if block.try_reserve_exact(BLOCK / size_of::<usize>()).is_err() {
            break;
        }
        block.push(blocks.len());
        blocks.push(block);
    }
    assert!(
        black_box(&blocks)
            .iter()
            .enumerate()
            .all(|(index, block)| block[0] == index)
    );
    let high = blocks
        .iter()
        .filter(|block| block.as_ptr().addr() >= 4 << 30)
        .count();
    println!("mib-filled: {}\nmib-above-4-gib: {high}", blocks.len());
}

/// A copy of the kernel's `halt`, with two `nop`s so that an upcall can arrive before the `hlt`.
/// The upcall must return straight to our caller: if it came back here, with interrupts disabled,
/// Xen would power the guest off.
#[unsafe(naked)]
extern "C" fn halt_late() {
    naked_asm!("mov rax, rsp", "sti", "nop", "nop", "hlt", "ud2")
}

fn recurse(depth: usize) -> usize {
    let frame = black_box([depth; 64]);
    if black_box(true) {
        recurse(depth + 1) + black_box(frame)[1]
    } else {
        0
    }
}

fn write(address: usize) {
    // SAFETY: the write faults.
    unsafe { asm!("mov byte ptr [{}], 0", in(reg) address) };
}
