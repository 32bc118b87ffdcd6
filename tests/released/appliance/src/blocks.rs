//! `quod::block`, and a driver of our own.

use alloc::rc::Rc;
use alloc::string::ToString;
use alloc::vec;
use alloc::vec::Vec;
use core::cell::RefCell;

use quod::block::partition::{Scheme, Table};
use quod::block::session::{Command, GROUPS, Message, Response, Session};
use quod::block::{
    Buffer, BufferId, ByteOffset, Completion, DeviceFlags, Disk, Driver, Error, Extent, Flags,
    Info, OperationStats, Pool, RamDisk, Report, Request, Result, Sector, Signature, Stats,
    Transfer, conformance,
};
use quod::storage::{Device, DiskState};
use quod::{Access, System};

/// A driver with only the methods that are required.
struct Tape {
    pool: Pool,
    bytes: RefCell<Vec<u8>>,
}

impl Driver for Tape {
    fn info(&self) -> Info {
        Info::new(512, self.bytes.borrow().len() as u64 / 512)
    }

    fn pool(&self) -> Pool {
        self.pool.clone()
    }

    async fn read(&self, transfer: Transfer) -> Result {
        let bytes = &self.bytes.borrow()[transfer.extent.start.0 as usize * 512..];
        (transfer.buffer).write(transfer.offset, &bytes[..transfer.length]);
        Ok(())
    }

    async fn write(&self, transfer: Transfer) -> Result {
        assert!(!transfer.force_access && transfer.flags().is_empty());
        let bytes = &mut self.bytes.borrow_mut()[transfer.extent.start.0 as usize * 512..];
        (transfer.buffer).read(transfer.offset, &mut bytes[..transfer.length]);
        Ok(())
    }

    async fn flush(&self) -> Result {
        Ok(())
    }
}

pub async fn run(system: &System) -> quod::Result {
    let (runtime, storage) = (system.runtime(), system.storage());
    storage.wait("xvda").await?;
    storage.settle().await;
    assert!(matches!(storage.disks()[..], [(_, DiskState::Ready)]));
    let device: Device = storage.open_device("xvda", Access::Write).await?;
    assert_eq!((device.name(), device.is_read_only()), ("xvda", false));
    requests(device.disk()).await?;
    session(device.disk()).await?;
    drop(device);
    storage.rebind("xvda").await?;

    let tape = Tape {
        pool: Pool::new(runtime),
        bytes: RefCell::new(vec![0; 1 << 20]),
    };
    let tape = Disk::new(runtime, Rc::new(tape));
    requests(&tape).await?;
    let refused = tape.queue(Request::trim(Sector(0), 8)).await;
    assert!(matches!(refused, Err(Error::Unsupported(_))));
    partitions(system, tape).await?;
    conformance::run(&RamDisk::create(runtime, 512, 4096)?).await?;

    let signature = Signature::find(b"QFI\xfb\0\0\0\x03").ok_or("no signature")?;
    assert!(signature.is_conclusive && signature.name.contains("qcow2"));
    assert!(Signature::REACH >= 512);
    let own = Error::driver(core::fmt::Error);
    assert!(own.cause::<core::fmt::Error>().is_some());
    Ok(())
}

async fn requests(disk: &Disk) -> quod::Result {
    let info: Info = disk.info();
    assert_eq!((info.block_size, info.block_count), (512, 2048));
    assert_eq!((info.size(), info.bytes(2)), (1 << 20, 1024));
    assert!(!info.is_read_only() && !info.flags.contains(DeviceFlags::READ_ONLY));
    info.no_loss_since(info.losses)?;

    disk.write_at(ByteOffset(3), b"quod").await?;
    disk.take_stats();
    let buffer: Buffer = disk.buffer(8192).await?;
    assert!(buffer.is_zero(0, 8192) && buffer.is_unique() && *buffer.pool() == disk.pool());
    let read: Completion = disk.queue(Request::read(Sector(0), 8, &buffer, 0));
    let write = Request::write(Sector(8), 8, &buffer, 0);
    let write = disk.queue(write.with(Flags::BARRIER_BEFORE | Flags::FORCE_ACCESS));
    disk.drain().await;
    assert!(read.is_done());
    read.await?;
    write.await?;
    let stats: Stats = disk.stats();
    let written: OperationStats = stats.write;
    assert_eq!(
        (written.count, written.bytes, written.failures),
        (1, 4096, 0)
    );
    assert!(written.mean_latency() <= written.max_latency && stats.total().count >= 2);

    disk.queue(Request::zero(Sector(0), 8)).await?;
    disk.read_into(ByteOffset(4096), &buffer, 4096, 512).await?;
    disk.write_from(ByteOffset(8193), &buffer, 4096, 7).await?;
    disk.flush().await?;
    let mut word = [0; 4];
    disk.read_at(ByteOffset(8192) + 4, &mut word).await?;
    assert_eq!(&word, b"quod");
    assert_eq!(
        buffer.spans(1, 4096).map(|it| it.length).sum::<usize>(),
        4096
    );

    let beyond = disk.read_at(ByteOffset(1 << 20), &mut word).await;
    assert!(matches!(beyond, Err(Error::OutOfRange { size, .. }) if size == 1 << 20));
    let id: BufferId = disk.attach(&buffer)?;
    assert_eq!(disk.attached(id)?.size(), 8192);
    disk.detach(id)?;
    let report: Report = disk.inspect();
    assert_eq!(report.get("block-size"), Some("512"));
    assert!(report.iter().count() > 3 && report.to_string().contains("blocks"));
    Ok(())
}

async fn session(disk: &Disk) -> quod::Result {
    let mut session: Session = disk.open_session()?;
    assert!(matches!(disk.open_session(), Err(Error::SessionOpen)));
    let memory = disk.buffer(4096).await?;
    let read = Command::Read {
        extent: Extent::new(Sector(8), 1),
        buffer: session.attach(&memory)?,
        buffer_block: 0,
    };
    session
        .send(Message::new(1, read).in_group(GROUPS - 1))
        .await;
    session
        .send(Message::new(2, read).ending_group(GROUPS - 1))
        .await;
    let response: Response = session.receive().await.ok_or("no response")?;
    assert_eq!((response.id, response.count), (2, 2));
    response.result?;
    session.close().await;
    Ok(())
}

async fn partitions(system: &System, disk: Disk) -> quod::Result {
    let entry = [0x80, 0, 0, 0, 0x83, 0, 0, 0, 64, 0, 0, 0, 0, 1, 0, 0];
    disk.write_at(ByteOffset(446), &entry).await?;
    disk.write_at(ByteOffset(510), &[0x55, 0xaa]).await?;
    let table = Table::read(&disk).await?.ok_or("no table")?;
    assert_eq!(table.scheme(), Scheme::Mbr);
    let partition = &table.partitions()[0];
    assert_eq!(partition.extent(), Extent::new(Sector(64), 256));
    assert!(partition.number() == 1 && partition.is_bootable() && partition.name().is_empty());
    assert_eq!(partition.open()?.info().size(), partition.size());

    let storage = system.storage();
    storage.attach("tape", disk)?;
    assert_eq!(storage.partitions("tape").await?, ["tape.p1"]);
    Ok(storage.detach("tape").await?)
}
