//! The one rule for which filesystem is meant when a whole disk is named.
//!
//! On a system's disk the largest partition holds the files, and a small one beside it only boots
//! them. To take that one because the other cannot be read would give a backup that holds nothing.

use alloc::{
    format,
    rc::Rc,
    string::{String, ToString},
    vec::Vec,
};

use quod_block::{Format, partition::Table};
use quod_fs::Contents;

use crate::{
    error::{About, Error, Result, listing},
    node::Node,
    state::Storage,
    superblock::Superblock,
    survey::{Part, Shortfall},
};

/// Where the volume descriptors of ISO 9660 start. A hybrid image's table points at or before them.
const ISO_SYSTEM_AREA: u64 = 32 << 10;

/// The device to mount, and what the user should know about it.
pub(crate) struct Choice {
    pub node: Rc<Node>,
    pub notes: Vec<String>,
}

impl Storage {
    /// Finds the filesystem on `node`. It looks through one table at most, so that a disk cannot
    /// lead us on for ever. Of several filesystems it takes the `largest`, or else none.
    pub(crate) async fn choose_file_system(&self, node: Rc<Node>, largest: bool) -> Result<Choice> {
        let (contents, table) = self.layout_of(&node).await?;
        let notes = Vec::new();
        let table = match (table, contents) {
            (Some(table), _) if !is_hybrid_iso(&node, &table).await? => table,
            (Some(_), _) | (None, Contents::FileSystem(_)) => return Ok(Choice { node, notes }),
            (None, _) => return Err(quod_fs::Error::NoFileSystem(contents)).about(&node.name),
        };
        let parts = self.parts_of(&node, Some(&table)).await?;
        let shortfall = Shortfall::of_table(&node, &table).map(|short| short.to_string());
        let chosen = choose(&parts, largest).map_err(|problem| {
            let cut = shortfall.iter().map(|short| format!("; {short}"));
            Error::WhichPartition {
                device: node.name.clone(),
                problem,
                partitions: listing(parts.iter().map(Part::to_string)) + &String::from_iter(cut),
            }
        })?;
        let mut notes = Vec::from_iter(shortfall);
        if parts.len() > 1 {
            let others = parts.iter().filter(|part| part.name != chosen.name);
            let others = listing(others.map(Part::to_string));
            notes.push(format!("using {chosen}, and passing over {others}"));
        }
        let node = self.resolve(&chosen.name, &[]).await?;
        Ok(Choice { node, notes })
    }

    /// The error for a filesystem on `node` that did not mount. If its end is missing, that is the
    /// cause, whatever its driver stumbled over.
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

/// The filesystem to mount, or why the user has to name one.
fn choose(parts: &[Part], largest: bool) -> core::result::Result<&Part, &'static str> {
    let file_systems = || parts.iter().filter(|part| part.is_file_system());
    let best = file_systems().max_by_key(|part| part.size);
    let best = best.ok_or("no filesystem in its partitions")?;
    if parts
        .iter()
        .any(|part| part.size > best.size && is_unreadable(part))
    {
        Err("a larger partition that Quod cannot read, so name a smaller one if you mean that")
    } else if !largest && file_systems().count() > 1 {
        Err("several filesystems, so name one")
    } else {
        Ok(best)
    }
}

/// Whether `part` may well hold files, which Quod cannot reach.
fn is_unreadable(part: &Part) -> bool {
    match part.contents {
        Ok(Contents::Foreign(name)) => {
            // Quod does read an image in a partition, though only when it is named.
            let harmless = [Format::SWAP, Format::Qed, Format::Qcow2, Format::Vhd];
            !harmless.map(Format::name).contains(&name)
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
    // The table counts in sectors of 512 bytes, and so means nothing on a disc.
    let is_disc = info.block_size == 2048;
    Ok((is_early || is_disc) && Superblock::read(node).await?.iso_size().is_some())
}
