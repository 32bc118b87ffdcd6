//! Damaged LVM metadata, behind checksums that are right.
//!
//! The first byte of the input chooses where the text lies and which other disks there are. The
//! next are laid over the label and over the header of the metadata area, and the rest is the text.

use quod_block::{ByteOffset, Disk, Extent, RamDisk, Request, Sector};
use quod_lvm::{Group, PhysicalVolume};
use quod_runtime::Runtime;
use quod_tests::lvm::{AREA, Label, group, seal_headers, volume};

use crate::Target;

pub const GROUPS: Target = Target {
    name: "lvm",
    run: |input| _ = open_volumes(input),
    seeds,
};

/// The parts of the two headers that have fields in them.
const HEADERS: [std::ops::Range<usize>; 2] = [512..672, AREA.start..AREA.start + 64];
const HEADER_BYTES: usize = 160 + 64;
const DISK_BYTES: u64 = 1 << 20;

/// The bits of the first byte.
const TEXT_WRAPS: u8 = 1;
const OTHER_HAS_METADATA: u8 = 2;
const OTHER_IS_MISSING: u8 = 4;
const OTHER_IS_CLONED: u8 = 8;

fn seeds() -> Vec<Vec<u8>> {
    let wide = volume("wide", &[(2, r#""b", 0"#), (4, r#""a", 4, "b", 6"#)]);
    let root = volume("root", &[(2, r#""a", 0"#)]);
    let store = volume("store", &[(1, r#""a", 2"#)]);
    let snapshot = volume("snapshot0", &[(2, r#""a", 0"#)]).replace(
        r#""striped""#,
        r#""snapshot" origin = "root" cow_store = "store""#,
    );
    [vec![root.clone(), wide], vec![root, store, snapshot]]
        .map(|volumes| {
            [
                &[0; 1 + HEADER_BYTES],
                group("rl", 'g', 1, "ab", &volumes).as_bytes(),
            ]
            .concat()
        })
        .into()
}

/// Returns how many volumes opened.
fn open_volumes(input: &[u8]) -> usize {
    let Some(([choice, changes @ ..], text)) = input.split_first_chunk::<{ 1 + HEADER_BYTES }>()
    else {
        return 0;
    };
    let has = |bit: u8| choice & bit != 0;
    let mut first = Label::new('a', &text[..text.len().min(AREA.len() / 2)]);
    if has(TEXT_WRAPS) {
        first.offset = AREA.len() - 100;
    }
    let mut first = first.to_bytes();
    for (at, change) in HEADERS.into_iter().flatten().zip(changes) {
        first[at] ^= change;
    }
    seal_headers(&mut first);
    let second = match has(OTHER_HAS_METADATA) {
        true => group("rl", 'g', 0, "ab", &[]),
        false => String::new(),
    };

    let runtime = Runtime::simulated();
    let opened = runtime.run(async {
        let mut labels = Vec::new();
        for (head, block_size) in [(first, 512), (Label::new('b', &second).to_bytes(), 4096)] {
            let blocks = DISK_BYTES / u64::from(block_size);
            let disk = RamDisk::create(&runtime, block_size, blocks).unwrap();
            for (at, page) in (0..).step_by(4096).zip(head.as_chunks::<4096>().0) {
                if *page != [0; 4096] {
                    disk.write_at(ByteOffset(at), page).await.unwrap();
                }
            }
            labels.push(PhysicalVolume::read(&disk).await.ok()??);
        }
        let other = |is_there: bool| Vec::from_iter(is_there.then_some(&labels[1]));
        let (near, far) = (other(!has(OTHER_IS_MISSING)), other(has(OTHER_IS_CLONED)));
        let group = Group::assemble(&labels[0], &near, &far).await.ok()?;
        let disks = Vec::from_iter(group.volumes().iter().flat_map(|volume| volume.open()));
        check(&disks).await;
        Some(disks.len())
    });
    runtime.cancel_all();
    opened.unwrap_or(0)
}

/// Each volume takes I/O at both its ends, and no write to one shows in another.
async fn check(volumes: &[Disk]) {
    let ends = |disk: &Disk| [0, disk.info().size() - 1].map(ByteOffset);
    let writable = || {
        (1..=u8::MAX)
            .zip(volumes)
            .filter(|(_, disk)| !disk.info().is_read_only())
    };
    for (mark, disk) in writable() {
        let blocks = disk.info().block_count;
        disk.queue(Request::zero(Sector(0), blocks)).await.unwrap();
        disk.allocation(Extent::new(Sector(0), blocks))
            .await
            .unwrap();
        for at in ends(disk) {
            disk.write_at(at, &[mark]).await.unwrap();
        }
    }
    for (mark, disk) in writable() {
        let mut start = vec![0; disk.info().size().min(20 << 10) as usize];
        disk.read_at(ByteOffset(0), &mut start).await.unwrap();
        let mut last = [0];
        disk.read_at(ends(disk)[1], &mut last).await.unwrap();
        assert_eq!([start[0], last[0]], [mark; 2]);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_seeds_are_sound_groups() {
        let opened = super::seeds()
            .into_iter()
            .map(|seed| super::open_volumes(&seed));
        assert!(opened.eq([2, 1]));
    }
}
