//! Small files that `inline_data` keeps in their inodes: sixty bytes where the map would be, and the
//! rest in an attribute. Such a file moves to a block when it gains anything, and no new one is made.

use alloc::vec::Vec;

use super::Volume;
use super::inodes::Inode;
use crate::arithmetic::Assured;
use crate::error::Damage;
use crate::format::attribute::Key;
use crate::format::bytes::copy_prefix;
use crate::format::inode::{INLINE_DATA, MAP_SIZE};
use crate::step::Step;

impl Volume {
    /// The content of an inline file. If the file is longer than this, the rest is zeroes.
    pub fn inline_content(&mut self, inode: &Inode) -> Step<Vec<u8>> {
        let rest = self.stored_attribute(inode, Key::INLINE_DATA)?;
        let rest = rest.ok_or(Damage("an inline file lacks the attribute for its content"))?;
        let mut content = [inode.raw.block.as_slice(), &rest].concat();
        if !inode.is_directory() {
            content.truncate(inode.raw.size() as usize);
        }
        Ok(content)
    }

    /// Replaces that content with as many other bytes.
    pub(super) fn overwrite_inline(&mut self, inode: &mut Inode, content: &[u8]) -> Step {
        copy_prefix(&mut inode.raw.block, content);
        let rest = content.get(MAP_SIZE..).assured();
        self.replace_attribute(inode, Key::INLINE_DATA, Some(rest))
            .map(drop)
    }

    /// Gives an inline file an empty map in place of its content, and returns that.
    pub fn take_inline(&mut self, inode: &mut Inode) -> Step<Vec<u8>> {
        let content = self.inline_content(inode)?;
        self.replace_attribute(inode, Key::INLINE_DATA, None)?;
        inode.raw.set_flag(INLINE_DATA, false);
        self.start_map(inode)?;
        Ok(content)
    }
}
