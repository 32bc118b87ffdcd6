//! Pages that stay mapped: only by agreement, within limits, and not for good.

use std::rc::Rc;
use std::time::Duration;

use quod_blkfront::Options;
use quod_block::ByteOffset;
use quod_runtime::Pages;
use quod_tests::crash::Verdict;
use quod_tests::fake::blkfront::{Liar, READ, WRITE, indirect, list, request};
use quod_tests::random_bytes;
use quod_xen::{Access, State};

use crate::rig::{Rig, XVDA, XVDB, content, read};

/// Returns the status of the response, with no time for a page to become idle.
async fn ask_quickly(rig: &Rig, liar: &Liar, request: &[u8]) -> i16 {
    liar.send(request);
    rig.host.runtime.sleep(Duration::from_millis(1)).await;
    let response = liar.responses()[0];
    i16::from_le_bytes([response[10], response[11]])
}

#[test]
fn a_busy_frontend_costs_no_grant_operation() {
    Rig::run(async |rig| {
        rig.add("disk", 512);
        let (_, front) = rig.frontend((XVDA, "disk", true), Options::default()).await;
        let mut warm = None;
        for turn in 0..8 {
            let data = random_bytes(turn, 1 << 20);
            front.disk().write_at(ByteOffset(0), &data).await.unwrap();
            assert!(read(front.disk(), 0, data.len()).await == data);
            let operations = rig.host.hypervisor.grant_operations();
            assert_eq!(operations, *warm.get_or_insert(operations));
            rig.host.runtime.sleep(Duration::from_millis(900)).await;
        }
    });
}

#[test]
fn quod_can_free_its_pages_within_its_patience_for_memory() {
    Rig::run(async |rig| {
        rig.add("disk", 512);
        let (_, front) = rig.frontend((XVDA, "disk", true), Options::default()).await;
        let (disk, rings) = (front.disk(), rig.host.hypervisor.mappings());
        for turn in 0..2 {
            let data = random_bytes(turn, 32 << 10);
            disk.write_at(ByteOffset(0), &data).await.unwrap();
            assert!(read(disk, 0, data.len()).await == data);
            disk.pool().shrink();
            assert!(disk.pool().page_count() >= 8);
            rig.wait(2).await;
            disk.pool().shrink();
            assert_eq!(disk.pool().page_count(), 0);
            assert_eq!(rig.host.hypervisor.mappings(), rings);
        }
    });
}

#[test]
fn no_page_stays_mapped_unless_both_ends_agree() {
    for (mapped_pages, is_wanted) in [(8192, false), (0, true)] {
        let mut limits = quod_blkback::Options::default();
        limits.mapped_pages = mapped_pages;
        Rig::run_with(limits, async |rig| {
            rig.add("disk", 512);
            rig.persistent.set(is_wanted);
            let liar = rig.liar(XVDA, "disk", true).await;
            let offer = liar.bus.read::<u8>("feature-persistent");
            assert_eq!(offer.is_some(), mapped_pages > 0);
            let write = request(WRITE, 0, &[(liar.page(&[], Access::ReadWrite).1, 0, 7)]);
            assert_eq!(ask_quickly(rig, &liar, &write).await, 0);
            assert_eq!(rig.host.hypervisor.mappings(), 1);
        });
    }
}

#[test]
fn pages_past_a_limit_are_copied_until_others_make_room() {
    let mut limits = quod_blkback::Options::default();
    limits.mapped_pages = 16;
    Rig::run_with(limits, async |rig| {
        let (ram, _) = rig.add("base", 512);
        let data = random_bytes(1, 11 * 4096);
        ram.write_at(ByteOffset(0), &data).await.unwrap();
        rig.persistent.set(true);
        let mut liars = Vec::new();
        for index in 0..5 {
            liars.push(rig.liar(XVDA + 16 * index, "base", false).await);
        }
        // How many more pages are mapped after a read into new ones.
        let gain = async |liar: &Liar| {
            let pages = [(); 11].map(|()| liar.page(&[], Access::ReadWrite));
            let read = request(READ, 0, &pages.each_ref().map(|page| (page.1, 0, 7)));
            let before = rig.host.hypervisor.mappings();
            assert_eq!(ask_quickly(rig, liar, &read).await, 0);
            assert!(pages.map(|page| content(&page.0)).concat() == data);
            rig.host.hypervisor.mappings() - before
        };
        for (index, expected) in [(0, 4), (0, 0), (1, 4), (2, 4), (3, 4), (4, 0)] {
            assert_eq!(gain(&liars[index]).await, expected);
        }
        liars[0].bus.remove();
        rig.host.runtime.sleep(Duration::from_millis(10)).await;
        assert_eq!(gain(&liars[4]).await, 4);
        rig.wait(2).await;
        for liar in &liars[1..] {
            assert_eq!(gain(liar).await, 4);
        }
    });
}

