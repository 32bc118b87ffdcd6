//! The content of a regular file, and the target of a symbolic link.

use alloc::vec::Vec;
use core::ops::Range;

use quod_fs_driver::arithmetic::{Arithmetic, span};
use quod_fs_driver::{Error, Result, Sink};

use crate::block::Kind;
use crate::bytes::{after, part, require};
use crate::fork::Fork;
use crate::inode::{Content, Side};

const LONGEST_TARGET: u64 = 1024;

/// Fills `sink` from `offset` on, as far as the file goes, and says with how many bytes.
pub async fn read(file: Fork<'_>, offset: u64, mut sink: Sink<'_>) -> Result<usize> {
    let wanted = file.inode.metadata.len.minus(offset).min(sink.len() as u64) as usize;
    let mut done = 0;
    while done < wanted {
        let (at, length) = locate(file, offset.plus(done as u64)).await?;
        let length = length.min(wanted.minus(done) as u64);
        match at {
            Some(at) => (file.volume.cache.read(span(at, length), &mut sink, done)).await?,
            None => sink.zero(done, length as usize),
        }
        done = done.plus(length as usize);
    }
    Ok(done)
}

/// The first range from `offset` on that is neither a hole nor unwritten.
pub async fn next_data(file: Fork<'_>, offset: u64) -> Result<Option<Range<u64>>> {
    let (mut data, len) = (offset..offset, file.inode.metadata.len);
    while data.end < len {
        let (at, length) = locate(file, data.end).await?;
        let end = data.end.plus(length).min(len);
        match at {
            Some(_) => data.end = end,
            None if data.is_empty() => data = end..end,
            None => break,
        }
    }
    Ok(Some(data).filter(|data| !data.is_empty()))
}

/// Where on the disk byte `offset` of the file is, if anywhere, and for how many bytes that goes on.
async fn locate(file: Fork<'_>, offset: u64) -> Result<(Option<u64>, u64)> {
    if file.inode.is_realtime() {
        return Err(Error::Unsupported("files on a realtime device".into()));
    } else if file.volume.unfinished.contains(&file.inode.metadata.inode) {
        return Err(Error::Unsupported(
            "a move of this file's extents that a crash cut short, which only Linux can finish"
                .into(),
        ));
    }
    let superblock = &file.volume.superblock;
    let block = superblock.block_of(offset);
    let skip = offset.minus(superblock.bytes(block));
    let run = file.map(block).await?;
    let length = superblock.bytes(run.blocks).minus(skip);
    Ok((run.at.map(|at| at.plus(skip)), length))
}

pub async fn read_link(link: Fork<'_>) -> Result<Vec<u8>> {
    let (superblock, length) = (&link.volume.superblock, link.inode.metadata.len);
    let is_possible = (1..=LONGEST_TARGET).contains(&length);
    require(is_possible, "a symbolic link has an impossible length")?;
    let (mut target, length) = (Vec::new(), length as usize);
    if let Content::Local(bytes) = link.inode.content(Side::Data)? {
        target.extend(part(bytes, 0, length)?);
    }
    let (header, mut next) = (Kind::Target.header_length(superblock), 0);
    while target.len() < length {
        // Each extent has one header, however many blocks it has.
        let rest = length.minus(target.len());
        let needed = (rest.plus(header) as u64).over_up(superblock.bytes(1));
        let count = link.map(next).await?.blocks.min(needed);
        let piece = link.read(Kind::Target, next, count).await?;
        target.extend(after(&piece, header)?.iter().take(rest));
        next = next.plus(count);
    }
    require(!target.contains(&0), "a symbolic link has no proper target")?;
    Ok(target)
}
