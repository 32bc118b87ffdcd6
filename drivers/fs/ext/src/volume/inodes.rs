//! Loading and storing inodes, and counting the blocks that each one owns.

use zerocopy::little_endian::U16;

use super::Volume;
use super::allocation::Goal;
use super::groups::TABLE_READ;
use crate::arithmetic::{Assured, Exact};
use crate::error::Damage;
use crate::format::attribute;
use crate::format::bytes::{join, part, split};
use crate::format::checksum::Crc32c;
use crate::format::features::Features;
use crate::format::geometry::Run;
use crate::format::inode::{self, RawInode, Time};
use crate::role::Role;
use crate::step::{Step, ensure};
use crate::{Error, FileType, Ino, Metadata};

/// The number of a block within a file has 32 bits.
pub const MOST_FILE_BLOCKS: u64 = 1 << 32;
/// The unit in which an inode counts its blocks, in bytes.
const COUNTING_UNIT: u64 = 512;

/// A copy of an inode. Changes to it count once it has been stored.
pub struct Inode {
    pub ino: Ino,
    pub file_type: FileType,
    pub raw: RawInode,
    /// The seed of the checksums of its blocks.
    pub seed: Option<Crc32c>,
    /// Whether its `block` field holds an extent tree or a block map, and not something else.
    pub has_map: bool,
}

impl Inode {
    pub fn is_directory(&self) -> bool {
        self.file_type == FileType::Directory
    }

    pub fn is_inline(&self) -> bool {
        self.raw.has(inode::INLINE_DATA)
    }

    pub fn is_encrypted(&self) -> bool {
        self.raw.has(inode::ENCRYPTED)
    }

    pub fn is_protected(&self) -> bool {
        self.raw.has(inode::IMMUTABLE | inode::APPEND_ONLY)
    }

    /// Fails unless its content, names or target can be read.
    pub fn check_readable(&self) -> Step {
        ensure!(
            !self.is_encrypted(),
            Error::Unsupported("encrypt (this file or directory is encrypted)".into())
        )
    }
}

/// What a file has from one of its blocks on.
#[derive(Clone, Copy)]
pub enum Mapping {
    /// This many blocks of nothing.
    Hole(u64),
    /// Blocks that are only reserved, and read as zeroes.
    Unwritten(Run),
    Data(Run),
}

impl Mapping {
    pub fn count(self) -> u64 {
        match self {
            Self::Hole(count) => count,
            Self::Unwritten(run) | Self::Data(run) => run.count,
        }
    }
}

/// Where an inode lies in its table.
struct Slot {
    block: u64,
    role: Role,
    at: usize,
    /// Its bit in the block's `checked_inodes`, or zero if the block has more inodes than bits. Then
    /// its checksum is checked at every load, and computed at every store.
    bit: u64,
    /// How many blocks of the table, from this one on, have inodes that have been used.
    used_blocks: u64,
}

impl Volume {
    fn slot(&mut self, ino: Ino) -> Step<Slot> {
        ensure!(
            (1..=self.geometry.inodes).contains(&ino.0),
            Damage("an inode number lies outside the filesystem")
        )?;
        let (group, index) = self.geometry.group_of_inode(ino);
        let descriptor = self.descriptor(group)?;
        let (geometry, size) = (&self.geometry, self.geometry.inode_size);
        let (block, at) = geometry.locate(index.times(size) as u64);
        let within = (at >> size.trailing_zeros()) as u32;
        let used = u64::from(
            geometry
                .inodes_per_group
                .saturating_sub(descriptor.itable_unused),
        );
        Ok(Slot {
            block: descriptor.inode_table.plus(block),
            role: Role::Inodes(Ino(ino.0.minus(within))),
            at,
            bit: 1u64.checked_shl(within).unwrap_or(0),
            used_blocks: geometry
                .blocks_for(used.times(size as u64))
                .saturating_sub(block),
        })
    }

    fn assemble(&self, ino: Ino, file_type: FileType, raw: RawInode) -> Inode {
        let seed = (self.geometry.seed).map(|seed| inode::seed(seed, ino, raw.generation.get()));
        let mut inode = Inode {
            ino,
            file_type,
            raw,
            seed,
            has_map: false,
        };
        inode.has_map = match file_type {
            _ if inode.is_inline() => false,
            FileType::File | FileType::Directory => true,
            FileType::Symlink => self.is_link_in_block(&inode),
            _ => false,
        };
        inode
    }

    /// Whether a symbolic link's target is in a block. Old systems gave even a short link a block,
    /// which only the inode's block count reveals. With `ea_inode` that count includes attribute
    /// values, so only the length decides.
    fn is_link_in_block(&self, link: &Inode) -> bool {
        let geometry = &self.geometry;
        let cluster = geometry.bytes(geometry.blocks_per_cluster);
        let for_attributes = self.attribute_block(link).map_or(0, |_| cluster);
        link.raw.size() >= inode::MAP_SIZE as u64
            || self.allocated(link) > for_attributes && !geometry.has(Features::EA_INODE)
    }

