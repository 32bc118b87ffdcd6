//! What a request costs.

use quod_tests::{Heap, load};

use crate::rig::Rig;

#[global_allocator]
static ALLOCATOR: Heap = Heap;

const REQUESTS: usize = 160;

#[test]
fn a_request_on_a_registered_buffer_allocates_and_copies_nothing() {
    for pages in [1, 27] {
        Rig::run(async |rig| {
            let buffer = rig.disk.buffer(pages * 4096).await.unwrap();
            // A new connection reads the backend's state once more, which allocates.
            rig.host.settle().await;
            let spent = || (Heap::guest_allocations(), rig.disk.pool().bytes_copied());
            load(&rig.disk, &buffer, REQUESTS).await;
            let (before, notified) = (spent(), rig.host.hypervisor.notifications());
            load(&rig.disk, &buffer, REQUESTS).await;
            assert_eq!(spent(), before, "{pages} pages");
            // The ring holds 16, and is refilled by halves at worst.
            assert!(rig.host.hypervisor.notifications() - notified <= REQUESTS as u64 / 8);
        });
    }
}
