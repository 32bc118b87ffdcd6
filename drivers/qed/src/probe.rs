//! Finding out whether a disk holds an image.

use alloc::string::String;
use alloc::vec;

use quod_block::{ByteOffset, Disk};
use zerocopy::FromBytes;

use crate::cache::SLICE_BYTES;
use crate::error::{Error, Found, Result};
use crate::header::{Backing, Features, Header, MAGIC, RawHeader};

/// An image whose header has been read. The header says which backing disk to [`open`] it with.
///
/// [`open`]: Self::open
#[derive(Debug)]
pub struct Probe {
    pub(crate) disk: Disk,
    pub(crate) header: Header,
}

impl Probe {
    /// The header.
    pub fn header(&self) -> &Header {
        &self.header
    }
}

/// Reads and validates the header of the image on `disk`. A disk that holds something else gives
/// [`Error::NotQed`].
pub async fn probe(disk: &Disk) -> Result<Probe> {
    let info = disk.info();
    let mut start = vec![0; SLICE_BYTES];
    let present = info.size().min(SLICE_BYTES as u64) as usize;
    disk.read_at(ByteOffset(0), &mut start[..present]).await?;
    let raw = match RawHeader::read_from_prefix(&start) {
        Ok((raw, _)) if raw.magic == MAGIC => raw,
        _ => return Err(Error::NotQed(Found::identify(&start))),
    };
    check_block_size(disk)?;

    let mut header = Header::parse(raw, disk.length())?;
    if let Some(place) = header.name_bytes() {
        let mut name = place.start as usize..place.end as usize;
        if name.end > start.len() {
            name = 0..name.len();
            disk.read_at(ByteOffset(place.start), &mut start[name.clone()])
                .await?;
        }
        let raw = header
            .features()
            .contains(Features::BACKING_FORMAT_NO_PROBE);
        header.backing = Some(Backing::new(String::from_utf8_lossy(&start[name]), raw));
    }
    let disk = disk.clone();
    Ok(Probe { disk, header })
}

/// Clusters and table slices must be whole blocks.
pub(crate) fn check_block_size(disk: &Disk) -> Result {
    match disk.info().block_size {
        size if size as usize > SLICE_BYTES => Err(Error::BlockSize(size)),
        _ => Ok(()),
    }
}
