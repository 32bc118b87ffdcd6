//! Mounting: what may be done with a filesystem, and bringing it back after a power cut.

use alloc::boxed::Box;
use alloc::format;
use alloc::rc::Rc;

use quod_block::{ByteOffset, Disk};

use crate::arithmetic::Exact;
use crate::device::{Device, Direction};
use crate::engine::Engine;
use crate::format::bytes::{copy_prefix, get};
use crate::format::features::Features;
use crate::format::geometry::Run;
use crate::format::superblock::{self, STATE_ERRORS, STATE_VALID, Superblock};
use crate::journal_log::Log;
use crate::state::State;
use crate::step::ensure;
use crate::volume::Volume;
use crate::{Error, Ino, Options, ReadOnly, Result, journal, memory};

/// The first read covers the superblock and, as a rule, the first group's descriptor.
const FIRST_READ: u64 = 8 << 10;
const BAD_CHECKSUM: Error = Error::Corrupt("the superblock's checksum is wrong");
const NOT_REPLAYED: &str = "it was not unmounted and its journal was not replayed, so recent \
                            changes are missing and some files may seem damaged";

pub async fn mount(disk: &Disk, options: &Options) -> Result<Rc<Engine>> {
    let mut front = memory::zeroes(
        FIRST_READ.min(disk.info().size()) as usize,
        "the superblock",
    )?;
    disk.read_at(ByteOffset(0), &mut front).await?;
    let superblock = get(&front, superblock::OFFSET as usize)?;
    let mut engine = start(disk, None, superblock, options)?;
    let features = engine.state.borrow().volume.geometry.features;
    let has_log = features.contains(Features::HAS_JOURNAL | Features::NEEDS_RECOVERY);
    if has_log && !options.no_recovery {
        engine = Box::pin(recover(&engine, options)).await?;
    } else {
        let State {
            volume, warning, ..
        } = &mut *engine.state.borrow_mut();
        *warning = has_log.then_some(NOT_REPLAYED);
        volume
            .superblock
            .is_intact()
            .then_some(())
            .ok_or(BAD_CHECKSUM)?;
        for (number, block) in
            (0..volume.geometry.blocks).zip(front.chunks_exact(volume.geometry.block_size))
        {
            volume
                .cache
                .load(number, &mut |bytes| copy_prefix(bytes, block))?;
        }
    }
    if features.contains(Features::HAS_JOURNAL) && engine.state.borrow().read_only.is_none() {
        Box::pin(check_journal(&engine)).await?;
    }
    let root = engine.inspect(|state| {
        let root = state.volume.inode(Ino::ROOT)?;
        ensure!(
            root.is_directory(),
            Error::Corrupt("the root is not a directory"),
        )?;
        let (summary, superblock) = (state.volume.summary, &state.volume.superblock);
        let is_clean =
            summary.last_orphan == 0 && !summary.features.contains(Features::ORPHAN_PRESENT);
        Ok((
            is_clean && !state.is_marked || state.read_only.is_some(),
            superblock.state.get() & STATE_VALID != 0,
        ))
    });
    let (is_ready, is_valid) = root.await?;
    if features.contains(Features::NEEDS_RECOVERY) || !is_valid {
        Box::pin(recount(&engine)).await?;
    }
    if !is_ready {
        match Box::pin(free_orphans(&engine)).await {
            // The files can still be read, and the mount now says why it takes no changes.
            Err(Error::Corrupt(damage)) => log::warn!("ext: {damage}; mounting read-only"),
            // The next change tries again.
            Err(Error::Disk(quod_block::Error::NoRoom)) => {}
            outcome => outcome?,
        }
    }
    Ok(engine)
}

/// An engine for the filesystem that `superblock` describes, on `device` if there is one already.
fn start(
    disk: &Disk,
    device: Option<&Rc<Device>>,
    superblock: Superblock,
    options: &Options,
) -> Result<Rc<Engine>> {
    let features = superblock.features();
    if superblock.magic != superblock::MAGIC {
        return Err(Error::Corrupt("there is no superblock"));
    }
    if let Some(names) = features.unreadable() {
        return Err(Error::Unsupported(names));
    }
    if superblock.has_external_journal()
        && features.contains(Features::NEEDS_RECOVERY)
        && !options.no_recovery
    {
        return Err(Error::Unsupported(
            "an external journal, which e2fsck must replay first, or --norecovery leave out".into(),
        ));
    }
    let volume = Volume::new(superblock, options.metadata_bytes())?;
    let geometry = &volume.geometry;
    if geometry.bytes(geometry.blocks) > disk.info().size() {
        return Err(Error::Corrupt(
            "the filesystem is larger than its disk, which may have been cut short",
        ));
    }
    let device = device
        .cloned()
        .unwrap_or_else(|| Device::new(disk, geometry.block_size, options.data_bytes()));
    if device.block_size != geometry.block_size {
        return Err(Error::Corrupt("the journal changes the block size"));
    }
    let read_only = forbids_writing(disk, options, &volume.superblock)
        .or_else(|| needs_check(&volume.superblock));
    let mut state = State::new(&device, volume);
    state.is_marked = features.contains(Features::NEEDS_RECOVERY) && read_only.is_none();
    state.read_only = read_only;
    Ok(Engine::new(state, options.clock.clone()))
}

