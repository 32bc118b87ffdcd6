//! Recognising, in a walk of one filesystem, a file that has already been met under another name.

use alloc::{collections::BTreeMap, vec::Vec};

use quod_fs::Metadata;

use crate::{error::Result, shell::Shell};

/// About what the map takes for one file, besides its name.
const ENTRY_BYTES: u64 = 96;

#[derive(Default)]
pub struct HardLinks {
    /// By inode: the first name, and how many more there are. A file is forgotten at its last.
    files: BTreeMap<u64, (Vec<u8>, u32)>,
    bytes: u64,
}

impl HardLinks {
    /// The name that was given with this file before. If there is none, `name` is remembered.
    pub fn earlier_name(
        &mut self,
        shell: &Shell,
        metadata: &Metadata,
        name: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        if metadata.is_dir() || metadata.links < 2 {
            return Ok(None);
        }
        let Some((first, to_come)) = self.files.get_mut(&metadata.inode) else {
            self.bytes += ENTRY_BYTES + name.len() as u64;
            shell.ensure_memory(self.bytes / 4)?;
            self.files
                .insert(metadata.inode, (name.into(), metadata.links - 1));
            return Ok(None);
        };
        let first = first.clone();
        *to_come -= 1;
        if *to_come == 0 {
            self.bytes -= ENTRY_BYTES + first.len() as u64;
            self.files.remove(&metadata.inode);
        }
        Ok(Some(first))
    }
}
