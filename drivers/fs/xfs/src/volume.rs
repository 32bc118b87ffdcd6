//! A mounted volume: its disk, as it would be after the log was replayed.

use alloc::collections::BTreeSet;
use alloc::string::ToString;
use alloc::vec;
use core::cell::RefCell;

use quod_fs_driver::arithmetic::{Arithmetic, Span};
use quod_fs_driver::{Cache, Error, Result, Settings, Space};
use zerocopy::big_endian::U32;

use crate::block_cache::BlockCache;
use crate::bytes::{get, require};
use crate::checksum;
use crate::inode::Inode;
use crate::log::{self, Log};
use crate::overlay::Overlay;
use crate::superblock::{BASIC_BLOCK, Superblock};

const LOG_SKIPPED: &str = "it was not unmounted and its log was not replayed, so recent changes \
                           are missing and some files may seem damaged";
const LOG_UNREAD: &str = "its log cannot be read, so recent changes are missing unless it was \
                          unmounted";

pub struct Volume {
    pub cache: Cache,
    pub superblock: Superblock,
    pub blocks: RefCell<BlockCache>,
    overlay: Overlay,
    /// The inodes whose extents the log leaves half moved.
    pub unfinished: BTreeSet<u64>,
    /// Whether it is known to have been unmounted.
    is_clean: bool,
    /// Why what it shows may be out of date, if it may.
    pub warning: Option<&'static str>,
}

impl Volume {
    pub async fn open(cache: Cache, settings: &Settings) -> Result<Self> {
        let overlay = Overlay::default();
        let mut volume = Self {
            superblock: read_superblock(&cache, &overlay).await?,
            cache,
            blocks: RefCell::new(BlockCache::new(settings.cache_bytes / 2)),
            overlay,
            unfinished: BTreeSet::new(),
            is_clean: false,
            warning: None,
        };
        match volume.recover(settings.no_recovery).await {
            Ok(()) => {}
            Err(_) if settings.no_recovery => volume.warning = Some(LOG_UNREAD),
            Err(error @ Error::Disk(_)) => return Err(error),
            Err(Error::Damaged(cause) | Error::Unsupported(cause)) => {
                return Err(Error::NeedsRecovery(cause));
            }
            Err(other) => return Err(Error::NeedsRecovery(other.to_string())),
        }
        Ok(volume)
    }

    async fn recover(&mut self, no_recovery: bool) -> Result {
        let Some(place) = self.superblock.log()? else {
            return Err(Error::Unsupported("it is on another device".into()));
        };
        let log = Log::new(&self.cache, place)?;
        match log.dirty_part().await? {
            None => self.is_clean = true,
            Some(_) if no_recovery => self.warning = Some(LOG_SKIPPED),
            Some(dirty) => {
                let replayed = log::replay(&log, dirty, &self.superblock).await?;
                (self.unfinished, self.overlay) = (replayed.unfinished(), replayed.overlay);
                // The filesystem may have grown.
                self.superblock = read_superblock(&self.cache, &self.overlay).await?;
            }
        }
        Ok(())
    }

    /// Reads metadata, and says whether the log has changed any of it.
    pub async fn read(&self, at: u64, into: &mut [u8]) -> Result<bool> {
        self.cache.read_at(at, into).await?;
        Ok(self.overlay.apply(at, into))
    }

    pub async fn inode(&self, number: u64) -> Result<Inode> {
        let at = self.superblock.locate_inode(number)?;
        let mut bytes = vec![0; self.superblock.inode_size()];
        let has_changed = self.read(at, &mut bytes).await?;
        Inode::parse(&self.superblock, number, bytes, has_changed)
    }

    pub async fn space(&self) -> Result<Space> {
        let superblock = &self.superblock;
        // The superblock's count is brought up to date only by unmounting.
        let mut free = superblock.free_blocks.get();
        if !self.is_clean {
            free = 0;
            for group in 0..superblock.groups.into() {
                free = free.plus(self.free_blocks_of(group).await?);
            }
        }
        let log = superblock.log()?.unwrap_or_default();
        let total = superblock.size().minus(log.length());
        Ok(Space::new(total, superblock.bytes(free).min(total)))
    }

    /// What the header in the second sector of an allocation group counts as free.
    async fn free_blocks_of(&self, group: u64) -> Result<u64> {
        const COUNTS: usize = 48;
        const CHECKSUM: usize = 216;
        let (superblock, size) = (&self.superblock, self.superblock.sector_size());
        let (at, mut header) = (superblock.group_start(group), vec![0; size as usize]);
        let has_changed = self.read(at.plus(size), &mut header).await?;
        let is_unchecked = has_changed || !superblock.has_checksums();
        let is_right = is_unchecked || checksum::is_right(&header, CHECKSUM, &[]);
        let is_sound = is_right && header.starts_with(b"XAGF");
        require(is_sound, "an allocation group's header is wrong")?;
        let [in_list, free, _longest, in_trees] = get::<[U32; 4]>(&header, COUNTS)?.map(u64::from);
        Ok(free.plus(in_list).plus(in_trees))
    }
}

async fn read_superblock(cache: &Cache, overlay: &Overlay) -> Result<Superblock> {
    const CUT_SHORT: &str = "it is larger than its disk, which may have been cut short";
    let mut sector = vec![0; BASIC_BLOCK as usize];
    cache.read_at(0, &mut sector).await?;
    sector.resize(Superblock::length(&sector)?, 0);
    require(sector.len() as u64 <= cache.size(), CUT_SHORT)?;
    cache.read_at(0, &mut sector).await?;
    let has_changed = overlay.apply(0, &mut sector);
    let superblock = Superblock::parse(&sector, has_changed)?;
    require(superblock.size() <= cache.size(), CUT_SHORT)?;
    Ok(superblock)
}
