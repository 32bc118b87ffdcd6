//! The bytes of a disk, in pages that copies share until they are written.

use std::cell::OnceCell;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use sha2::{Digest, Sha256};

const PAGE: usize = 4096;

/// A SHA-256 hash that stands for every byte of a disk.
pub type Fingerprint = [u8; 32];

#[derive(Clone)]
struct Page {
    bytes: [u8; PAGE],
    hash: OnceCell<Fingerprint>,
}

impl Page {
    /// `bytes`, and then zeroes.
    fn holding(bytes: &[u8]) -> Rc<Self> {
        let mut page = Self {
            bytes: [0; PAGE],
            hash: OnceCell::new(),
        };
        page.bytes[..bytes.len()].copy_from_slice(bytes);
        Rc::new(page)
    }
}

/// What a disk holds. A crash state differs from the one before it in a few pages, and costs only
/// those to make, to hash and to put in a file.
#[derive(Clone)]
pub struct Contents {
    pages: Vec<Rc<Page>>,
    len: usize,
}

impl Contents {
    pub fn new(bytes: &[u8]) -> Self {
        let mut pages = Vec::<Rc<Page>>::new();
        for part in bytes.chunks(PAGE) {
            // Most of a new disk is long runs of one byte.
            let same = pages.last().filter(|last| last.bytes == *part).cloned();
            pages.push(same.unwrap_or_else(|| Page::holding(part)));
        }
        Self {
            pages,
            len: bytes.len(),
        }
    }

    pub fn zeroes(len: usize) -> Self {
        Self {
            pages: vec![Page::holding(&[]); len.div_ceil(PAGE)],
            len,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The bytes of `range`, in order, cut at the ends of pages.
    pub fn parts(&self, range: Range<usize>) -> impl Iterator<Item = &[u8]> {
        assert!(range.end <= self.len, "a read past the end of the disk");
        pieces(range).map(|(index, within)| &self.pages[index].bytes[within])
    }

    pub fn read(&self, range: Range<usize>) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(range.len());
        self.parts(range)
            .for_each(|part| bytes.extend_from_slice(part));
        bytes
    }

    pub fn to_vec(&self) -> Vec<u8> {
        self.read(0..self.len)
    }

    pub fn write(&mut self, offset: usize, mut bytes: &[u8]) {
        let end = offset + bytes.len();
        assert!(end <= self.len, "a write past the end of the disk");
        for (index, within) in pieces(offset..end) {
            let part = bytes.split_off(..within.len()).unwrap();
            let page = Rc::make_mut(&mut self.pages[index]);
            page.bytes[within].copy_from_slice(part);
            page.hash.take();
        }
    }

    /// Puts the whole pages of `source` that `range` covers at `offset`.
    pub fn share(&mut self, offset: usize, source: &Self, range: Range<usize>) {
        assert!((offset | range.start | range.end).is_multiple_of(PAGE));
        let pages = &source.pages[range.start / PAGE..range.end / PAGE];
        self.pages[offset / PAGE..][..pages.len()].clone_from_slice(pages);
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let mut hashes = Vec::with_capacity(self.pages.len());
        for page in &self.pages {
            hashes.push(
                *page
                    .hash
                    .get_or_init(|| Sha256::digest(&page.bytes[..]).into()),
            );
        }
        let whole = Sha256::new_with_prefix(self.len.to_le_bytes());
        whole.chain_update(hashes.as_flattened()).finalize().into()
    }

    /// Makes `file`, which holds `old`, hold this instead.
    pub fn save_over(&self, old: &Self, file: &File) -> io::Result<()> {
        if old.len != self.len {
            file.set_len(0)?;
            file.set_len(self.len as u64)?;
            return self.save_over(&Self::zeroes(self.len), file);
        }
        for (index, (new, old)) in self.pages.iter().zip(&old.pages).enumerate() {
            if !Rc::ptr_eq(new, old) && new.bytes != old.bytes {
                let len = PAGE.min(self.len - index * PAGE);
                file.write_all_at(&new.bytes[..len], (index * PAGE) as u64)?;
            }
        }
        Ok(())
    }

    /// Takes on the bytes of `file`, and keeps sharing the pages that are the same there.
    pub fn reload(&mut self, file: &File) -> io::Result<()> {
        // Small enough to be still in the processor's cache when it is compared.
        const BATCH: usize = 16;
        let mut buffer = vec![0; BATCH * PAGE];
        for (index, pages) in self.pages.chunks_mut(BATCH).enumerate() {
            let offset = index * BATCH * PAGE;
            let bytes = &mut buffer[..(BATCH * PAGE).min(self.len - offset)];
            file.read_exact_at(bytes, offset as u64)?;
            for (page, part) in pages.iter_mut().zip(bytes.chunks(PAGE)) {
                if !page.bytes.starts_with(part) {
                    *page = Page::holding(part);
                }
            }
        }
        Ok(())
    }
}

/// Each page that `range` touches, with the part of it that is touched.
fn pieces(range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    (range.start / PAGE..range.end.div_ceil(PAGE)).map(move |index| {
        let start = index * PAGE;
        let within = range.start.saturating_sub(start)..PAGE.min(range.end - start);
        (index, within)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Rng, random_bytes};

    #[test]
    fn copies_files_and_fingerprints_follow_every_write() {
        let (mut rng, file) = (Rng::with_seed(1), tempfile::tempfile().unwrap());
        let mut model = vec![7; 20 * PAGE + 512];
        let mut contents = Contents::new(&model);
        contents.save_over(&Contents::zeroes(0), &file).unwrap();
        for seed in 0..50 {
            let (mut old, old_model) = (contents.clone(), model.clone());
            let at = rng.usize(..model.len());
            let mut bytes = random_bytes(seed, rng.usize(1..=(3 * PAGE).min(model.len() - at)));
            bytes[0] = !model[at];
            contents.write(at, &bytes);
            model[at..][..bytes.len()].copy_from_slice(&bytes);

            assert_eq!(contents.read(at..at + bytes.len()), bytes);
            assert!(contents.to_vec() == model && old.to_vec() == old_model);
            assert_eq!(contents.fingerprint(), Contents::new(&model).fingerprint());
            assert_ne!(contents.fingerprint(), old.fingerprint());
            contents.save_over(&old, &file).unwrap();
            old.reload(&file).unwrap();
            assert!(old.to_vec() == model);
        }
    }
}