    /// Any inode that has a type, even a reserved one or one without links.
    pub fn any_inode(&mut self, ino: Ino) -> Step<Inode> {
        let slot = self.slot(ino)?;
        let geometry = &self.geometry;
        let ahead = || slot.used_blocks.min(geometry.blocks_for(TABLE_READ)).max(1);
        let block =
            (self.cache.get(slot.block, slot.role)).map_err(|stop| stop.read_ahead(ahead()))?;
        let bytes = part(&block.bytes, slot.at, geometry.inode_size)?;
        if let Some(seed) = geometry.seed
            && block.checked_inodes & slot.bit == 0
        {
            // On a filesystem that another system made, Linux neither checks nor renews these.
            ensure!(
                self.superblock.creator_os != 0 || inode::is_intact(bytes, ino, seed)?,
                Damage("an inode has a wrong checksum")
            )?;
            block.checked_inodes |= slot.bit;
        }
        let mut raw = RawInode::read(bytes);
        let fits = raw.fields_end() <= bytes.len() && raw.fields_end().is_multiple_of(4);
        let file_type = raw.file_type().filter(|_| fits);
        let file_type = file_type.ok_or(Damage("an inode is malformed"))?;
        if file_type == FileType::Directory && !geometry.has(Features::LARGE_DIR) {
            // The high word of a directory's size once had another meaning.
            raw.set_size(raw.size() & u64::from(u32::MAX));
        }
        let (longest, complaint) = match file_type {
            FileType::Symlink => (geometry.bytes(1).minus(1), "a link's length is impossible"),
            FileType::Directory => (
                geometry.bytes(geometry.blocks),
                "a directory's length is impossible",
            ),
            _ => (
                geometry.bytes(MOST_FILE_BLOCKS),
                "a file's length is impossible",
            ),
        };
        ensure!(raw.size() <= longest, Damage(complaint))?;
        ensure!(
            !raw.has(inode::CASEFOLD) || geometry.has(Features::CASEFOLD),
            Damage("a directory ignores case, which its filesystem does not allow")
        )?;
        Ok(self.assemble(ino, file_type, raw))
    }

    /// An inode that a directory may name.
    pub fn inode(&mut self, ino: Ino) -> Step<Inode> {
        let superblock = &self.superblock;
        let is_ordinary = (ino == Ino::ROOT || ino.0 >= self.geometry.first_ino)
            && superblock.orphan_file_inum != ino.0;
        ensure!(is_ordinary, Damage("a directory names a reserved inode"))?;
        let mut inode = self.any_inode(ino)?;
        if self.superblock.journal_inum == ino.0 {
            // A journal that was added to a mounted filesystem is the file `/.journal`.
            inode.raw.set_flag(inode::IMMUTABLE, true);
        }
        let raw = &inode.raw;
        if raw.links_count == 0 {
            // A caller may have found the file just before another removed it. That is no damage.
            let was_removed = raw.dtime != 0 || self.summary.last_orphan == ino.0;
            ensure!(was_removed, Damage("an inode that is in use has no links"))?;
            return Err(Error::NotFound.into());
        }
        let has_entries = !inode.is_directory() || raw.size() > 0;
        ensure!(has_entries, Damage("a directory's length is impossible"))?;
        Ok(inode)
    }

    pub fn regular_file(&mut self, ino: Ino) -> Step<Inode> {
        let inode = self.inode(ino)?;
        match inode.file_type {
            FileType::File => inode.check_readable().map(|()| inode),
            FileType::Directory => Err(Error::IsADirectory.into()),
            _ => Err(Error::NotAFile.into()),
        }
    }

    /// An inode that may be changed.
    pub fn changeable_inode(&mut self, ino: Ino) -> Step<Inode> {
        let inode = self.inode(ino)?;
        ensure!(!inode.is_protected(), Error::Protected)?;
        Ok(inode)
    }

    /// The bytes of an inode's slot that follow its fields, where attributes may be.
    pub(super) fn spare_bytes(&mut self, inode: &Inode) -> Step<&[u8]> {
        let slot = self.slot(inode.ino)?;
        let bytes = part(
            self.cache.read(slot.block, slot.role)?,
            slot.at,
            self.geometry.inode_size,
        )?;
        let spare = bytes
            .get(inode.raw.fields_end()..)
            .filter(|_| inode.raw.extra_isize != 0);
        Ok(spare.unwrap_or_default())
    }

    /// The whole slot of an inode, for changing. [`store`](Self::store) must follow.
    pub(super) fn edit_slot(&mut self, ino: Ino) -> Step<&mut [u8]> {
        let slot = self.slot(ino)?;
        self.cache
            .edit(slot.block, slot.role, slot.at, self.geometry.inode_size)
    }

