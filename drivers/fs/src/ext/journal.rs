//! The life of a mount around the library's journal: recovery, the first change, commits,
//! checkpoints and the clean end.

use alloc::rc::Rc;

use rsext4::{Ext4Result, MountOptions, MountServices, MountedServices, NoopObserver};

use super::any_device::AnyDevice;
use super::device::{Clock, Device, Handle, Writes};
use super::superblock::{self, Superblock};
use super::survey;
use crate::cache::Cache;
use crate::{Error, Options, ReadOnly, Result};

pub(super) type Library<'a> = rsext4::Ext4<AnyDevice<'a>, MountedServices<(), NoopObserver>>;

/// The library holds a transaction in memory, and commits by itself only when a third of the
/// journal is full, perhaps in the middle of a change. So we commit after this much [`Work`].
const WORK_PER_COMMIT: u32 = 256;

/// Roughly, how much metadata a change touches, and whether it may free blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Work {
    Write,
    Create,
    Free,
}

const READ_WRITE: MountOptions = MountOptions::read_write();
const READ_ONLY: MountOptions = MountOptions {
    readonly: true,
    ..READ_WRITE
};

/// The mounted library. It is read-only until the first change, so that looking leaves no trace.
pub(super) struct Journal<'a> {
    pub library: Library<'a>,
    device: Rc<Device<'a>>,
    clock: Clock,
    options: &'a Options,
    has_journal: bool,
    uncommitted: u32,
    /// Blocks were freed since the last commit. A power cut would give them back to their owner,
    /// so no other file's data may go there yet.
    freed: bool,
    /// Bytes committed since the last checkpoint, all of which the library still holds.
    logged: u64,
}

impl<'a> Journal<'a> {
    pub fn mount(
        cache: &'a Cache<'a>,
        options: &'a Options,
        read_only: &mut Option<ReadOnly>,
    ) -> Result<Self> {
        let clock = Clock::new(options);
        let device = Rc::new(Device::new(cache, Writes::ToMemory));
        let mut superblock = device.superblock()?;
        let torn = !superblock.is_intact();
        if torn {
            superblock = mend(cache, superblock, &clock)?;
        }
        let fields = superblock.fields();
        if let Some(reason) = superblock::judge(&fields)? {
            read_only.get_or_insert(reason);
        }
        survey::check(&device, &fields)?;

        let has_journal = fields.has_journal();
        let recover = superblock.needs_recovery() || fields.s_last_orphan != 0;
        let mode = if recover && read_only.is_none() {
            begin_writing(&device, &superblock, has_journal)?;
            READ_WRITE
        } else {
            if torn {
                device.write_at(superblock::OFFSET, &superblock.0)?;
            }
            READ_ONLY
        };
        let library = open(&device, &clock, mode)?;
        if recover && let Some(reason) = superblock::judge(&device.superblock()?.fields())? {
            // The journal may have held news of errors.
            if has_journal {
                read_only.get_or_insert(reason);
            }
        }
        Ok(Self {
            library,
            device,
            clock,
            options,
            has_journal,
            uncommitted: 0,
            freed: false,
            logged: 0,
        })
    }

