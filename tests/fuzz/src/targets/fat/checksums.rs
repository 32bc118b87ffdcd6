//! Making exFAT's checksums right again after damage, as an attacker would.

use std::ops::Range;

use quod_block::{ByteOffset, Disk};
use quod_tests::filesystems::Image;

const SECTOR: usize = 512;
const SLOT: usize = 32;
const UPCASE: u8 = 0x82;
const FILE: u8 = 0x85;
const STREAM: u8 = 0xc0;
const NAME: u8 = 0xc1;

fn number(bytes: &[u8]) -> usize {
    (bytes.iter().rev()).fold(0, |number, &byte| number << 8 | usize::from(byte))
}

fn sum32(parts: &[&[u8]]) -> [u8; 4] {
    let step = |sum: u32, &byte: &u8| sum.rotate_right(1).wrapping_add(byte.into());
    parts.iter().copied().flatten().fold(0, step).to_le_bytes()
}

fn sum16(parts: &[&[u8]]) -> [u8; 2] {
    let step = |sum: u16, &byte: &u8| sum.rotate_right(1).wrapping_add(byte.into());
    parts.iter().copied().flatten().fold(0, step).to_le_bytes()
}

/// Where the cluster starts whose number is in `field`.
fn cluster(boot: &[u8], field: &[u8]) -> usize {
    (number(&boot[88..92]) + (number(field).saturating_sub(2) << boot[109])) * SECTOR
}

/// Where the Up-case Table entry is.
fn upcase_entry(volume: &[u8]) -> usize {
    let mut slots = (cluster(volume, &volume[96..100])..).step_by(SLOT);
    slots.find(|&at| volume[at] == UPCASE).unwrap()
}

/// Gives a new volume an up-case table that ends with Latin-1. The usual one would take most of an
/// input's time, and draw most of its damage.
pub fn shorten_upcase(image: &Image) {
    let units = [0xffff, 0x61].into_iter().chain(0x41..=0x5a);
    let units = units.chain([0xffff, 0x65]).chain(0xc0..=0xd6);
    let mut table: Vec<_> = units.flat_map(u16::to_le_bytes).collect();
    let volume = image.bytes();
    let at = upcase_entry(&volume);
    image.patch(at as u64 + 4, &sum32(&[&table]));
    image.patch(at as u64 + 24, &(table.len() as u64).to_le_bytes());
    table.resize(number(&volume[at + 24..at + 32]), 0);
    image.patch(cluster(&volume, &volume[at + 20..at + 24]) as u64, &table);
}

/// What the checksums of a sound volume cover.
pub struct Checksums {
    boot: Vec<u8>,
    /// The part of the volume from its up-case table to its last directory, and its content. The
    /// places below count from its start.
    region: Range<usize>,
    sound: Vec<u8>,
    upcase_entry: usize,
    /// The slots of files' entry sets, in order.
    slots: Vec<usize>,
}

impl Checksums {
    /// No directory of `volume` has a cluster amid those of an entry set of another.
    pub fn new(volume: &[u8]) -> Self {
        let entry = upcase_entry(volume);
        let start = cluster(volume, &volume[entry + 20..entry + 24]);
        let slots = (entry..volume.len()).step_by(SLOT);
        let slots = slots.filter(|&at| matches!(volume[at], FILE | STREAM | NAME));
        let slots: Vec<_> = slots.map(|at| at - start).collect();
        let region = start..(start + slots.last().unwrap() + SLOT).next_multiple_of(SECTOR);
        let checksums = Self {
            boot: volume[..12 * SECTOR].into(),
            sound: volume[region.clone()].into(),
            region,
            upcase_entry: entry - start,
            slots,
        };
        // Sealing what is sound changes nothing, or these are not exFAT's checksums.
        let (mut boot, mut region) = (checksums.boot.clone(), checksums.sound.clone());
        seal_boot(&mut boot);
        checksums.seal_region(&mut region, true);
        assert!(boot == checksums.boot && region == checksums.sound);
        checksums
    }

    /// Recomputes those of `disk`, which holds a damaged copy of the volume.
    pub async fn renew(&self, disk: &Disk) {
        patch(disk, 0, &self.boot, &seal_boot).await;
        let seal = |region: &mut [u8]| self.seal_region(region, false);
        patch(disk, self.region.start, &self.sound, &seal).await;
    }

    /// Seals the up-case table, and the entry sets that have changed, or `all`.
    fn seal_region(&self, region: &mut [u8], all: bool) {
        let entry = &region[self.upcase_entry..][..SLOT];
        let start = cluster(&self.boot, &entry[20..24]).checked_sub(self.region.start);
        let table = start.and_then(|start| region.get(start..)?.get(..number(&entry[24..])));
        if let Some(sum) = table.map(|table| sum32(&[table])) {
            region[self.upcase_entry + 4..][..4].copy_from_slice(&sum);
        }
        for (index, &at) in self.slots.iter().enumerate() {
            if region[at] == FILE
                && let Some(places @ [_, _, ..]) = self.slots[index..].get(..=region[at + 1].into())
                && (all
                    || (places.iter()).any(|&at| region[at..][..SLOT] != self.sound[at..][..SLOT]))
            {
                seal_set(region, places);
            }
        }
    }
}

/// Has `seal` go over the bytes at `at` if they are no longer `sound`.
async fn patch(disk: &Disk, at: usize, sound: &[u8], seal: &dyn Fn(&mut [u8])) {
    let mut damaged = vec![0; sound.len()];
    let offset = |index: usize| ByteOffset((at + index * SECTOR) as u64);
    disk.read_at(offset(0), &mut damaged).await.unwrap();
    if damaged != sound {
        let mut sealed = damaged.clone();
        seal(&mut sealed);
        for (index, sector) in sealed.chunks(SECTOR).enumerate() {
            if *sector != damaged[index * SECTOR..][..SECTOR] {
                disk.write_at(offset(index), sector).await.unwrap();
            }
        }
    }
}

fn seal_boot(boot: &mut [u8]) {
    // The flags and the percentage in use do not count.
    let sum = sum32(&[&boot[..106], &boot[108..112], &boot[113..11 * SECTOR]]);
    boot[11 * SECTOR..].as_chunks_mut().0.fill(sum);
}

/// Renews the name's hash and the checksum of the set whose slots are at `places`.
fn seal_set(region: &mut [u8], places: &[usize]) {
    let slots = places.iter().map(|&at| &region[at..][..SLOT]);
    let mut set = slots.collect::<Vec<_>>().concat();
    let parts = set.chunks(SLOT).skip(2);
    let units = parts.flat_map(|part| part[2..].as_chunks().0);
    let capitals = (units.take(set[SLOT + 3].into())).flat_map(|&unit| match unit {
        [small @ (0x61..=0x7a | 0xe0..=0xf6), 0] => [small - 32, 0],
        _ => unit,
    });
    let hash = sum16(&[&capitals.collect::<Vec<_>>()]);
    set[SLOT + 4..][..2].copy_from_slice(&hash);
    region[places[1] + 4..][..2].copy_from_slice(&hash);
    region[places[0] + 2..][..2].copy_from_slice(&sum16(&[&set[..2], &set[4..]]));
}