    pub fn store(&mut self, inode: &Inode) -> Step {
        let slot = self.slot(inode.ino)?;
        self.cache.get(slot.block, slot.role)?.checked_inodes |= slot.bit;
        let bytes = self
            .cache
            .edit(slot.block, slot.role, slot.at, self.geometry.inode_size)?;
        inode.raw.write(bytes);
        if inode.is_inline() {
            attribute::clear_hashes(bytes.get_mut(inode.raw.fields_end()..).assured())?;
        }
        if let (Some(seed), 0) = (self.geometry.seed, slot.bit) {
            inode::seal(bytes, inode.ino, seed)?;
        }
        Ok(())
    }

    /// Stores an inode with the time of this change.
    pub fn store_changed(&mut self, inode: &mut Inode) -> Step {
        inode.raw.set_time(Time::Changed, self.now);
        self.store(inode)
    }

    /// Stores an inode whose content has changed.
    pub fn store_modified(&mut self, inode: &mut Inode) -> Step {
        inode.raw.set_time(Time::Modified, self.now);
        self.store_changed(inode)
    }

    /// Takes an inode and clears its slot. It has no links yet.
    pub(super) fn new_inode(&mut self, file_type: FileType, permissions: u16) -> Step<Inode> {
        let (ino, starts_new_block) = self.allocate_inode(file_type == FileType::Directory)?;
        let slot = self.slot(ino)?;
        if starts_new_block
            && self
                .cache
                .find(slot.block)
                .is_none_or(|it| it.role.is_none())
        {
            self.cache.create(slot.block, slot.role)?;
        }
        let mut raw = RawInode::new(file_type, permissions, self.geometry.inode_size, self.now);
        // The generation tells this file from the earlier ones that had its number.
        let bytes = self
            .cache
            .edit(slot.block, slot.role, slot.at, self.geometry.inode_size)?;
        let earlier = RawInode::read(bytes).generation.get();
        raw.generation
            .set(earlier.wrapping_add(self.now.nanoseconds | 1));
        bytes.fill(0);
        Ok(self.assemble(ino, file_type, raw))
    }

    /// The bytes that an inode's blocks take.
    fn allocated(&self, inode: &Inode) -> u64 {
        let raw = &inode.raw;
        if !self.geometry.has(Features::HUGE_FILE) {
            return COUNTING_UNIT.times(raw.blocks_lo.get().into());
        }
        let count = join(raw.blocks_lo.get(), raw.blocks_high.get().into());
        match raw.has(inode::HUGE_FILE) {
            true => self.geometry.bytes(count),
            false => count.times(COUNTING_UNIT),
        }
    }

    fn set_allocated(&self, inode: &mut Inode, bytes: u64) -> Step {
        let (low, high) = split(bytes / COUNTING_UNIT);
        if self.geometry.has(Features::HUGE_FILE) {
            inode.raw.blocks_high = U16::new(high.get() as u16);
            inode.raw.set_flag(inode::HUGE_FILE, false);
        } else {
            ensure!(high == 0, Error::FileTooLarge)?;
        }
        inode.raw.blocks_lo = low;
        Ok(())
    }

    /// Gives an inode at least one block, and up to `wanted` in a row.
    pub(super) fn allocate_for(&mut self, inode: &mut Inode, goal: Goal, wanted: u64) -> Step<Run> {
        let run = self.allocate_blocks(goal, wanted)?;
        self.set_allocated(
            inode,
            self.allocated(inode)
                .saturating_add(self.geometry.bytes(run.count)),
        )?;
        Ok(run)
    }

    /// Notes that an inode has `count` blocks fewer.
    pub(super) fn discount(&self, inode: &mut Inode, count: u64) -> Step {
        self.set_allocated(
            inode,
            self.allocated(inode)
                .saturating_sub(self.geometry.bytes(count)),
        )
    }

    /// Frees some blocks of an inode's. Each group that they lie in joins the transaction.
    pub(super) fn free_for(&mut self, inode: &mut Inode, mut run: Run) -> Step {
        self.discount(inode, run.count)?;
        while run.count > 0 {
            run.count = run.count.minus(self.free_last_blocks(run)?);
        }
        Ok(())
    }

    /// Whether a step that frees a file's blocks has dirtied enough metadata blocks, and should
    /// leave the rest to a later step.
    pub(super) fn has_freed_enough(&self) -> bool {
        self.cache.dirtied().nth(12).is_some()
    }

    pub fn metadata(&mut self, ino: Ino) -> Step<Metadata> {
        let inode = self.inode(ino)?;
        let (raw, file_type) = (&inode.raw, inode.file_type);
        Ok(Metadata {
            ino,
            file_type,
            mode: raw.mode.get() & inode::PERMISSIONS,
            uid: raw.uid(),
            gid: raw.gid(),
            links: raw.links_count.get().into(),
            len: raw.size(),
            allocated: self.allocated(&inode),
            accessed: raw.time(Time::Accessed),
            modified: raw.time(Time::Modified),
            changed: raw.time(Time::Changed),
            created: raw
                .has_whole(Time::Created)
                .then(|| raw.time(Time::Created)),
            device: match file_type {
                FileType::CharDevice | FileType::BlockDevice => raw.device(),
                _ => Default::default(),
            },
            protected: inode.is_protected(),
        })
    }
}
