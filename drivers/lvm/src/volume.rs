//! A logical volume, and whether its disks can serve it.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use quod_block::Disk;

use crate::error::{Error, Result};
use crate::mapper::Mapper;
use crate::metadata::{Id, Layout};
use crate::segment::Segment;

/// What Linux calls the `volume` of a `group` in `/dev/mapper`. A dash joins the two names, so each
/// dash in them is doubled.
pub fn mapper_name(group: &str, volume: &str) -> String {
    format!("{}-{}", group.replace('-', "--"), volume.replace('-', "--"))
}

/// A logical volume of a [`Group`](crate::Group).
#[derive(Debug)]
pub struct Volume {
    name: String,
    mapper_name: String,
    ids: [Id; 2],
    size: u64,
    protection: Option<&'static str>,
    mapper: Result<Rc<Mapper>>,
}

impl Volume {
    /// `members` are the disks of its group, or why each is not there.
    pub(crate) fn new((group, id): (&str, Id), layout: Layout, members: &[Result<Disk>]) -> Self {
        let mapper_name = mapper_name(group, &layout.name);
        let segments = layout.segments.map_err(Error::Unsupported);
        let mapper = segments.and_then(|mut segments| {
            let disks = place(&mut segments, members)?;
            Mapper::new(disks, segments, layout.protection.is_some()).map(Rc::new)
        });
        Self {
            name: layout.name,
            mapper_name,
            ids: [id, layout.id],
            size: layout.size,
            protection: layout.protection,
            mapper,
        }
    }

    /// Its name within its group, such as `root`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its [name in `/dev/mapper`](mapper_name), such as `rl-root`.
    pub fn mapper_name(&self) -> &str {
        &self.mapper_name
    }

    /// What follows `dm-uuid-` in its name in `/dev/disk/by-id`.
    pub fn id(&self) -> String {
        let [group, own] = self.ids;
        format!("LVM-{group:#}{own:#}")
    }

    /// Its size in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Why it opens read-only whatever its disks allow, if it does.
    pub fn protection(&self) -> Option<&'static str> {
        self.protection
    }

    /// The disks that hold it, from the one with its start on, or why it cannot be opened.
    pub fn disks(&self) -> Result<&[Disk]> {
        Ok(self.mapper.as_ref().map_err(Error::clone)?.disks())
    }

    /// The volume as a disk, which uses the buffers of its first disk without a copy.
    // Inlined so that the driver's futures are compiled in the caller's crate, for size.
    #[inline]
    pub fn open(&self) -> Result<Disk> {
        let mapper = self.mapper.clone()?;
        let runtime = mapper.first().runtime().clone();
        Ok(Disk::new(&runtime, mapper))
    }
}

/// Lists the `members` that `segments` lie on, and makes the segments refer to that list.
fn place(segments: &mut [Segment], members: &[Result<Disk>]) -> Result<Vec<Disk>> {
    let mut disks = Vec::<Disk>::new();
    for stripe in segments.iter_mut().flat_map(|segment| &mut segment.stripes) {
        let member = members.get(stripe.disk).ok_or(Error::Field("stripes"))?;
        let disk = member.as_ref().map_err(Error::clone)?;
        if stripe.end().is_none_or(|end| end > disk.info().size()) {
            return Err(Error::CutShort);
        }
        stripe.disk = (disks.iter().position(|known| known == disk)).unwrap_or(disks.len());
        if stripe.disk == disks.len() {
            disks.push(disk.clone());
        }
    }
    Ok(disks)
}