    /// Makes one change.
    pub fn change<T>(
        &mut self,
        work: Work,
        change: impl FnOnce(&mut Library<'a>) -> Ext4Result<T>,
    ) -> Result<T> {
        let outcome = self
            .prepare(work)
            .and_then(|()| Ok(change(&mut self.library)?));
        self.uncommitted += if work == Work::Write { 1 } else { 4 };
        self.freed |= work == Work::Free;
        match self.device.cache.take_cause() {
            // The library may have stopped anywhere, so what it holds must never be committed.
            Some(Error::Disk(error)) => {
                self.device.cache.abandon(error.clone());
                Err(Error::WriteFailed(error))
            }
            Some(error) => Err(error),
            None => outcome,
        }
    }

    fn prepare(&mut self, work: Work) -> Result<()> {
        self.clock.set(self.options);
        if self.library.options().readonly {
            begin_writing(&self.device, &self.device.superblock()?, self.has_journal)?;
            self.library.remount(READ_WRITE)?;
        }
        let reuses_blocks = self.freed && work == Work::Write;
        if self.has_journal && (reuses_blocks || self.uncommitted >= WORK_PER_COMMIT) {
            self.commit()?;
        }
        Ok(())
    }

    pub fn sync(&mut self) -> Result<()> {
        if self.library.options().readonly {
            return Ok(());
        }
        self.clock.set(self.options);
        self.commit()
    }

    fn commit(&mut self) -> Result<()> {
        let before = self.device.written.get();
        self.library.sync()?;
        (self.uncommitted, self.freed) = (0, false);
        self.logged += self.device.written.get() - before;
        if self.has_journal && self.logged > (self.options.cache_bytes as u64 / 4).min(4 << 20) {
            self.checkpoint()?;
        }
        Ok(())
    }

    /// Writes committed blocks to their homes, so that the library lets go of them. It would wait
    /// until the journal is full, and does it on request only when it syncs a read-only mount.
    fn checkpoint(&mut self) -> Result<()> {
        let unchecked = READ_ONLY.with_block_validity(false);
        match self.library.remount(unchecked) {
            // A removal is under way; the next commit will do it.
            Err(error) if error.kind() == rsext4::Ext4ErrorKind::Busy => return Ok(()),
            outcome => outcome?,
        }
        self.library.sync()?;
        self.logged = 0;
        survey::check(&self.device, &self.device.superblock()?.fields())?;
        Ok(self.library.remount(READ_WRITE)?)
    }

    pub fn unmount(&mut self) -> Result<()> {
        self.clock.set(self.options);
        self.library.unmount()?;
        if self.device.writes.replace(Writes::ToDisk) == Writes::Journaled {
            self.device.cache.flush()?;
            let mut superblock = self.device.superblock()?;
            superblock.set_needs_recovery(false);
            superblock.seal();
            self.device.write_at(superblock::OFFSET, &superblock.0)?;
        }
        self.device.cache.flush()
    }
}

fn open<'a>(device: &Rc<Device<'a>>, clock: &Clock, mode: MountOptions) -> Result<Library<'a>> {
    let services = MountServices::new(clock.clone(), (), NoopObserver);
    Ok(Library::mount(
        AnyDevice::new(Handle(device.clone())),
        services,
        mode,
    )?)
}

/// Lets writes through to the disk. The flush before the first commit covers the superblock.
fn begin_writing(device: &Device, superblock: &Superblock, has_journal: bool) -> Result<()> {
    device.writes.set(match has_journal {
        true => Writes::Journaled,
        false => Writes::ToDisk,
    });
    device.write_at(superblock::OFFSET, &superblock.0)
}

/// Makes good a superblock whose checksum is wrong, if a power cut between its two sectors explains it.
fn mend<'a>(cache: &'a Cache<'a>, torn: Superblock, clock: &Clock) -> Result<Superblock> {
    let mut mended = torn.clone();
    mended.set_needs_recovery(!torn.needs_recovery());
    let only_the_flag = mended.is_intact();
    mended.set_needs_recovery(true);
    mended.seal();
    let fields = mended.fields();
    if fields.has_journal() && only_the_flag {
        return Ok(mended);
    }
    // Any other write came from the journal, which then still holds it. Try that in memory.
    if fields.has_journal() && torn.needs_recovery() {
        let trial = Rc::new(Device::new(cache, Writes::ToMemory));
        superblock::judge(&fields)?;
        survey::check(&trial, &fields)?;
        trial.write_at(superblock::OFFSET, &mended.0)?;
        trial.superblock_written.set(false);
        if open(&trial, clock, READ_ONLY).is_ok() && trial.superblock_written.get() {
            return Ok(mended);
        }
    }
    Err(Error::Damaged("the superblock's checksum is wrong".into()))
}