/// Why not even a replay may write.
fn forbids_writing(disk: &Disk, options: &Options, superblock: &Superblock) -> Option<ReadOnly> {
    if options.read_only || options.no_recovery {
        Some(ReadOnly::Requested)
    } else if disk.info().is_read_only() {
        Some(ReadOnly::Disk)
    } else if superblock.has_external_journal() {
        Some(ReadOnly::Feature("external journal".into()))
    } else if let revision @ 2.. = superblock.rev_level.get() {
        Some(ReadOnly::Feature(format!("revision {revision}")))
    } else {
        superblock.features().unwritable().map(ReadOnly::Feature)
    }
}

fn needs_check(superblock: &Superblock) -> Option<ReadOnly> {
    let (state, features) = (superblock.state.get(), superblock.features());
    let is_unclean = state & STATE_VALID == 0 || features.contains(Features::NEEDS_RECOVERY);
    if state & STATE_ERRORS != 0 {
        Some(ReadOnly::NeedsCheck("it is marked as having errors"))
    } else if !superblock.clusters_per_group.get().is_multiple_of(8) {
        Some(ReadOnly::NeedsCheck("its groups have an irregular size"))
    } else if is_unclean && !features.contains(Features::HAS_JOURNAL) {
        Some(ReadOnly::NeedsCheck(
            "it has no journal and was not cleanly unmounted",
        ))
    } else {
        None
    }
}

/// Makes the mount read-only if its journal, which has nothing to replay, is unfit for writing.
async fn check_journal(engine: &Rc<Engine>) -> Result {
    let objection = engine.inspect(|state| journal::objection(&mut state.volume));
    let reason = match objection.await {
        Ok(None) => return Ok(()),
        Ok(Some(cause)) => ReadOnly::NeedsCheck(cause),
        Err(Error::Corrupt(_)) => ReadOnly::NeedsCheck("its journal is damaged"),
        Err(Error::Unsupported(feature)) => ReadOnly::Feature(feature),
        Err(error) => return Err(error),
    };
    engine.state.borrow_mut().read_only = Some(reason);
    Ok(())
}

/// Replays the journal, on the disk or else in memory, and starts again from what that leaves.
async fn recover(engine: &Rc<Engine>, options: &Options) -> Result<Rc<Engine>> {
    let device = &engine.device;
    let (is_intact, (block, at), may_write) = {
        let State {
            volume, read_only, ..
        } = &*engine.state.borrow();
        (
            volume.superblock.is_intact(),
            volume.geometry.superblock_place(),
            read_only.is_none(),
        )
    };
    if may_write {
        // After a crash that left the power on, the latest writes to the journal may be only in the
        // disk's volatile cache. They must be durable before anything that depends on them is
        // written.
        device.disk.flush().await?;
    }
    let mut log = Log::open(engine).await?;
    // A power cut can tear the superblock, but only while the log has a copy of it.
    if !is_intact && !log.has_copy_of(block).await? {
        return Err(BAD_CHECKSUM);
    }
    match may_write && log.fault.is_none() {
        true => log.replay(options.metadata_bytes()).await?,
        false => log.overlay().await?,
    }
    let buffer = device.disk.pool().take(device.block_size).await?;
    device
        .wait(&device.start(Direction::Read, Run::new(block, 1), &buffer, 0))
        .await?;
    let mut bytes = [0; size_of::<Superblock>()];
    buffer.read(at, &mut bytes);
    let superblock: Superblock = get(&bytes, 0)?;
    superblock.is_intact().then_some(()).ok_or(BAD_CHECKSUM)?;
    let recovered = start(&device.disk, Some(device), superblock, options)?;
    if device.overlay.get().is_some() {
        let reason = engine.state.borrow().read_only.clone();
        // Even a caller that only reads must learn that it may not see the latest changes.
        recovered.state.borrow_mut().read_only = log.fault.map(ReadOnly::NeedsCheck).or(reason);
        recovered.state.borrow_mut().warning = log.fault;
    }
    Ok(recovered)
}

/// Adds up the groups' free blocks and inodes. Linux writes the totals only when it unmounts.
async fn recount(engine: &Rc<Engine>) -> Result {
    let (mut group, mut blocks, mut inodes) = (0, 0u64, 0u32);
    let count = |State { volume, .. }: &mut State| {
        while group < volume.geometry.groups {
            let free = volume.free_in_group(group)?;
            (group, blocks, inodes) = (
                group.plus(1),
                blocks.saturating_add(free.0),
                inodes.saturating_add(free.1),
            );
        }
        volume.summary.free_blocks = blocks.min(volume.geometry.blocks);
        volume.summary.free_inodes = inodes.min(volume.geometry.inodes);
        Ok(())
    };
    engine.inspect(count).await
}

/// Frees the files that were being removed or shortened, or were removed while Linux had them open.
async fn free_orphans(engine: &Rc<Engine>) -> Result {
    let features = engine.state.borrow().volume.geometry.features;
    let mut next = features
        .contains(Features::ORPHAN_FILE | Features::ORPHAN_PRESENT)
        .then_some(0);
    while let Some(block) = next {
        next = engine
            .change(|state| state.volume.take_from_orphan_file(block))
            .await?;
    }
    // Every change starts by emptying the orphan list.
    let finish = |state: &mut State| {
        state
            .volume
            .summary
            .features
            .remove(Features::ORPHAN_PRESENT);
        Ok(())
    };
    engine.change(finish).await
}
