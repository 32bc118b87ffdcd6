//! Making sure that the backend counts sectors as we do, before any client reaches the disk.
//!
//! With 512-byte sectors every backend agrees. With larger ones they differ in the unit of the
//! `sectors` key, of a request's start and of its segments, and none says which it uses:
//!
//! | backend | size and start | segments |
//! |---|---|---|
//! | Linux, and the protocol's rule | 512 bytes | 512 bytes |
//! | QEMU | sectors | sectors |
//! | FreeBSD before September 2024 | sectors | 512 bytes |
//! | tapdisk | 512 bytes for reads, sectors for writes | the same |
//!
//! The last two are refused. That FreeBSD cannot be served in its own units either: it takes a
//! request that starts eight 4 KiB sectors after another for the next sector, and merges the two.

use quod_block::{Buffer, DeviceFlags};
use quod_frontend::{Data, Direction, Error, Link};

use crate::backend::Backend;
use crate::kind::Kind;
use quod_xen::blkif::SECTOR_SIZE;

/// Fails unless the backend is known, or is seen by reads, to use the units in its properties.
pub(crate) async fn confirm(backend: &Backend, link: &Link) -> Result<(), Error> {
    let properties = backend.properties.get();
    let (info, size) = (properties.info, properties.info.block_size);
    let read_only = info.flags.contains(DeviceFlags::READ_ONLY);
    let refuse = |reason| Err(crate::Error::SectorUnits { size, reason }.into());
    match properties.kind {
        _ if size == SECTOR_SIZE => return Ok(()),
        Kind::Linux => return Ok(()),
        Kind::Tapdisk if read_only => return Ok(()),
        Kind::Tapdisk => return refuse("tapdisk writes it in other units than it reads"),
        Kind::Qdisk | Kind::NetBsd | Kind::Other => {}
    }
    if info.block_count == 0 {
        return Ok(());
    }
    let buffer = link.pool().take(size as usize).await?;
    if properties.unit != SECTOR_SIZE {
        return fills_a_block(backend, link, &buffer).await;
    }
    // One unit into the last block, a read runs past the end if the unit is 512 bytes. If the unit
    // is a whole sector, the same read lies within the disk and succeeds.
    let last = properties.units(info.block_count - 1);
    if read(backend, link, &buffer, last + 1).await? {
        return refuse("the backend does not count it in 512 bytes, like FreeBSD before 2024");
    }
    // That failure proves nothing if the backend fails a proper read there as well.
    if !read(backend, link, &buffer, last).await? {
        return refuse("the read that would show the backend's units has failed");
    }
    Ok(())
}

/// Checks that a backend which should count segments in whole sectors does. One that ignored
/// `feature-large-sector-size` would move 512 bytes for each, from the wrong place, and report
/// success.
async fn fills_a_block(backend: &Backend, link: &Link, buffer: &Buffer) -> Result<(), Error> {
    // The disk's own last byte can equal one of the two marks, but not both.
    for mark in [0x55, 0xaa] {
        buffer.fill(0, buffer.size(), mark);
        if !read(backend, link, buffer, 0).await? {
            let (operation, start) = ("read", quod_block::Sector(0));
            return Err(crate::Error::Io { operation, start }.into());
        }
        let mut last = [0];
        buffer.read(buffer.size() - 1, &mut last);
        if last != [mark] {
            return Ok(());
        }
    }
    Err(Error::Violation(
        "does not count in the disk's own sectors, as QEMU's is known to",
    ))
}

/// Reads all of `buffer` from `start`, in the ring's unit, and says whether the backend agreed.
async fn read(backend: &Backend, link: &Link, buffer: &Buffer, start: u64) -> Result<bool, Error> {
    let data = Data {
        buffer,
        offset: 0,
        length: buffer.size(),
        direction: Direction::FromDevice,
    };
    backend.transfer(link, start, data).await
}
