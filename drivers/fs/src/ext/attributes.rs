//! Extended attributes. Quod has no use for them, but the library would lose them, hand them to
//! another file, or miscount their block.

use alloc::vec::Vec;

use rsext4::bmalloc::AbsoluteBN;
use rsext4::checksum::ext4_metadata_csum32;
use rsext4::crc32c::ext4_crc32c_seed_from_superblock;
use rsext4::{
    Ext4Error, Ext4FileSystem, Ext4Result, Ext4Timestamp, InodeFlags, InodeInfo,
    InodeMetadataUpdate, InodeNumber, Jbd2Dev, XattrSetMode,
};

use super::device::Handle;
use super::directory::{count_more, has_checksums};
use super::journal::{Library, Work};
use super::{Ext, inode, survey};
use crate::engine::{Engine, Node};
use crate::probe::number;
use crate::{Error, Result};

const REFERENCES: core::ops::Range<usize> = 4..8;
const CHECKSUM: core::ops::Range<usize> = 16..20;

impl Ext<'_> {
    /// Whether the library might take the inode's attribute block for part of its map, as it does
    /// where there are no extents.
    pub(super) fn has_miscounted_block(&self, info: &InodeInfo) -> Result<bool> {
        let survey = &self.journal.survey;
        Ok(!info.flags.contains(InodeFlags::EXTENTS)
            && survey.has_attribute_block(info.number.raw())?)
    }

    /// Moves attributes out of the way of the fine timestamps, which the library would write over
    /// them. ext3 had no such timestamps, and left no room.
    pub(super) fn make_room_for_dates(&mut self, node: Node) -> Result<()> {
        let number = inode(node)?;
        if !self.journal.survey.has_early_attributes(number.raw())? {
            return Ok(());
        }
        // They may no longer fit in the inode.
        if self.space()?.free == 0 {
            return Err(Error::NoSpace);
        }
        self.journal.change(Work::Create, |library| {
            let names = library.list_xattrs(number)?;
            let values = names
                .iter()
                .map(|key| library.get_xattr(number, key.namespace, &key.name));
            let values = values.collect::<Ext4Result<Vec<_>>>()?;
            remove_all(library, number)?;
            // The access time is the last of the three, so setting it makes room for all.
            let atime = Ext4Timestamp::new(library.inode(number)?.atime.into(), 0);
            let update = InodeMetadataUpdate {
                atime: Some(atime),
                ..InodeMetadataUpdate::default()
            };
            library.update_inode_metadata(number, update)?;
            names.iter().zip(values).try_for_each(|(key, value)| {
                library.set_xattr(
                    number,
                    key.namespace,
                    &key.name,
                    &value,
                    XattrSetMode::Upsert,
                )
            })
        })?;
        self.journal.bring_home()
    }
}

/// Removes every attribute. A new inode needs that, as it keeps those of its last owner.
pub(super) fn remove_all(library: &mut Library, inode: InodeNumber) -> Ext4Result<()> {
    let names = library.list_xattrs(inode)?;
    (names.iter()).try_for_each(|key| library.remove_xattr(inode, key.namespace, &key.name))
}

/// Takes an inode's attribute block from it, and frees that unless other inodes share it.
pub(super) fn release_block(
    filesystem: &mut Ext4FileSystem,
    device: &mut Jbd2Dev<Handle>,
    owner: InodeNumber,
) -> Ext4Result<()> {
    let (fields, mut inode) = (
        filesystem.superblock,
        filesystem.get_inode_by_num(device, owner)?,
    );
    if inode.file_acl() == 0 {
        return Ok(());
    }
    let place = AbsoluteBN::new(inode.file_acl());
    device.read_block(place)?;
    let mut block = Vec::from(device.buffer());
    let references = number(&block[REFERENCES]) as u32;
    if !block.starts_with(&survey::ATTRIBUTE_MAGIC) || references == 0 {
        return Err(Ext4Error::corrupted().with_operation("xattr:block"));
    }
    count_more(&fields, &mut inode, -(block.len() as i64 / 512))?;
    inode.set_file_acl(0)?;
    filesystem.modify_inode(device, owner, |stored| *stored = inode)?;
    if references == 1 {
        return filesystem.free_block(device, place);
    }
    block[REFERENCES].copy_from_slice(&(references - 1).to_le_bytes());
    if has_checksums(&fields) {
        block[CHECKSUM].fill(0);
        let seed = ext4_crc32c_seed_from_superblock(&fields);
        let checksum = ext4_metadata_csum32(seed, &[&place.raw().to_le_bytes(), &block]);
        block[CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
    }
    device.write_blocks(&block, place, 1, true)
}
