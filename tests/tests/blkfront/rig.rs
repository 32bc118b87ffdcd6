//! A frontend and its backend, and checks that most tests need.

use std::rc::Rc;
use std::str::FromStr;

use quod_blkfront::{Blkfront, Options};
use quod_block::{Buffer, ByteOffset, Completion, Disk, Request, Sector};
use quod_tests::fake::Host;
use quod_tests::fake::blkback::{Blkback, Medium, Personality};
use quod_tests::random_bytes;

pub const XVDA: u32 = 51712;
pub const XVDB: u32 = 51728;
pub const SIZE: u64 = 64 << 20;

pub struct Rig {
    pub back: Rc<Blkback>,
    pub front: Blkfront,
    pub disk: Disk,
}

impl Rig {
    /// Not yet connected, so that a test can script the handshake.
    pub fn new(host: &Host, number: u32, personality: Personality, options: Options) -> Self {
        let back = Blkback::attach(host, number, personality, &Medium::new(SIZE));
        let front = Blkfront::new(&host.xen, &number.to_string(), options).unwrap();
        Self {
            back,
            disk: front.disk().clone(),
            front,
        }
    }

    pub async fn connected(self) -> Self {
        self.disk.rebind().await.unwrap();
        self
    }

    pub async fn xvda(host: &Host, personality: Personality) -> Self {
        Self::new(host, XVDA, personality, Options::default())
            .connected()
            .await
    }

    pub async fn xvdb(host: &Host) -> Self {
        Self::new(host, XVDB, Personality::blkback(), Options::default())
            .connected()
            .await
    }

    pub fn inspect<T: FromStr>(&self, key: &str) -> T {
        let report = self.disk.inspect();
        report
            .get(key)
            .and_then(|value| value.parse().ok())
            .unwrap_or_else(|| panic!("{key} in {report}"))
    }

    pub async fn buffer_of(&self, bytes: &[u8]) -> Buffer {
        let buffer = self.disk.buffer(bytes.len()).await.unwrap();
        buffer.write(0, bytes);
        buffer
    }

    /// Queues a write of each 4 KiB of `bytes`, from the start of the disk.
    pub async fn queue_writes(&self, bytes: &[u8]) -> Vec<Completion> {
        let buffer = self.buffer_of(bytes).await;
        let write = |page| Request::write(Sector(page as u64 * 8), 8, &buffer, page * 4096);
        (0..bytes.len() / 4096)
            .map(|page| self.disk.queue(write(page)))
            .collect()
    }

    /// Writes and reads `length` bytes in one request each, and checks them on the medium.
    pub async fn round_trip(&self, length: usize) {
        const AT: u64 = 8192;
        let data = random_bytes(self.disk.stats().write.count, length);
        let block = u64::from(self.disk.info().block_size);
        let (start, blocks) = (Sector(AT / block), length as u64 / block);
        let buffer = self.buffer_of(&data).await;
        self.disk
            .queue(Request::write(start, blocks, &buffer, 0))
            .await
            .unwrap();
        assert!(self.back.medium.read(AT, length) == data);
        buffer.fill(0, length, 0);
        self.disk
            .queue(Request::read(start, blocks, &buffer, 0))
            .await
            .unwrap();
        assert!(contents(&buffer) == data);
        self.assert_lawful();
    }

    pub async fn write_block(&self, byte: u8) -> quod_block::Result {
        self.disk.write_at(ByteOffset(0), &[byte; 4096]).await
    }

    /// The operations that the backend has seen since this was last called.
    pub fn operations(&self) -> Vec<u8> {
        self.back
            .take_requests()
            .iter()
            .map(|request| request.operation)
            .collect()
    }

    #[track_caller]
    pub fn assert_lawful(&self) {
        assert_eq!(self.back.violations(), [""; 0]);
    }
}

pub fn options(change: impl FnOnce(&mut Options)) -> Options {
    let mut options = Options::default();
    change(&mut options);
    options
}

pub fn contents(buffer: &Buffer) -> Vec<u8> {
    let mut bytes = vec![0; buffer.size()];
    buffer.read(0, &mut bytes);
    bytes
}

#[track_caller]
pub fn assert_nothing_held(host: &Host) {
    assert_eq!(host.hypervisor.grants(), [0; 0]);
    assert_eq!(
        (host.xen.grants().in_use(), host.hypervisor.open_ports()),
        (0, 0)
    );
}
