//! An inode's extended attributes, and the rest of what can be set on it.

use alloc::vec::Vec;

use zerocopy::little_endian::{U16, U32};

use super::Volume;
use super::allocation::Goal;
use super::inodes::Inode;
use crate::arithmetic::{Assured, Exact};
use crate::error::Damage;
use crate::format::acl::{self, Acl, Form};
use crate::format::attribute::{ACCESS_ACL, Attribute, DEFAULT_ACL, Key, Place, REFERENCES_AT};
use crate::format::bytes::{join, put, split, word};
use crate::format::checksum::matches;
use crate::format::features::Features;
use crate::format::geometry::Run;
use crate::format::inode::{ATTRIBUTE_VALUE, PREFERENCES, Time};
use crate::role::Role;
use crate::step::{Step, ensure};
use crate::{Error, FileType, Ino, SetMetadata};

impl Volume {
    /// The block of attributes, which other inodes may share.
    pub(super) fn attribute_block(&self, inode: &Inode) -> Option<u64> {
        let has_high = self.geometry.has(Features::BIT64);
        let high = if has_high {
            inode.raw.file_acl_high.get()
        } else {
            0
        };
        Some(join(inode.raw.file_acl_lo.get(), high.into())).filter(|number| *number != 0)
    }

    fn set_attribute_block(inode: &mut Inode, number: u64) {
        let (low, high) = split(number);
        (inode.raw.file_acl_lo, inode.raw.file_acl_high) = (low, U16::new(high.get() as u16));
    }

    fn attributes_in(&mut self, inode: &Inode, place: Place) -> Step<Vec<Attribute>> {
        let bytes = match (place, self.attribute_block(inode)) {
            (Place::Inode, _) => self.spare_bytes(inode)?,
            (Place::Block, Some(number)) => self.cache.read(number, Role::Attributes)?,
            (Place::Block, None) => return Ok(Vec::new()),
        };
        let attributes = place.read(bytes)?;
        ensure!(
            self.geometry.has(Features::EA_INODE)
                || attributes.iter().all(|it| it.value_inode == 0),
            Damage("an attribute's value is in an inode, which its filesystem does not allow")
        )?;
        Ok(attributes)
    }

    /// Fails unless `value`, the content of the inode that `attribute` of `owner` names, is its value.
    pub fn check_large_value(&mut self, owner: Ino, attribute: &Attribute, value: &[u8]) -> Step {
        let holder = self.inode(Ino(attribute.value_inode))?.raw;
        // The inode's atime field holds a checksum of the value. If Lustre wrote it, the mtime
        // field holds the owner's inode number instead.
        let field = |time| holder.time(time).seconds as u32;
        let is_intact = matches(
            field(Time::Accessed),
            self.superblock.any_seed().over(value).0,
        ) || field(Time::Modified) == owner.0;
        ensure!(
            is_intact && holder.has(ATTRIBUTE_VALUE) && holder.size() == value.len() as u64,
            Damage("the inode that holds an attribute's value is malformed")
        )
    }

    /// The value of an attribute, as it is stored.
    pub(super) fn stored_attribute(&mut self, inode: &Inode, key: Key) -> Step<Option<Vec<u8>>> {
        for place in [Place::Inode, Place::Block] {
            let mut attributes = self.attributes_in(inode, place)?.into_iter();
            if let Some(found) = attributes.find(|attribute| attribute.key() == key) {
                return Ok(Some(found.value));
            }
        }
        Ok(None)
    }

    /// Lets go of the block of attributes, and frees it unless another inode shares it.
    pub(super) fn release_attribute_block(&mut self, inode: &mut Inode) -> Step {
        let Some(number) = self.attribute_block(inode) else {
            return Ok(());
        };
        self.attributes_in(inode, Place::Block)?;
        Self::set_attribute_block(inode, 0);
        match word(self.cache.read(number, Role::Attributes)?, REFERENCES_AT)? {
            0 | 1 => self.free_for(inode, Run::new(number, 1)),
            references => {
                let field = self
                    .cache
                    .edit(number, Role::Attributes, REFERENCES_AT, 4)?;
                put(field, 0, &U32::new(references.minus(1)))?;
                self.discount(inode, 1)
            }
        }
    }

    fn store_attributes(
        &mut self,
        inode: &mut Inode,
        place: Place,
        attributes: &[Attribute],
    ) -> Step {
        if place == Place::Inode {
            let spare = self.edit_slot(inode.ino)?.get_mut(inode.raw.fields_end()..);
            return Ok(place.write(spare.assured(), attributes)?);
        }
        if let Some(number) = self
            .attribute_block(inode)
            .filter(|_| !attributes.is_empty())
            && word(self.cache.read(number, Role::Attributes)?, REFERENCES_AT)? == 1
        {
            return Ok(place.write(self.cache.edit_all(number, Role::Attributes)?, attributes)?);
        }
        self.release_attribute_block(inode)?;
        if !attributes.is_empty() {
            let number = self.allocate_for(inode, Goal::Anywhere, 1)?.start;
            place.write(self.cache.create(number, Role::Attributes)?, attributes)?;
            Self::set_attribute_block(inode, number);
        }
        Ok(())
    }

