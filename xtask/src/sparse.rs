//! Files of this machine that have holes.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::ops::Range;

use rustix::fs::{SeekFrom, ioctl_ficlone, seek};
use rustix::io::Errno;

/// The first run of bytes within `range` that is not a hole.
pub fn next_data(file: &File, range: Range<u64>) -> Option<Range<u64>> {
    let data = match seek(file, SeekFrom::Data(range.start)) {
        Ok(start) => start..seek(file, SeekFrom::Hole(start)).unwrap_or(range.end),
        Err(Errno::NXIO) => return None,
        // Not every file can tell where its holes are.
        Err(_) => range.clone(),
    };
    Some(data.start..data.end.min(range.end)).filter(|data| !data.is_empty())
}

/// Makes the empty file `to` a copy of `from`, with the same holes.
pub fn copy(mut from: &File, mut to: &File) -> io::Result<()> {
    // Some filesystems can share the blocks, which takes no time and no space.
    if ioctl_ficlone(to, from).is_ok() {
        return Ok(());
    }
    let (length, mut offset) = (from.seek(io::SeekFrom::End(0))?, 0);
    while let Some(data) = next_data(from, offset..length) {
        from.seek(io::SeekFrom::Start(data.start))?;
        to.seek(io::SeekFrom::Start(data.start))?;
        io::copy(&mut from.take(data.end - data.start), &mut to)?;
        offset = data.end;
    }
    to.set_len(length)
}
