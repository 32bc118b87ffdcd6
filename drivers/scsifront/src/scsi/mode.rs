//! Replies to MODE SENSE.

use super::reply::{clip, field};

/// What a disk's mode data says about writing to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mode {
    /// Writes are refused.
    pub write_protected: bool,
    /// READ and WRITE take the force-unit-access bit.
    pub force_unit_access: bool,
    /// Whether the write cache is on, if the reply had the Caching page.
    pub write_cache: Option<bool>,
}

impl Mode {
    /// The Caching page's code.
    pub const CACHING_PAGE: u8 = 0x08;

    /// Decodes MODE SENSE (6), or gives `None` if it lacks even a header.
    pub fn parse_6(reply: &[u8]) -> Option<Self> {
        let [length, _, flags, descriptors] = field(reply, 0)?;
        let reply = clip(reply, 1 + usize::from(length));
        Some(Self::new(flags, reply.get(4 + usize::from(descriptors)..)))
    }

    /// Decodes MODE SENSE (10), or gives `None` if it lacks even a header.
    pub fn parse_10(reply: &[u8]) -> Option<Self> {
        let length = |offset| {
            field(reply, offset)
                .map(u16::from_be_bytes)
                .map(usize::from)
        };
        let pages = clip(reply, 2 + length(0)?).get(8 + length(6)?..);
        Some(Self::new(*reply.get(3)?, pages))
    }

    fn new(flags: u8, pages: Option<&[u8]>) -> Self {
        Self {
            write_protected: flags & 0x80 != 0,
            force_unit_access: flags & 0x10 != 0,
            write_cache: pages.and_then(write_cache),
        }
    }
}

fn write_cache(mut pages: &[u8]) -> Option<bool> {
    const SAVEABLE: u8 = 0x80;
    const SUBPAGE: u8 = 0x40;
    const WRITE_CACHE_ENABLED: u8 = 0x04;
    loop {
        let [code, length, flags] = field(pages, 0)?;
        if code & !SAVEABLE == Mode::CACHING_PAGE {
            return (length != 0).then_some(flags & WRITE_CACHE_ENABLED != 0);
        }
        let size = match code & SUBPAGE {
            0 => 2 + usize::from(length),
            _ => 4 + usize::from(u16::from_be_bytes(field(pages, 2)?)),
        };
        pages = pages.get(size..)?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_caching_page_is_found_behind_descriptors_and_other_pages() {
        let reply = [
            18, 0, 0x90, 8, // header
            0, 0, 0, 8, 0, 0, 2, 0, // a block descriptor
            0x01, 2, 0xff, 0xff, // error recovery
            0x88, 1, 0x04, // caching
        ];
        let mode = Mode::parse_6(&reply).unwrap();
        assert!(mode.write_protected && mode.force_unit_access);
        assert_eq!(mode.write_cache, Some(true));
        assert_eq!(Mode::parse_6(&reply[..18]).unwrap().write_cache, None);
    }

    #[test]
    fn the_long_form_has_a_longer_header() {
        let mode = Mode::parse_10(&[0, 9, 0, 0x10, 0, 0, 0, 0, 0x08, 1, 0]).unwrap();
        assert!(!mode.write_protected && mode.force_unit_access);
        assert_eq!(mode.write_cache, Some(false));
        assert_eq!(Mode::parse_10(&[0; 7]), None);
    }
}
