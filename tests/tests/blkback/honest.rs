//! Frontends that keep to the protocol.

use std::time::Duration;

use quod_blkfront::Options;
use quod_block::{ByteOffset, DeviceFlags, Request, Sector, conformance};
use quod_tests::crash::{Kind, Verdict};
use quod_tests::fake::blkfront::{
    FLUSH, Liar, READ, WRITE, attach, discard, indirect, list, request,
};
use quod_tests::random_bytes;
use quod_xen::{Access, State};

use crate::rig::{Rig, SIZE, XVDA, read};

#[test]
fn every_shape_of_connection_conforms() {
    for (order, queues, segments, block_size, persistent) in [
        (0, 1, 11, 512, true),
        (4, 4, 64, 512, false),
        (1, 2, 4096, 4096, true),
        (2, 1, 32, 2048, true),
    ] {
        let mut limits = quod_blkback::Options::default();
        limits.max_segments = segments;
        Rig::run_with(limits, async |rig| {
            let (ram, _) = rig.add("disk", block_size);
            let mut options = Options::default();
            (options.max_ring_order, options.max_queues) = (order, queues);
            options.persistent = persistent;
            let (_, front) = rig.frontend((XVDA, "disk", true), options).await;
            let (disk, info) = (front.disk(), front.disk().info());
            assert_eq!((info.size(), info.block_size), (SIZE, block_size));
            assert!(info.flags.contains(DeviceFlags::TRIM));
            assert_eq!(rig.host.hypervisor.mappings(), (queues as u32) << order);
            conformance::run(disk).await.unwrap();

            let data = random_bytes(1, segments * 4096);
            let buffer = disk.buffer(data.len()).await.unwrap();
            buffer.write(0, &data);
            let before = rig.server.devices()[0].counts;
            let blocks = data.len() as u64 / u64::from(block_size);
            let write = Request::write(Sector(0), blocks, &buffer, 0);
            disk.queue(write).await.unwrap();
            let after = rig.server.devices()[0].counts;
            assert_eq!(after.writes - before.writes, 1);
            assert_eq!(
                after.bytes_written - before.bytes_written,
                data.len() as u64
            );
            assert!(read(&ram, 0, data.len()).await == data);
        });
    }
}

#[test]
fn a_32_bit_frontend_with_a_counted_ring_and_ragged_segments() {
    Rig::run_both_ways(async |rig| {
        let (ram, _) = rig.add("disk", 512);
        let front = Liar::new(attach(&rig.host, XVDA, "disk", true), 4, true);
        (front.bus).write_frontend("feature-persistent", u8::from(rig.persistent.get()));
        assert_eq!(front.connect().await, State::Connected);
        let data = random_bytes(1, 4096);
        let (_, source) = front.page(&data, Access::ReadWrite);
        let segments = [(source, 1, 3), (source, 0, 7), (source, 7, 7)];
        let expected = [&data[512..2048], &data, &data[3584..]].concat();
        let (_, listed) = front.page(&list(&segments), Access::ReadWrite);
        let (page, target) = front.page(&[], Access::ReadWrite);
        // More than once round the ring, so that some slots straddle its pages.
        for sector in (0..70).map(|turn| turn * 32) {
            assert_eq!(front.ask(&indirect(WRITE, sector, 3, &[listed])).await, 0);
            assert!(read(&ram, sector * 512, expected.len()).await == expected);
            assert_eq!(
                front
                    .ask(&request(READ, sector + 1, &[(target, 2, 6)]))
                    .await,
                0
            );
            let mut seen = [9; 4096];
            page.read(0, &mut seen);
            assert!(seen[..] == [&[0; 1024], &expected[512..3072], &[0; 512]].concat());
            assert_eq!(front.ask(&discard(0, sector, 16)).await, 0);
            assert_eq!(read(&ram, sector * 512, 512).await, [0; 512]);
        }
    });
}

#[test]
fn a_flush_with_data_comes_between_two_flushes() {
    Rig::run(async |rig| {
        let (ram, injector) = rig.add("disk", 512);
        let front = rig.liar(XVDA, "disk", true).await;
        let (_, page) = front.page(&[7; 512], Access::ReadOnly);
        assert_eq!(front.ask(&request(FLUSH, 1, &[(page, 0, 0)])).await, 0);
        let calls = Vec::from_iter(injector.take_calls().iter().map(|call| call.kind));
        assert_eq!(calls, [Kind::Flush, Kind::Write, Kind::Flush]);
        assert_eq!(read(&ram, 512, 512).await, [7; 512]);
    });
}

#[test]
fn after_a_failed_flush_only_reads_succeed() {
    Rig::run(async |rig| {
        let (_, injector) = rig.add("disk", 512);
        let front = rig.liar(XVDA, "disk", true).await;
        let segment = [(front.page(&[], Access::ReadWrite).1, 0, 7)];
        injector.intercept(|_| Verdict::Fail);
        assert_eq!(front.ask(&request(WRITE, 0, &segment)).await, -1);
        // Linux would take -1 and -2 for success.
        assert_eq!(front.ask(&request(FLUSH, 0, &[])).await, -5);
        injector.intercept(|_| Verdict::Proceed);
        injector.take_calls();
        assert_eq!(front.ask(&request(WRITE, 0, &segment)).await, -1);
        assert_eq!(front.ask(&discard(0, 0, 8)).await, -1);
        assert_eq!(front.ask(&request(FLUSH, 0, &[])).await, -5);
        assert_eq!(injector.take_calls(), []);
        assert_eq!(front.ask(&request(READ, 0, &segment)).await, 0);
        let error = rig.server.devices()[0].error.clone().unwrap();
        assert!(error.contains("a flush failed"), "{error}");
    });
}

#[test]
fn a_flush_fails_after_a_loss_that_somebody_else_was_told_of() {
    Rig::run(async |rig| {
        let (_, injector) = rig.add("disk", 512);
        let front = rig.liar(XVDA, "disk", true).await;
        assert_eq!(front.ask(&request(FLUSH, 0, &[])).await, 0);
        injector.report_loss();
        assert!(rig.exported("disk").flush().await.is_err());
        assert_eq!(front.ask(&request(FLUSH, 0, &[])).await, -5);
    });
}

#[test]
fn a_new_size_reaches_the_frontend() {
    Rig::run(async |rig| {
        let (_, injector) = rig.add("disk", 512);
        injector.set_size(1 << 20);
        let (_, front) = rig.frontend((XVDA, "disk", true), Options::default()).await;
        injector.set_size(2 << 20);
        rig.host.runtime.sleep(Duration::from_millis(1100)).await;
        assert_eq!(front.disk().info().size(), 2 << 20);
        let end = ByteOffset((2 << 20) - 512);
        front.disk().write_at(end, &[1; 512]).await.unwrap();
    });
}
