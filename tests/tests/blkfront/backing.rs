//! A QED image on one disk and its backing disk on another, which may share pages.

use std::time::Duration;

use quod_blkfront::Options;
use quod_block::{ByteOffset, Request, Sector};
use quod_qed::{Backing, CreateOptions, Image, OpenOptions};
use quod_tests::fake::Host;
use quod_tests::fake::blkback::{Personality, Verdict};
use quod_tests::{Heap, assert_fails, random_bytes};

use crate::rig::{Rig, XVDA, XVDB, assert_nothing_held};

const CLUSTER: usize = 64 << 10;
const SIZE: usize = 64 * CLUSTER;

struct Overlay {
    top: Rig,
    base: Rig,
    image: Image,
    /// What the image should hold.
    content: Vec<u8>,
}

impl Overlay {
    /// The image is on blkback. `trusted` is for its disk, and for the backing disk.
    async fn new(host: &Host, base: Personality, trusted: [bool; 2]) -> Self {
        let connect = async |number, personality, trusted| {
            let rig = Rig::new(host, number, personality, Options::default());
            rig.back.bus.write_frontend("trusted", u8::from(trusted));
            rig.connected().await
        };
        let top = connect(XVDA, Personality::blkback(), trusted[0]).await;
        let base = connect(XVDB, base, trusted[1]).await;
        let content = random_bytes(1, SIZE);
        base.disk.write_at(ByteOffset(0), &content).await.unwrap();
        let create = CreateOptions::new(SIZE as u64).backing(Backing::new("xvdb", true));
        quod_qed::create(&top.disk, &create).await.unwrap();
        let open = OpenOptions::default().backing(Some(base.disk.clone()));
        Self {
            image: Image::open(&top.disk, &open).await.unwrap(),
            top,
            base,
            content,
        }
    }

    /// Writes the second page of each of `clusters`. Returns the allocations that this took, and
    /// the bytes that it copied out of the backing disk's own pages.
    async fn write(&mut self, clusters: std::ops::Range<usize>) -> (u64, u64) {
        let page = self.top.buffer_of(&[7; 4096]).await;
        let costs = || {
            (
                Heap::guest_allocations(),
                self.base.disk.pool().bytes_copied(),
            )
        };
        let before = costs();
        for at in clusters.map(|cluster| cluster * CLUSTER + 4096) {
            let write = Request::write(Sector(at as u64 / 512), 8, &page, 0);
            self.image.disk().queue(write).await.unwrap();
            self.content[at..][..4096].fill(7);
        }
        (costs().0 - before.0, costs().1 - before.1)
    }

    async fn assert_whole(&self) {
        let mut found = vec![0; SIZE];
        let read = self.image.disk().read_at(ByteOffset(0), &mut found);
        read.await.unwrap();
        assert!(found == self.content);
        self.top.assert_lawful();
    }
}

#[test]
fn only_one_trusted_backend_fills_the_pages_of_its_other_disk() {
    for (base, trusted, shares) in [
        (Personality::blkback(), [true, true], true),
        (Personality::blkback(), [true, false], false),
        (Personality::blkback(), [false, true], false),
        (Personality::qdisk(), [true, true], false),
    ] {
        Host::run(async |host| {
            let mut overlay = Overlay::new(host, base, trusted).await;
            let copied = overlay.top.disk.pool().bytes_copied();
            overlay.write(0..4).await;
            host.settle().await;
            let costs = overlay.write(4..8).await;
            let copied = overlay.top.disk.pool().bytes_copied() - copied;
            assert_eq!(copied < 8 * CLUSTER as u64, shares, "{trusted:?}");
            assert!(!shares || costs == (0, 0), "{costs:?}");
            overlay.assert_whole().await;

            overlay.image.close().await.unwrap();
            for rig in [overlay.base, overlay.top] {
                rig.front.connection().close().await.unwrap();
                rig.assert_lawful();
            }
            assert_nothing_held(host);
        });
    }
}

#[test]
fn a_backing_disk_that_answers_too_late_spoils_no_other_write() {
    Host::run(async |host| {
        let mut overlay = Overlay::new(host, Personality::blkback(), [true, true]).await;
        overlay.write(0..1).await;
        overlay.base.back.pause(true);
        let lost = overlay
            .image
            .disk()
            .write_at(ByteOffset(1 << 20), &[1; 512]);
        assert_fails(lost.await, "unanswered");
        host.runtime.sleep(Duration::from_secs(30)).await;

        let data = overlay.top.buffer_of(&[0x5e; 4 * CLUSTER]).await;
        overlay.top.back.on_request(|_| Verdict::Hold);
        let write = (overlay.top.disk).queue(Request::write(Sector(1 << 16), 512, &data, 0));
        overlay.base.back.take_late_requests();
        host.settle().await;
        overlay.top.back.release();
        write.await.unwrap();
        assert!(overlay.top.back.medium.read(32 << 20, 4 * CLUSTER) == [0x5e; 4 * CLUSTER]);
    });
}

#[test]
fn a_backing_disk_keeps_no_grant_of_an_image_that_has_gone() {
    Host::run(async |host| {
        let mut overlay = Overlay::new(host, Personality::blkback(), [true, true]).await;
        let grants = |rig: &Rig| rig.inspect::<usize>("persistent-grants");
        let before = grants(&overlay.base);
        overlay.write(0..4).await;
        assert_eq!(grants(&overlay.base), before + CLUSTER / 4096);
        let Overlay {
            top, base, image, ..
        } = overlay;
        image.close().await.unwrap();
        top.front.connection().close().await.unwrap();
        drop((image, top));
        host.settle().await;
        assert_eq!(grants(&base), before);
        base.round_trip(CLUSTER).await;
    });
}
