//! The state of a mounted volume. The files beside this one add the operations on it.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::Range;

use hadris_fat_raw::ATTR_DIRECTORY;
use quod_fs_driver::arithmetic::{Arithmetic, span};
use quod_fs_driver::{Cache, Error, ReadOnly};

use crate::attempt::{Attempt, Stop};

use crate::geometry::{FIRST_CLUSTER, Geometry};
use crate::inode::{Inode, Link, Record, Stamp};
use crate::pages::{PAGE, Pages, Stage};

pub const ROOT: u64 = 1;
/// How many inodes stay in memory although nobody holds them.
const IDLE_INODES: usize = 16;
/// How many reservations are remembered. No attempt needs as many.
const RESERVATIONS: usize = 32;

/// Clusters that no file has any more. They are freed once that is durable, so that a power cut
/// cannot leave a name that leads to another file's data.
#[derive(Clone, Copy)]
pub struct Orphan {
    pub first: u32,
    pub count: u32,
    pub contiguous: bool,
}

pub struct Volume {
    pub geometry: Geometry,
    pub cache: Rc<Cache>,
    pub pages: Pages,
    pub read_only: Option<ReadOnly>,
    /// By id, with the root first.
    inodes: Vec<Rc<Inode>>,
    next_id: u64,
    /// The inodes that were last asked for, which are the ones to keep.
    recent: [u64; IDLE_INODES],
    /// exFAT's allocation bitmap.
    pub bitmap: Rc<Inode>,
    /// The units that exFAT's up-case table changes, in order, with what they become.
    pub upcase: Option<Vec<(u16, u16)>>,
    /// How many clusters are free, once that is known.
    pub free: Option<u32>,
    /// Where the search for free clusters goes on, and how many it has passed without finding one.
    pub cursor: u32,
    pub searched: u32,
    pub orphans: Vec<Orphan>,
    /// The free cluster that the current operation fills with zeroes, and how many bytes it has.
    pub zeroed: (u32, u64),
    /// On a thin disk, the ranges that were last reserved.
    pub reserved: Option<Vec<Range<u64>>>,
    /// The time of the current operation.
    pub now: Stamp,
    /// It was not cleanly unmounted, or has proved damaged, so only fsck may mark it clean.
    pub needs_check: bool,
    /// Whether the next commit must flush the FAT before it writes directory entries. That is so
    /// once a directory has grown, a contiguous file has been given a chain, or a file has been
    /// replaced.
    pub table_first: bool,
    /// Whether the dirty flag has been set by a commit that has not finished.
    pub flagged: bool,
}

impl Volume {
    pub fn new(
        geometry: Geometry,
        cache: Rc<Cache>,
        cache_bytes: usize,
        read_only: Option<ReadOnly>,
    ) -> Self {
        let root = Inode {
            id: ROOT,
            ..Inode::default()
        };
        root.record.set(Record {
            attributes: ATTR_DIRECTORY,
            first: geometry.root_cluster,
            ..Record::default()
        });
        Self {
            pages: Pages::new(cache_bytes, cache.size()),
            read_only,
            inodes: Vec::from([Rc::new(root)]),
            next_id: ROOT + 1,
            recent: [ROOT; IDLE_INODES],
            bitmap: Rc::default(),
            upcase: None,
            free: None,
            cursor: FIRST_CLUSTER,
            searched: 0,
            orphans: Vec::new(),
            zeroed: (0, 0),
            reserved: cache.disk().room().map(|_| Vec::new()),

            now: Stamp::default(),
            needs_check: (geometry.dirty_flag).is_some_and(|flag| flag.found & flag.bit != 0),
            table_first: false,
            flagged: false,

            geometry,
            cache,
        }
    }

    pub fn inode(&mut self, id: u64) -> Attempt<Rc<Inode>> {
        let index = self.inodes.partition_point(|inode| inode.id < id);
        let inode = self.inodes.get(index).filter(|inode| inode.id == id);
        let inode = inode.ok_or(Error::NotFound)?;
        // It moves to the front, and those that were before it move back.
        let mut displaced = id;
        for recent in &mut self.recent {
            displaced = core::mem::replace(recent, displaced);
            if displaced == id {
                break;
            }
        }
        Ok(inode.clone())
    }

    /// The inode of the entry at `link`, which is made if it is not in memory.
    pub fn intern(&mut self, link: Link, record: Record) -> Rc<Inode> {
        let mut inodes = self.inodes.iter();
        if let Some(known) = inodes.find(|it| it.link.borrow().slots.last() == link.slots.last()) {
            return known.clone();
        }
        if self.next_id.is_multiple_of(IDLE_INODES as u64) {
            self.forget_idle();
        }
        let inode = Rc::new(Inode {
            id: self.next_id,
            link: link.into(),
            record: record.into(),
            ..Inode::default()
        });
        self.next_id += 1;
        self.inodes.push(inode.clone());
        inode
    }

    /// Forgets an inode whose entry has been removed.
    pub fn forget(&mut self, inode: &Inode) {
        self.inodes.retain(|other| other.id != inode.id);
    }

    fn forget_idle(&mut self) {
        let is_held = |inode: &Inode| inode.id == ROOT || Rc::strong_count(&inode.pin) > 1;
        (self.inodes).retain(|inode| is_held(inode) || self.recent.contains(&inode.id));
    }

    /// Frees what can be read again.
    pub fn shrink(&mut self) {
        self.recent = [ROOT; IDLE_INODES];
        self.forget_idle();
        for inode in &self.inodes {
            inode.runs.take();
            inode.index.take();
        }
        self.pages.shrink();
    }

    /// Succeeds once a write to `range` cannot fail for lack of room in a thin disk.
    pub fn reserve(&mut self, range: Range<u64>) -> Attempt {
        // Reservations stop at the end of the volume, so a range past it would be retried for ever.
        debug_assert!(range.end <= self.geometry.size());
        let covers = |known: &Range<u64>| known.start <= range.start && range.end <= known.end;
        match &self.reserved {
            Some(reserved) if !reserved.iter().rev().any(covers) => {
                let end = range.end.round_up(PAGE).min(self.geometry.size());
                Err(Stop::Reserve(range.start.round_down(PAGE)..end))
            }
            _ => Ok(()),
        }
    }

    pub fn note_reserved(&mut self, range: Range<u64>) {
        if let Some(reserved) = &mut self.reserved {
            if reserved.len() == RESERVATIONS {
                reserved.remove(0);
            }
            reserved.push(range);
        }
    }

    /// Changes up to 32 bytes of metadata, within one sector.
    pub fn patch(&mut self, at: u64, bytes: &[u8], stage: Stage) -> Attempt {
        self.reserve(span(at, bytes.len() as u64))?;
        self.pages.write(at, bytes, stage)
    }

    /// Keeps or undoes what an attempt has changed.
    pub fn conclude<T>(&mut self, outcome: Attempt<T>) -> Attempt<T> {
        match outcome {
            Ok(_) => self.pages.keep(),
            Err(_) => self.pages.roll_back(),
        }
        if outcome.as_ref().is_err_and(Stop::is_damage) {
            (self.read_only).get_or_insert(ReadOnly::NeedsCheck("it was found to be damaged"));
        }
        outcome
    }
}
