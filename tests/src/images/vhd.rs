//! VHDs that QEMU cannot make: differencing ones, and ones whose blocks are only partly there.

use std::collections::BTreeMap;

use crate::Rng;
use crate::crash::STALE;

const SECTOR: usize = 512;
/// Where the footer's copy, the dynamic disk header and the parent's locator are followed by the
/// block table.
const TABLE_OFFSET: usize = 4 * SECTOR;

/// A dynamic VHD, or with a parent a differencing one.
pub struct Vhd {
    /// The size of its content in bytes.
    pub size: usize,
    /// The size of its blocks in bytes.
    pub block_size: usize,
    /// Its unique id.
    pub id: [u8; 16],
    /// The name and unique id of its parent.
    pub parent: Option<(String, [u8; 16])>,
    /// The sectors that it holds, by number, each filled with one byte.
    pub sectors: BTreeMap<usize, u8>,
}

fn put(bytes: &mut [u8], at: usize, value: &[u8]) {
    bytes[at..][..value.len()].copy_from_slice(value);
}

fn seal(structure: &mut [u8], checksum_at: usize) {
    put(structure, checksum_at, &[0; 4]);
    let sum: u32 = structure.iter().map(|&byte| u32::from(byte)).sum();
    put(structure, checksum_at, &(!sum).to_be_bytes());
}

/// Changes a VHD's footer and any copy of it, and corrects their checksums.
pub fn edit_vhd_footers(image: &mut [u8], change: impl Fn(&mut [u8])) {
    for at in [0, image.len() - SECTOR] {
        let footer = &mut image[at..][..SECTOR];
        if footer.starts_with(b"conectix") {
            change(footer);
            seal(footer, 64);
        }
    }
}

/// Corrects the checksums of a dynamic or differencing VHD whose headers are in its first sectors.
pub fn reseal_vhd(image: &mut [u8]) {
    if let Some(headers) = image.first_chunk_mut::<{ 3 * SECTOR }>() {
        seal(&mut headers[..SECTOR], 64);
        seal(&mut headers[SECTOR..], 36);
    }
}

impl Vhd {
    /// One with no sectors and no parent, whose id is made of the byte `id`.
    pub fn new(size: usize, block_size: usize, id: u8) -> Self {
        Self {
            size,
            block_size,
            id: [id; 16],
            parent: None,
            sectors: BTreeMap::new(),
        }
    }

    /// Gives it random runs of sectors, which start anywhere and end at multiples of `alignment`.
    pub fn scribble(&mut self, seed: u64, alignment: usize) {
        let mut rng = Rng::with_seed(seed);
        for _ in 0..30 {
            let start = rng.usize(..self.size / SECTOR - 200 - alignment);
            let run = start..(start + rng.usize(1..200)).next_multiple_of(alignment);
            self.sectors.extend(run.map(|sector| (sector, rng.u8(..))));
        }
    }

    /// Its content over `base`, which is the content of its parent, or zeroes.
    pub fn content_over(&self, mut base: Vec<u8>) -> Vec<u8> {
        base.resize(self.size, 0);
        for (sector, &byte) in &self.sectors {
            base[sector * SECTOR..][..SECTOR].fill(byte);
        }
        base
    }

    /// The file. Sectors that it does not hold have stale bytes, as on a logical volume.
    pub fn to_bytes(&self) -> Vec<u8> {
        let parent = self.parent.as_ref().map_or("", |(name, _)| name);
        self.with_locator(*b"W2ru", parent)
    }

    /// The same, with this `kind` of locator and this `path` in it.
    pub fn with_locator(&self, kind: [u8; 4], path: &str) -> Vec<u8> {
        let blocks = self.size.div_ceil(self.block_size);
        let block_sectors = self.block_size / SECTOR;
        let bitmap_bytes = block_sectors.div_ceil(8).next_multiple_of(SECTOR);
        let mut file = self.footer();
        file.extend(self.header_and_locator(blocks, kind, path));
        file.resize(TABLE_OFFSET + (blocks * 4).next_multiple_of(SECTOR), 0xff);

        let mut places = BTreeMap::new();
        for (sector, &byte) in self.sectors.iter().rev() {
            let (block, within) = (sector / block_sectors, sector % block_sectors);
            let place = *places.entry(block).or_insert_with(|| {
                let place = file.len();
                let entry = (place / SECTOR) as u32;
                put(&mut file, TABLE_OFFSET + block * 4, &entry.to_be_bytes());
                file.resize(place + bitmap_bytes, 0);
                file.resize(place + bitmap_bytes + self.block_size, STALE);
                place
            });
            file[place + within / 8] |= 0x80 >> (within % 8);
            file[place + bitmap_bytes + within * SECTOR..][..SECTOR].fill(byte);
        }
        file.extend(self.footer());
        file
    }

    fn footer(&self) -> Vec<u8> {
        let (mut footer, size) = (vec![0; SECTOR], (self.size as u64).to_be_bytes());
        let disk_type = if self.parent.is_some() { 4 } else { 3 };
        put(&mut footer, 0, b"conectix\0\0\0\x02\0\x01\0\0");
        put(&mut footer, 16, &(SECTOR as u64).to_be_bytes());
        put(&mut footer, 28, b"tap\0\0\x01\0\x03");
        put(&mut footer, 40, &[size, size].concat());
        put(&mut footer, 56, &[0, 1, 4, 17, 0, 0, 0, disk_type]);
        put(&mut footer, 68, &self.id);
        seal(&mut footer, 64);
        footer
    }

    fn header_and_locator(&self, blocks: usize, kind: [u8; 4], path: &str) -> Vec<u8> {
        let mut bytes = vec![0; 3 * SECTOR];
        put(&mut bytes, 0, b"cxsparse\xff\xff\xff\xff\xff\xff\xff\xff");
        put(&mut bytes, 16, &(TABLE_OFFSET as u64).to_be_bytes());
        let fields = [1 << 16, blocks as u32, self.block_size as u32];
        put(&mut bytes, 24, fields.map(u32::to_be_bytes).as_flattened());
        if let Some((name, id)) = &self.parent {
            let big: Vec<_> = name.encode_utf16().flat_map(u16::to_be_bytes).collect();
            let path: Vec<u8> = match &kind {
                b"MacX" => path.into(),
                _ => path.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            };
            let locator = [SECTOR, path.len(), 0, 0, 3 * SECTOR];
            put(&mut bytes, 40, id);
            put(&mut bytes, 64, &big);
            put(&mut bytes, 576, &kind);
            let locator = locator.map(|field| (field as u32).to_be_bytes());
            put(&mut bytes, 580, locator.as_flattened());
            put(&mut bytes, 2 * SECTOR, &path);
        }
        seal(&mut bytes[..2 * SECTOR], 36);
        bytes
    }
}
