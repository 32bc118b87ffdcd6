//! The life of a mount around the library's journal: recovery, the first change, commits,
//! checkpoints and the clean end.

use alloc::rc::Rc;

use rsext4::{
    ErrorContext, Ext4Error, Ext4ErrorKind, Ext4FileSystem, Ext4Result, InodeInfo, Jbd2Dev,
    MountOptions, MountServices, MountedServices, NoopObserver,
};

use super::device::{Device, Handle, Writes};
use super::recovery;
use super::superblock::{self, Superblock};
use super::survey::Survey;
use crate::cache::Cache;
use crate::{Error, Options, ReadOnly, Result};

pub(super) type Library<'a> = rsext4::Ext4<Handle<'a>, MountedServices<(), NoopObserver>>;

/// The library holds a transaction in memory, and commits by itself only when a third of the
/// journal is full, perhaps in the middle of a change. So we commit after this much [`Work`].
const WORK_PER_COMMIT: u64 = 256;

/// Roughly, how much metadata a change touches, and whether it may free blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Work {
    Write,
    Create,
    Free,
}

const READ_WRITE: MountOptions = MountOptions::read_write();
pub(super) const READ_ONLY: MountOptions = MountOptions {
    readonly: true,
    ..READ_WRITE
};

/// The mounted library. It is read-only until the first change, so that looking leaves no trace.
pub(super) struct Journal<'a> {
    pub library: Library<'a>,
    pub survey: Survey<'a>,
    pub device: Rc<Device<'a>>,
    options: &'a Options,
    has_journal: bool,
    uncommitted: u64,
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
        let device = Rc::new(Device::new(cache, options, Writes::ToMemory));
        let superblock = recovery::superblock(cache, options)?;
        let fields = superblock.fields();
        if let Some(reason) = superblock::judge(&fields)? {
            read_only.get_or_insert(reason);
        }
        let survey = Survey::new(&device, fields)?;
        survey.prefetch()?;
        survey.check_memory()?;

        let has_journal = fields.has_journal();
        let recover = superblock.needs_recovery() || fields.s_last_orphan != 0;
        let mode = if recover && read_only.is_none() {
            begin_writing(&device, &survey, &superblock)?;
            READ_WRITE
        } else {
            if superblock.0 != device.superblock()?.0 {
                device.write_at(superblock::OFFSET, &superblock.0)?;
            }
            READ_ONLY
        };
        let library = open(&device, mode)?;
        // The journal may have held news of errors.
        if has_journal && let Some(reason) = superblock::judge(&device.superblock()?.fields())? {
            read_only.get_or_insert(reason);
        }
        Ok(Self {
            library,
            survey,
            device,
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
        if !self.is_writing() {
            self.survey.check_memory()?;
        }
        self.prepare(work).map_err(|error| self.abandon(error))?;
        let outcome = change(&mut self.library);
        self.count(if work == Work::Write { 1 } else { 4 });
        self.freed |= work == Work::Free;
        match (self.device.cache.take_cause(), outcome) {
            (Some(error), _) => Err(self.abandon(error)),
            (None, Err(error)) if outgrew_transaction(error) => {
                let what = "a change too large for one of the journal's transactions";
                Err(self.abandon(Error::Unsupported(what.into())))
            }
            (None, outcome) => Ok(outcome?),
        }
    }

    /// Notes that the transaction has grown by about so many blocks.
    pub fn count(&mut self, blocks: u64) {
        self.uncommitted += blocks;
    }

    /// Stores nothing more, since the library may have stopped anywhere. What is on the disk is
    /// then as after a power cut.
    fn abandon(&self, error: Error) -> Error {
        let fault = match self.device.cache.take_cause().unwrap_or(error) {
            Error::Disk(fault) | Error::WriteFailed(fault) => fault,
            other => quod_block::Error::driver(other),
        };
        self.device.cache.abandon(fault.clone());
        Error::WriteFailed(fault)
    }

    fn prepare(&mut self, work: Work) -> Result<()> {
        self.device.clock.set(self.options);
        if !self.is_writing() {
            begin_writing(&self.device, &self.survey, &self.device.superblock()?)?;
            self.library.remount(READ_WRITE)?;
        }
        let reuses_blocks = self.freed && work == Work::Write;
        if self.has_journal && (reuses_blocks || self.uncommitted >= WORK_PER_COMMIT) {
            self.commit()?;
        }
        Ok(())
    }

    /// Reads from a file. Once the mount has been changed, that may change the file's access time.
    pub fn read(&mut self, file: &InodeInfo, offset: u64, into: &mut [u8]) -> Result<usize> {
        self.device.clock.set(self.options);
        let len = self.library.read_inode(file.number, offset, into)?;
        if self.is_writing() && self.library.inode(file.number)?.atime != file.atime {
            self.change(Work::Write, |_| Ok(()))?;
        }
        Ok(len)
    }

    pub fn sync(&mut self) -> Result<()> {
        if !self.is_writing() {
            return Ok(());
        }
        self.device.clock.set(self.options);
        self.commit()
    }

    /// Brings every change to its home, where a survey sees it.
    pub fn bring_home(&mut self) -> Result<()> {
        let outcome = self
            .sync()
            .and_then(|()| match self.has_journal && self.logged > 0 {
                true => self.checkpoint(),
                false => Ok(()),
            });
        outcome.map_err(|error| self.abandon(error))
    }

    /// Makes a change that only the library's lower interface can, as one transaction. That takes a
    /// mount of its own, so it is slow.
    pub fn edit(
        &mut self,
        edit: impl FnOnce(&mut Ext4FileSystem, &mut Jbd2Dev<Handle<'a>>) -> Ext4Result<()>,
    ) -> Result<()> {
        self.survey.check_memory()?;
        let handle = Handle(self.device.clone());
        let outcome = self.change(Work::Create, |library| {
            library.unmount()?;
            let mut device = Jbd2Dev::initial_jbd2dev(0, handle, true);
            let mut filesystem = Ext4FileSystem::mount(&mut device)?;
            edit(&mut filesystem, &mut device)?;
            filesystem.umount(&mut device)
        });
        (self.uncommitted, self.freed, self.logged) = (0, false, 0);
        self.library = open(&self.device, READ_WRITE).map_err(|error| self.abandon(error))?;
        outcome
    }

    /// Whether it has been changed, after which its count of free blocks is exact.
    pub fn is_writing(&self) -> bool {
        !self.library.options().readonly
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
            Err(error) if error.kind() == Ext4ErrorKind::Busy => return Ok(()),
            outcome => outcome?,
        }
        self.library.sync()?;
        self.logged = 0;
        // The check of block numbers needs the journal mapped again, and is not worth failing for.
        let checked = self.survey.check_memory().is_ok();
        Ok(self
            .library
            .remount(READ_WRITE.with_block_validity(checked))?)
    }

    /// A mount that has written, and then met damage, leaves word of that for the next and for fsck.
    pub fn unmount(&mut self, damaged: bool) -> Result<()> {
        self.device.clock.set(self.options);
        self.library.unmount()?;
        let writes = self.device.writes.replace(Writes::ToDisk);
        if writes == Writes::Journaled || writes == Writes::ToDisk && damaged {
            self.device.cache.flush()?;
            let mut superblock = self.device.superblock()?;
            superblock.set_needs_recovery(false);
            if damaged {
                superblock.record_errors();
            }
            superblock.seal();
            self.device.write_at(superblock::OFFSET, &superblock.0)?;
        }
        self.device.cache.flush()
    }
}

fn outgrew_transaction(error: Ext4Error) -> bool {
    let in_journal = |op: &str| op.starts_with("jbd2:");
    error.kind() == Ext4ErrorKind::NoSpace
        && matches!(error.context(), Some(ErrorContext::Operation { op }) if in_journal(op))
}

pub(super) fn open<'a>(device: &Rc<Device<'a>>, mode: MountOptions) -> Result<Library<'a>> {
    let services = MountServices::new(device.clock.clone(), (), NoopObserver);
    Ok(Library::mount(Handle(device.clone()), services, mode)?)
}

/// Lets writes through to the disk, once it says that its journal may need replaying.
fn begin_writing(device: &Device, survey: &Survey, superblock: &Superblock) -> Result<()> {
    device.pad(survey.short_bitmaps()?, superblock.fields().block_size());
    device.writes.set(match superblock.fields().has_journal() {
        true => Writes::Journaled,
        false => Writes::ToDisk,
    });
    device.write_at(superblock::OFFSET, &superblock.0)?;
    device.cache.flush()
}
