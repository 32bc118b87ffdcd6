//! A connected host with one unit.

use std::rc::Rc;

use quod_block::{ByteOffset, Disk, Result};
use quod_scsifront::{Lun, Options, Scsifront};
use quod_tests::fake::Host;
use quod_tests::fake::scsiback::{Place, Response, Scsiback, Target, Verdict};

pub const SIZE: u64 = 16 << 20;
pub const FIRST: Place = [0, 0, 0];
pub const SECOND: Place = [1, 2, 300];

pub const READ: u8 = 0x28;
pub const WRITE: u8 = 0x2a;
pub const SYNCHRONIZE_CACHE: u8 = 0x35;

pub struct Rig {
    pub host: Host,
    pub target: Rc<Target>,
    pub back: Rc<Scsiback>,
    pub front: Scsifront,
    pub lun: Lun,
    pub disk: Disk,
}

impl Rig {
    /// Runs `test` on an ordinary disk.
    pub fn run(test: impl AsyncFnOnce(&Rig)) {
        Self::run_on(Target::new(SIZE), Scsiback::SG_GRANT, test);
    }

    /// Afterwards checks that the frontend kept to the protocol.
    pub fn run_on(target: Target, sg_grant: Option<usize>, test: impl AsyncFnOnce(&Rig)) {
        Host::run(async |host| {
            let rig = Self::attach(host, 0, target, sg_grant).await;
            test(&rig).await;
            assert_eq!(rig.back.violations(), [""; 0]);
        });
    }

    pub async fn attach(host: &Host, number: u32, target: Target, sg_grant: Option<usize>) -> Self {
        let target = Rc::new(target);
        let back = Scsiback::attach(host, number, sg_grant, &[(FIRST, &target)]);
        let front = connect(host, number).await;
        let lun = front.luns().remove(0);
        back.take_requests();
        Self {
            host: host.clone(),
            disk: lun.disk().clone(),
            target,
            back,
            front,
            lun,
        }
    }

    pub async fn write(&self, byte: u8) -> Result {
        self.disk.write_at(ByteOffset(0), &[byte; 4096]).await
    }

    pub async fn read(&self) -> Result<u8> {
        let mut block = [0; 4096];
        self.disk.read_at(ByteOffset(0), &mut block).await?;
        Ok(block[4095])
    }

    pub fn durable(&self) -> u8 {
        self.target.medium.read_durable(0, 1)[0]
    }

    /// The opcodes of the commands that have come since this was last called.
    pub fn opcodes(&self) -> Vec<u8> {
        let requests = self.back.take_requests();
        requests
            .iter()
            .filter_map(|request| request.cdb.first().copied())
            .collect()
    }

    /// Gives the next `count` commands this answer.
    pub fn answer(&self, count: usize, response: Response) {
        let mut answers = std::iter::repeat_n(response, count);
        self.back
            .on_request(move |_| answers.next().map_or(Verdict::PROMPT, Verdict::Answer));
    }
}

pub async fn connect(host: &Host, number: u32) -> Scsifront {
    let front = Scsifront::new(&host.xen, &number.to_string(), Options::default()).unwrap();
    front.connection().connect().await.unwrap();
    front
}
