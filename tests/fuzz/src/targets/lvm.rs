//! Damaged LVM metadata, behind checksums that are right.
//!
//! The input is laid over the label and over the header of the metadata area, and the rest of it is
//! the text.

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
                &[0; HEADER_BYTES],
                group("rl", 'g', 1, "ab", &volumes).as_bytes(),
            ]
            .concat()
        })
        .into()
}

/// Returns how many volumes opened.
fn open_volumes(input: &[u8]) -> usize {
    let (changes, text) = input.split_at(input.len().min(HEADER_BYTES));
    let mut first = Label::new('a', &text[..text.len().min(AREA.len() - 512)]).to_bytes();
    for (at, change) in HEADERS.into_iter().flatten().zip(changes) {
        first[at] ^= change;
    }
    seal_headers(&mut first);

    let runtime = Runtime::simulated();
    let opened = runtime.run(async {
        let mut labels = Vec::new();
        for (head, block_size) in [(first, 512), (Label::new('b', "").to_bytes(), 4096)] {
            let blocks = DISK_BYTES / u64::from(block_size);
            let disk = RamDisk::create(&runtime, block_size, blocks).unwrap();
            let used = head.len().min(AREA.start + 512 + text.len());
            disk.write_at(ByteOffset(0), &head[..used]).await.unwrap();
            labels.push(PhysicalVolume::read(&disk).await.ok()??);
        }
        let group = Group::assemble(&labels[0], &[&labels[1]], &[]).await.ok()?;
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
