//! Putting a group together from its disks.

use alloc::string::{String, ToString};
use alloc::vec::Vec;

use quod_block::Disk;

use crate::error::{Error, Result};
use crate::label::PhysicalVolume;
use crate::metadata::{Member, Metadata};
use crate::volume::Volume;

/// A volume group, as it was when its metadata was read.
#[derive(Debug)]
pub struct Group {
    name: String,
    volumes: Vec<Volume>,
    disks: Vec<Disk>,
    is_complete: bool,
}

impl Group {
    /// The group of `home`, by the newest valid metadata on any of its disks. These are looked for
    /// in `near`, the other partitions of the same disk, and in `far`, all the rest. They are
    /// matched by id, so another group of the same name does no harm.
    ///
    /// A clone has the same ids, though, and nothing shows which disks belong to which copy. So if
    /// an id of the group occurs twice, `far` is left out, and if that is not enough, `near` too.
    pub async fn assemble(
        home: &PhysicalVolume,
        near: &[&PhysicalVolume],
        far: &[&PhysicalVolume],
    ) -> Result<Self> {
        let mut is_cloned = false;
        for others in [[near, far], [near, &[]], [&[], &[]]] {
            let others = others.into_iter().flatten().copied();
            let pool = Vec::from_iter([home].into_iter().chain(others));
            let metadata = match newest(home, &pool).await {
                Err(Error::NoGroup) if is_cloned => break,
                newest => newest?,
            };
            let copies = |member: &Member| pool.iter().filter(|it| it.id == member.id).count();
            if metadata.members.iter().all(|member| copies(member) <= 1) {
                return Self::new(home, metadata, &pool, is_cloned);
            }
            is_cloned = true;
        }
        Err(Error::Cloned)
    }

    fn new(
        home: &PhysicalVolume,
        metadata: Metadata,
        pool: &[&PhysicalVolume],
        is_cloned: bool,
    ) -> Result<Self> {
        // A disk that was taken out of its group while it was away still has the old metadata.
        if !lists(&metadata, home) {
            return Err(Error::NoGroup);
        }
        let find = |member: &Member| match pool.iter().find(|it| it.id == member.id) {
            Some(found) if !member.was_lost => Ok(found.disk.clone()),
            None if is_cloned => Err(Error::Cloned),
            _ => Err(Error::MissingDisk(member.id.to_string())),
        };
        let members = Vec::from_iter(metadata.members.iter().map(find));
        let mut volumes = Vec::new();
        volumes.try_reserve_exact(metadata.volumes.len())?;
        for layout in metadata.volumes {
            volumes.push(Volume::new((&metadata.name, metadata.id), layout, &members));
        }
        let is_listed = |it: &&&PhysicalVolume| metadata.members.iter().any(|m| m.id == it.id);
        let present = pool.iter().filter(is_listed);
        let disks = Vec::from_iter(present.map(|it| it.disk.clone()));
        Ok(Self {
            name: metadata.name,
            volumes,
            is_complete: disks.len() == members.len(),
            disks,
        })
    }

    /// Its name, which has only letters, digits and `+_.-`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The volumes that LVM's `lvs` shows, including those that Quod cannot open.
    pub fn volumes(&self) -> &[Volume] {
        &self.volumes
    }

    /// Those of its disks that were found.
    pub fn disks(&self) -> &[Disk] {
        &self.disks
    }

    /// Whether that is all of them.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }
}

fn lists(metadata: &Metadata, disk: &PhysicalVolume) -> bool {
    metadata.members.iter().any(|member| member.id == disk.id)
}

/// The newest metadata in `pool` of the group that `home` is in.
async fn newest(home: &PhysicalVolume, pool: &[&PhysicalVolume]) -> Result<Metadata> {
    let own = home.newest.as_ref().map(|version| version.group);
    let mut best = None::<Metadata>;
    for disk in pool {
        if let Ok(version) = &disk.newest
            && own.ok().is_none_or(|group| group == version.group)
            && (best.as_ref()).is_none_or(|best| version.sequence > best.sequence)
        {
            // A disk need not have metadata. Then only that of the others says where it belongs.
            let metadata = disk.metadata().await?;
            if own.is_ok() || lists(&metadata, home) {
                best = Some(metadata);
            }
        }
    }
    best.ok_or_else(|| own.err().cloned().unwrap_or(Error::NoGroup))
}