#[test]
fn pages_that_cannot_be_mapped_are_copied_after_one_attempt() {
    Rig::run(async |rig| {
        let (ram, _) = rig.add("disk", 512);
        rig.persistent.set(true);
        let liar = rig.liar(XVDA, "disk", true).await;
        let data = random_bytes(1, 64 * 4096);
        let segment = |bytes| (liar.page(bytes, Access::ReadOnly).1, 0, 7);
        let segments = Vec::from_iter(data.chunks(4096).map(segment));
        let (_, listed) = liar.page(&list(&segments), Access::ReadWrite);
        let before = rig.host.hypervisor.grant_operations();
        let write = indirect(WRITE, 0, 64, &[listed]);
        assert_eq!(ask_quickly(rig, &liar, &write).await, 0);
        assert_eq!(rig.host.hypervisor.grant_operations() - before, 2 + 64);
        assert!(read(&ram, 0, data.len()).await == data);
    });
}

#[test]
fn a_reference_that_is_used_again_reaches_its_new_page() {
    Rig::run(async |rig| {
        let (ram, injector) = rig.add("disk", 512);
        ram.write_at(ByteOffset(0), &[7; 4096]).await.unwrap();
        rig.persistent.set(true);
        let liar = rig.liar(XVDA, "disk", true).await;
        let (grants, domain) = (rig.host.xen.grants(), rig.host.hypervisor.domain());
        let [old, new] = [(); 2].map(|()| Rc::new(Pages::new(1).unwrap()));
        let grant = grants.grant(domain, &old, 0, Access::ReadWrite).unwrap();
        let reference = grant.reference();
        let segment = [(reference.0, 0, 7)];
        assert_eq!(
            ask_quickly(rig, &liar, &request(WRITE, 8, &segment)).await,
            0
        );
        let grant = grant.revoke().unwrap_err();

        // The page becomes idle, and is revoked, while the disk has a read for it.
        injector.intercept(|_| Verdict::Stall(Duration::from_secs(4)));
        liar.send(&request(READ, 0, &segment));
        rig.wait(3).await;
        grant.revoke().unwrap();
        rig.wait(2).await;
        assert_eq!(liar.responses()[0][10..12], (-1i16).to_le_bytes());

        injector.intercept(|_| Verdict::Proceed);
        let grant = grants.grant(domain, &new, 0, Access::ReadWrite).unwrap();
        assert_eq!(grant.reference(), reference);
        assert_eq!(liar.ask(&request(READ, 0, &segment)).await, 0);
        assert!([content(&old), content(&new)] == [[0; 4096], [7; 4096]]);
    });
}

#[test]
fn one_frontend_has_no_use_of_the_mappings_of_another() {
    Rig::run(async |rig| {
        rig.add("base", 512);
        rig.persistent.set(true);
        let first = rig.liar(XVDA, "base", false).await;
        let second = rig.liar(XVDB, "base", false).await;
        let read = request(READ, 0, &[(first.page(&[], Access::ReadWrite).1, 0, 7)]);
        for (liar, mappings) in [(&first, 3), (&second, 4)] {
            assert_eq!(ask_quickly(rig, liar, &read).await, 0);
            assert_eq!(rig.host.hypervisor.mappings(), mappings);
        }
    });
}

#[test]
fn every_way_out_unmaps_at_once() {
    let ways: [fn(&Liar); 3] = [
        |liar| liar.bus.remove(),
        |liar| liar.bus.write_frontend("state", State::Closed as u32),
        |liar| {
            liar.shared.write(0, &u32::MAX.to_le_bytes());
            liar.channel.notify();
        },
    ];
    for leave in ways {
        Rig::run(async |rig| {
            rig.add("disk", 512);
            rig.persistent.set(true);
            let liar = rig.liar(XVDA, "disk", true).await;
            let write = request(WRITE, 0, &[(liar.page(&[], Access::ReadWrite).1, 0, 7)]);
            assert_eq!(ask_quickly(rig, &liar, &write).await, 0);
            assert_eq!(rig.host.hypervisor.mappings(), 2);
            leave(&liar);
            rig.host.runtime.sleep(Duration::from_millis(500)).await;
            assert_eq!(rig.host.hypervisor.mappings(), 0);
        });
    }
}