    /// Sets or removes an attribute, and says whether it was there. The inode must then be stored.
    pub(super) fn replace_attribute(
        &mut self,
        inode: &mut Inode,
        key: Key,
        value: Option<&[u8]>,
    ) -> Step<bool> {
        let (mut unplaced, mut existed) = (value.map(|value| Attribute::new(key, value)), false);
        let sizes = [self.spare_bytes(inode)?.len(), self.geometry.block_size];
        for (place, size) in [Place::Inode, Place::Block].into_iter().zip(sizes) {
            let mut attributes = self.attributes_in(inode, place)?;
            let old = attributes
                .iter()
                .position(|attribute| attribute.key() == key);
            let mut changed = old.map(|index| attributes.remove(index)).is_some();
            existed |= changed;
            if let Some(new) = unplaced.take() {
                let index = attributes
                    .iter()
                    .take_while(|it| it.order() < new.order())
                    .count();
                attributes.insert(index, new);
                match place.fits(&attributes, size) {
                    true => changed = true,
                    false => unplaced = Some(attributes.remove(index)),
                }
            }
            if changed {
                ensure!(place.fits(&attributes, size), Error::AttributeTooLarge)?;
                self.store_attributes(inode, place, &attributes)?;
            }
        }
        ensure!(unplaced.is_none(), Error::AttributeTooLarge)?;
        Ok(existed)
    }

    /// Every attribute, as it is stored.
    pub fn attributes(&mut self, ino: Ino) -> Step<Vec<Attribute>> {
        let inode = self.inode(ino)?;
        let mut all = self.attributes_in(&inode, Place::Inode)?;
        all.append(&mut self.attributes_in(&inode, Place::Block)?);
        Ok(all)
    }

    /// Sets an attribute, or removes it if there is no `value`.
    pub fn set_attribute(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Step {
        let (key, mut inode) = (Key::parse(name)?, self.changeable_inode(ino)?);
        let Some(mut value) = value else {
            ensure!(
                self.replace_attribute(&mut inode, key, None)?,
                Error::NoAttribute,
            )?;
            return self.store_changed(&mut inode);
        };
        ensure!(
            value.len() <= self.geometry.block_size.times(2),
            Error::AttributeTooLarge,
        )?;
        // Linux would list such an attribute, and then refuse to read it.
        let is_plain = matches!(inode.file_type, FileType::File | FileType::Directory);
        ensure!(
            is_plain || !name.starts_with(b"user."),
            Error::Invalid("only files and directories can have user attributes"),
        )?;
        let encoded;
        if key.is_acl() {
            let acl = Acl::decode(value, Form::Portable);
            let mut acl = acl.ok_or(Error::Invalid("the access control list is malformed"))?;
            if key.0 == DEFAULT_ACL {
                ensure!(inode.is_directory(), Error::NotADirectory)?;
            } else {
                inode
                    .raw
                    .set_permissions(acl.apply_to(inode.raw.mode.get()));
            }
            encoded = acl.encode(Form::Disk);
            value = &encoded;
        }
        self.replace_attribute(&mut inode, key, Some(value))?;
        self.summary.features |= Features::EXT_ATTR;
        self.store_changed(&mut inode)
    }

    /// Gives one regular file the `chattr` flags and the project id of another.
    pub fn copy_flags(&mut self, from: Ino, to: Ino) -> Step {
        let (from, mut to) = (self.inode(from)?.raw, self.changeable_inode(to)?);
        to.raw.set_flag(from.flags.get() & PREFERENCES, true);
        to.raw.projid = from.projid;
        self.store(&to)
    }

    pub fn set_metadata(&mut self, ino: Ino, changes: &SetMetadata) -> Step {
        let mut inode = self.changeable_inode(ino)?;
        if let Some(mode) = changes.mode {
            inode.raw.set_permissions(mode);
            let key = Key(ACCESS_ACL, &[]);
            if let Some(stored) = self.stored_attribute(&inode, key)?
                && !acl::is_empty(&stored)
            {
                let mut acl = Acl::decode(&stored, Form::Disk).ok_or(acl::DAMAGED)?;
                acl.follow(mode);
                self.replace_attribute(&mut inode, key, Some(&acl.encode(Form::Disk)))?;
            }
        }
        let raw = &mut inode.raw;
        raw.set_owner(
            changes.uid.unwrap_or(raw.uid()),
            changes.gid.unwrap_or(raw.gid()),
        );
        for (time, to) in [
            (Time::Accessed, changes.accessed),
            (Time::Modified, changes.modified),
        ] {
            if let Some(to) = to {
                raw.set_time(time, to);
            }
        }
        self.store_changed(&mut inode)
    }
}
