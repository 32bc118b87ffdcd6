//! Extended attributes, which are within the inode or in the leaves of a hash tree.

use alloc::vec::Vec;

use quod_fs_driver::arithmetic::Arithmetic;
use quod_fs_driver::{Attributes, Result, memory};
use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable};

use crate::block::Kind;
use crate::bytes::{after, array, get, next, require, take};
use crate::fork::Fork;
use crate::hash_tree::Leaf;
use crate::inode::{Content, Side};

const LONGEST_VALUE: usize = 64 << 10;

/// The flags of an attribute. One that is neither trusted nor for security is the user's.
const VALUE_IN_LEAF: u8 = 0x1;
const TRUSTED: u8 = 0x2;
const SECURITY: u8 = 0x4;
/// A pointer to the file's directory, or an attribute that is only partly made.
const HIDDEN: u8 = 0x8 | 0x80;

#[derive(Clone, Copy, FromBytes, Immutable)]
#[repr(C)]
struct LeafEntry {
    _hash: U32,
    offset: U16,
    flags: u8,
    _padding: u8,
}

/// All the attributes that Linux shows to root.
pub async fn list(fork: Fork<'_>) -> Result<Attributes> {
    let mut found = Found::default();
    match fork.inode.content(Side::Attributes)? {
        Content::Extents([]) => {}
        Content::Local(mut bytes) => {
            let [_size @ .., count, _padding] = next::<[u8; 4]>(&mut bytes)?;
            for _ in 0..count {
                let [name_length, value_length, flags] = next::<[u8; 3]>(&mut bytes)?;
                let name = take(&mut bytes, name_length)?;
                let value = take(&mut bytes, value_length)?;
                if flags & HIDDEN == 0 {
                    found.add(flags, name, value.into())?;
                }
            }
        }
        Content::Extents(_) | Content::Tree(_) => {
            let mut leaf = Leaf::find(fork, 0, 0).await?;
            add_leaf(fork, &leaf, &mut found).await?;
            while leaf.advance().await? {
                add_leaf(fork, &leaf, &mut found).await?;
            }
        }
    }
    Ok(found.attributes)
}

async fn add_leaf(fork: Fork<'_>, leaf: &Leaf<'_>, found: &mut Found) -> Result {
    let entries = leaf.entries::<LeafEntry>()?.iter();
    for entry in entries.filter(|entry| entry.flags & HIDDEN == 0) {
        let mut bytes = after(&leaf.block, entry.offset.into())?;
        if entry.flags & VALUE_IN_LEAF != 0 {
            let (value_length, name_length) = (next::<U16>(&mut bytes)?, next::<u8>(&mut bytes)?);
            let name = take(&mut bytes, name_length)?;
            found.add(entry.flags, name, take(&mut bytes, value_length)?.into())?;
        } else {
            let [block, value_length] = next::<[U32; 2]>(&mut bytes)?.map(U32::get);
            let name_length = next::<u8>(&mut bytes)?;
            let value = remote_value(fork, block.into(), value_length as usize).await?;
            found.add(entry.flags, take(&mut bytes, name_length)?, value)?;
        }
    }
    Ok(())
}

/// A value that has blocks of its own, from `number` on.
async fn remote_value(fork: Fork<'_>, mut number: u64, length: usize) -> Result<Vec<u8>> {
    require(length <= LONGEST_VALUE, "an attribute is too long")?;
    let header = Kind::Value.header_length(&fork.volume.superblock);
    let mut value = memory::reserve(length as u64, "an attribute")?;
    while value.len() < length {
        let block = fork.read(Kind::Value, number, 1).await?;
        value.extend(
            after(&block, header)?
                .iter()
                .take(length.minus(value.len())),
        );
        number = number.plus(1);
    }
    Ok(value)
}

#[derive(Default)]
struct Found {
    attributes: Attributes,
    /// About how much memory they take.
    bytes: usize,
}

impl Found {
    fn add(&mut self, flags: u8, name: &[u8], value: Vec<u8>) -> Result {
        let is_proper = !name.is_empty() && !name.contains(&0);
        require(is_proper, "an attribute has an impossible name")?;
        let prefix: &[u8] = match flags & (TRUSTED | SECURITY) {
            0 => b"user.",
            SECURITY => b"security.",
            _ => b"trusted.",
        };
        let name = [prefix, name].concat();
        // Linux shows an access control list under two names: as it is stored, and in its own form.
        match name.as_slice() {
            b"trusted.SGI_ACL_FILE" => {
                self.push(b"system.posix_acl_access".into(), acl(&value)?)?
            }
            b"trusted.SGI_ACL_DEFAULT" => {
                self.push(b"system.posix_acl_default".into(), acl(&value)?)?;
            }
            _ => {}
        }
        self.push(name, value)
    }

    /// A file may have any number of attributes, so this checks for free memory every 64 KiB.
    fn push(&mut self, name: Vec<u8>, value: Vec<u8>) -> Result {
        const OVERHEAD: usize = 128;
        let before = self.bytes;
        self.bytes = before.plus(name.len()).plus(value.len()).plus(OVERHEAD);
        if before / LONGEST_VALUE != self.bytes / LONGEST_VALUE {
            memory::ensure(self.bytes as u64, "a file's attributes")?;
        }
        self.attributes.push((name, value));
        Ok(())
    }
}

/// An access control list as `getxattr` gives it.
fn acl(stored: &[u8]) -> Result<Vec<u8>> {
    const VERSION: u32 = 2;
    const NAMED_USER: u32 = 2;
    const NAMED_GROUP: u32 = 8;
    let count = get::<U32>(stored, 0)?.get() as usize;
    let mut list = Vec::from(VERSION.to_le_bytes());
    for entry in array::<[U32; 3]>(stored, 4, count)? {
        let [tag, id, permissions_and_padding] = entry.map(U32::get);
        let has_id = matches!(tag, NAMED_USER | NAMED_GROUP);
        list.extend((tag as u16).to_le_bytes());
        list.extend(((permissions_and_padding >> 16) as u16).to_le_bytes());
        list.extend(if has_id { id } else { u32::MAX }.to_le_bytes());
    }
    Ok(list)
}
