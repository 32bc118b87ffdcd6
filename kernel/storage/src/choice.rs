//! The one rule for which filesystem is meant when a whole disk is named.
//!
//! On a system disk the largest partition holds the files, and a small one beside it is only for
//! booting. Falling back to the small one when the large one cannot be read would give a backup
//! with none of the files.

use alloc::{
    boxed::Box,
    format,
    rc::Rc,
    string::{String, ToString},
    vec::Vec,
};

use quod_block::{Format, partition::Table};
use quod_fs::{Contents, Kind};
use quod_runtime::Boxed;

use crate::{
    error::{About, Error, Result, listing},
    node::Node,
    state::Storage,
    superblock::Superblock,
    survey::{Part, Shortfall, is_lvm},
};

/// Where the volume descriptors of ISO 9660 start. A hybrid image's table points at or before them.
const ISO_SYSTEM_AREA: u64 = 32 << 10;

/// The partitions and volumes of a device, among which one is to be chosen.
pub(crate) struct Candidates {
    device: String,
    pub parts: Vec<Part>,
    shortfall: Option<Shortfall>,
}

impl Candidates {
    /// `node` as its own only part.
    pub fn only(node: &Node, contents: Contents) -> Self {
        let part = Part {
            name: node.name.clone(),
            number: None,
            volume: None,
            id: String::new(),
            label: String::new(),
            start: Some(0),
            size: node.disk.info().size(),
            contents: Ok(contents),
        };
        Self {
            device: node.name.clone(),
            parts: Vec::from([part]),
            shortfall: None,
        }
    }

    /// The filesystem to mount. If there are several, `largest` picks the largest; without it, the
    /// user has to name one.
    pub fn choose(&self, largest: bool) -> Result<&Part> {
        if let [only] = &self.parts[..]
            && only.name == self.device
        {
            return Ok(only);
        }
        let file_systems = || self.parts.iter().filter(|part| part.is_file_system());
        let Some(best) = file_systems().max_by_key(|part| part.size) else {
            return Err(self.refusal("no filesystem in its partitions"));
        };
        // For compatibility, an ext or FAT partition competes only with others of those kinds. A
        // disk with just one of them thus mounts even if it has a smaller XFS partition, say.
        let is_rival = |part: &&Part| !is_plain(best) || is_plain(part);
        if (self.parts.iter()).any(|part| part.size > best.size && is_unreadable(part)) {
            Err(self.refusal(
                "a larger partition that Quod cannot read, so name a smaller one if you mean that",
            ))
        } else if !largest && file_systems().filter(is_rival).count() > 1 {
            Err(self.refusal("several filesystems, so name one"))
        } else {
            Ok(best)
        }
    }

    /// The error that lists them all.
    pub fn refusal(&self, problem: &'static str) -> Error {
        let cut = self.shortfall.iter().map(|short| format!("; {short}"));
        Error::WhichPartition {
            device: self.device.clone(),
            problem,
            partitions: listing(self.parts.iter().map(Part::to_string)) + &String::from_iter(cut),
        }
    }

    /// The error for a chosen filesystem that did not mount. If there are others, it lists them.
    pub fn failure(&self, error: Error) -> Error {
        let others = self.parts.iter().filter(|it| it.is_file_system()).count() > 1;
        let mut refusal =
            self.refusal("a filesystem that Quod cannot read, so name another if you mean that");
        match (&mut refusal, &error) {
            (Error::WhichPartition { partitions, .. }, Error::File(..)) if others => {
                *partitions += &format!("; {error}");
                refusal
            }
            _ => error,
        }
    }

