//! The name of a differencing VHD's parent.
//!
//! The header holds a name, often without its folder. Locators hold the path, once for each kind of
//! host, and blktap and Hyper-V go by those.

use alloc::string::String;

use quod_block::Disk;
use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::header::DynamicHeader;
use crate::end::End;
use crate::error::{Error, Result, ensure};
use crate::header::{Backing, read_bytes};

/// Linux's longest path, in UTF-16.
const MAX_LOCATOR_BYTES: u32 = 8 << 10;

/// Where one spelling of the parent's path is stored.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Locator {
    platform: [u8; 4],
    space: U32,
    length: U32,
    reserved: U32,
    offset: U64,
}

fn from_utf16(units: impl Iterator<Item = u16>) -> String {
    let characters = char::decode_utf16(units.take_while(|&unit| unit != 0));
    (characters.map(|found| found.unwrap_or(char::REPLACEMENT_CHARACTER))).collect()
}

impl Locator {
    /// Its path with forward slashes, unless it is unused, of a kind that holds no text, or damaged.
    async fn read(&self, disk: &Disk) -> Result<Option<String>> {
        let (offset, length) = (self.offset.get(), self.length.get());
        if !matches!(&self.platform, b"W2ru" | b"W2ku" | b"MacX")
            || length > MAX_LOCATOR_BYTES
            || End::of(disk).check(offset, length.into()).is_err()
        {
            return Ok(None);
        }
        let bytes = read_bytes(disk, offset, length.into()).await?;
        let text = match &self.platform {
            b"MacX" => String::from_utf8_lossy(&bytes).into_owned(),
            _ => {
                let units = bytes.as_chunks().0.iter().copied().map(u16::from_le_bytes);
                from_utf16(units).replace('\\', "/")
            }
        };
        let text = text.replacen("file://localhost/", "/", 1);
        let path = text.trim_end_matches('\0').trim_start_matches("file://");
        let path = path.trim_start_matches("./");
        Ok((!path.is_empty()).then(|| path.into()))
    }
}

/// Whether `path` starts from a drive or a share of Windows, which mean nothing here.
fn is_on_windows(path: &str) -> bool {
    matches!(path.as_bytes(), [_, b':', ..] | [b'/', b'/', ..])
}

/// The parent of the differencing VHD on `disk` that has this `header`.
pub(super) async fn find(disk: &Disk, header: &DynamicHeader) -> Result<Backing> {
    let stated = from_utf16(header.parent_name.iter().map(|unit| unit.get()));
    let stated = String::from(stated.rsplit('\\').next().unwrap_or_default());
    // XCP-ng's tools can put a VHD over a raw disk, and then leave out the id. Any file of the
    // right name would pass for that parent, so only its path may lead to it.
    let is_raw = header.parent_unique_id == [0; 16];
    let mut path = None::<String>;
    for locator in &header.parent_locators {
        if path.as_deref().is_none_or(is_on_windows) {
            path = locator.read(disk).await?.or(path);
        }
    }
    let (name, other_name) = match path {
        Some(path) if is_raw => (path, None),
        Some(path) if !is_on_windows(&path) || stated.is_empty() => {
            let other = Some(stated).filter(|stated| !stated.is_empty() && *stated != path);
            (path, other)
        }
        _ => {
            let used = (header.parent_locators.iter()).find(|it| it.platform != [0; 4]);
            if let Some(used) = used.filter(|_| is_raw) {
                let (field, value) = ("parent locator", used.offset.get());
                return Err(Error::Header { field, value });
            }
            (stated, None)
        }
    };
    ensure(!name.is_empty(), "length of the parent's name", 0_u64)?;
    Ok(Backing {
        name,
        format: Some(if is_raw { "raw" } else { "vpc" }.into()),
        other_name,
    })
}
