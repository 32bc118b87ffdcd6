//! What a request costs.

use quod_block::{Buffer, Completion, Request, Sector};
use quod_tests::Heap;

use crate::rig::Rig;

#[global_allocator]
static ALLOCATOR: Heap = Heap;

const DEPTH: usize = 32;
const REQUESTS: usize = 160;

async fn load(rig: &Rig, buffer: &Buffer) {
    let blocks = buffer.size() as u64 / 512;
    let mut window: [Option<Completion>; DEPTH] = [const { None }; DEPTH];
    for turn in 0..REQUESTS + DEPTH {
        if let Some(oldest) = window[turn % DEPTH].take() {
            oldest.await.unwrap();
        }
        let request = [Request::read, Request::write][turn % 2](Sector(0), blocks, buffer, 0);
        window[turn % DEPTH] = (turn < REQUESTS).then(|| rig.disk.queue(request));
    }
}

#[test]
fn a_request_on_a_registered_buffer_allocates_and_copies_nothing() {
    for pages in [1, 27] {
        Rig::run(async |rig| {
            let buffer = rig.disk.buffer(pages * 4096).await.unwrap();
            let spent = || (Heap::guest_allocations(), rig.disk.pool().bytes_copied());
            load(rig, &buffer).await;
            let (before, notified) = (spent(), rig.host.hypervisor.notifications());
            load(rig, &buffer).await;
            assert_eq!(spent(), before, "{pages} pages");
            // The ring holds 16, and is refilled by halves at worst.
            assert!(rig.host.hypervisor.notifications() - notified <= REQUESTS as u64 / 8);
        });
    }
}