    /// What to tell the user, once `chosen` and perhaps `more` are mounted.
    pub fn notes(&self, chosen: &Part, more: &[&Part]) -> Vec<String> {
        let mut notes = Vec::from_iter(self.shortfall.iter().map(Shortfall::to_string));
        let is_used = |part: &Part| more.iter().chain([&chosen]).any(|it| it.name == part.name);
        let others = (self.parts.iter()).filter(|part| !is_used(part) && !part.holds_volumes());
        let others = Vec::from_iter(others.map(Part::to_string));
        if !others.is_empty() {
            notes.push(format!(
                "using {chosen}, and passing over {}",
                others.join(", ")
            ));
        } else if !more.is_empty() {
            notes.push(format!("using {chosen}"));
        }
        notes
    }
}

impl Storage {
    /// The places on `node` where a filesystem may be. It looks through at most one partition table
    /// and one level of LVM, so that a crafted disk cannot make the search endless.
    #[inline(never)]
    pub(crate) fn candidates<'a>(&'a self, node: &'a Rc<Node>) -> Boxed<'a, Result<Candidates>> {
        Box::pin(async move {
            let (contents, table) = self.layout_of(node).await?;
            match (&table, contents) {
                (Some(table), _) if !is_hybrid_iso(node, table).await? => {}
                (Some(_), _) | (None, Contents::FileSystem(_)) => {
                    return Ok(Candidates::only(node, contents));
                }
                (None, _) if is_lvm(&contents) => {}
                (None, _) => return Err(quod_fs::Error::NoFileSystem(contents)).about(&node.name),
            }
            Ok(Candidates {
                device: node.name.clone(),
                parts: self.parts_of(node, contents, table.as_deref()).await?,
                shortfall: table.and_then(|table| Shortfall::of_table(node, &table)),
            })
        })
    }

    /// The error for a filesystem on `node` that did not mount. If the driver found damage and the
    /// device is shorter than the filesystem, the truncation is reported as the cause.
    pub(crate) async fn explain_refusal(&self, node: &Node, error: quod_fs::Error) -> Error {
        use quod_fs::Error::{Damaged, Disk};
        let is_symptom = matches!(
            error,
            Damaged(_) | Disk(quod_block::Error::OutOfRange { .. })
        );
        match Shortfall::of_file_system(node).await {
            Ok(Some(shortfall)) if is_symptom => Error::CutShort(shortfall),
            _ => Error::File(node.name.clone(), error),
        }
    }
}

/// Whether `part` is a partition with ext, FAT or exFAT. Early releases mounted only these, and the
/// choice among them must stay the same.
pub(crate) fn is_plain(part: &Part) -> bool {
    use Kind::{ExFat, Ext2, Ext3, Ext4, Fat12, Fat16, Fat32};
    part.volume.is_none()
        && matches!(
            part.contents,
            Ok(Contents::FileSystem(
                Fat12 | Fat16 | Fat32 | ExFat | Ext2 | Ext3 | Ext4
            ))
        )
}

/// Whether `part` may well hold files, which Quod cannot reach.
fn is_unreadable(part: &Part) -> bool {
    match part.contents {
        Ok(Contents::Foreign(name)) => {
            // Quod does read an image in a partition, though only when it is named.
            let harmless = [Format::SWAP, Format::Qed, Format::Qcow2, Format::Vhd];
            !harmless.map(Format::name).contains(&name) && !part.holds_volumes()
        }
        Ok(_) => false,
        Err(_) => true,
    }
}

/// Whether `node` is an installer image, whose `table` is only there so that it boots from a USB
/// stick. A stick that was partitioned afresh may still have ISO 9660's marks, but no partition of
/// it starts where they do.
async fn is_hybrid_iso(node: &Node, table: &Table) -> Result<bool> {
    let info = node.disk.info();
    let mut starts = table
        .partitions()
        .iter()
        .map(|p| info.bytes(p.extent().start.0));
    let is_early = starts.any(|start| matches!(start, 0 | 512 | ISO_SYSTEM_AREA));
    // The table counts 512-byte sectors, so it does not apply to an optical disc.
    let is_disc = info.block_size == 2048;
    Ok((is_early || is_disc) && Superblock::read(node).await?.iso_size().is_some())
}
