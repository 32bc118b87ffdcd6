//! Where a volume's structures lie, from its boot sector.

use alloc::format;
use core::ops::Range;

use quod_fs_driver::arithmetic::{Arithmetic, number, span};
use quod_fs_driver::{Kind, ReadOnly};

/// The number of the first data cluster.
pub const FIRST_CLUSTER: u32 = 2;

/// The most FATs that are kept alike.
const MOST_COPIES: u64 = 4;

/// In a build with only one of the families this is a constant, so the code for the other is left out.
#[inline(always)]
fn is_exfat(kind: Kind) -> bool {
    cfg!(feature = "exfat") && (!cfg!(feature = "fat") || kind == Kind::ExFat)
}

/// The mark of a volume that is in use.
#[derive(Clone, Copy)]
pub struct DirtyFlag {
    /// Its byte of the boot sector, and its bit in that.
    pub at: u8,
    pub bit: u8,
    /// That byte as it was when the volume was mounted.
    pub found: u8,
}

pub struct Geometry {
    pub kind: Kind,
    /// Why a volume like this is only read, if so.
    pub read_only: Option<ReadOnly>,
    /// The FAT that is read.
    pub table: Range<u64>,
    /// How many FATs are written, one after the other from that one on.
    pub copies: u64,
    /// The root directory of FAT12 and FAT16, which lies outside the clusters.
    pub fixed_root: Range<u64>,
    pub root_cluster: u32,
    pub data_start: u64,
    pub cluster_shift: u32,
    /// One more than the number of the last cluster.
    pub end_cluster: u32,
    pub dirty_flag: Option<DirtyFlag>,
    /// The place of FAT32's FSInfo sector.
    pub info_sector: Option<u64>,
    pub serial: Option<u32>,
}

impl Geometry {
    /// Reads a boot sector, or says what is wrong with it. It accepts whatever Linux does.
    pub fn new(boot: &[u8; 512], kind: Kind) -> Result<Self, &'static str> {
        if is_exfat(kind) {
            Self::of_exfat(boot)
        } else {
            Self::of_fat(boot, kind)
        }
    }

    /// Reads the parameter block of FAT12, FAT16 or FAT32. Like Linux, it asks for neither a jump
    /// at the start of the sector nor a signature at its end.
    fn of_fat(boot: &[u8; 512], kind: Kind) -> Result<Self, &'static str> {
        let either = |short, long| match number(short) {
            0 => number(long),
            short => short,
        };
        let (sector, reserved) = (number(&boot[11..13]), number(&boot[14..16]));
        let (tables, is_32) = (u64::from(boot[16]), kind == Kind::Fat32);
        if !matches!(sector, 512 | 1024 | 2048 | 4096)
            || !boot[13].is_power_of_two()
            || reserved == 0
            || tables == 0
        {
            return Err("its boot sector is wrong");
        }
        let table_bytes = either(&boot[22..24], &boot[36..40]) * sector;
        let table_start = |table: u64| reserved * sector + table * table_bytes;
        let (root_start, root_bytes) = (table_start(tables), number(&boot[17..19]) << 5);
        let data_start = root_start + root_bytes.round_up(sector);
        let size = either(&boot[19..21], &boot[32..36]) * sector;
        let cluster_shift = sector.ilog2() + boot[13].ilog2();
        let (entries, most) = match kind {
            Kind::Fat12 => ((table_bytes << 1) / 3, 4084),
            Kind::Fat16 => (table_bytes / 2, 65_524),
            _ => (table_bytes / 4, 0x0fff_fff6),
        };
        // Clusters that the FAT has no entry for are not used.
        let listed = entries.minus(FIRST_CLUSTER.into());
        let clusters = (size.minus(data_start) >> cluster_shift).min(listed);
        if clusters == 0 || clusters > most {
            return Err("its count of clusters is impossible");
        } else if !is_32 && root_bytes == 0 {
            return Err("it has no root directory");
        }
        // FAT32 can turn mirroring off, and name the one FAT in use.
        let only = (is_32 && boot[40] & 0x80 != 0).then_some(u64::from(boot[40] & 0xf));
        let only = only.filter(|&active| active < tables);
        let (at, found, signature) = if is_32 {
            (65, boot[65], boot[66])
        } else {
            (37, boot[37], boot[38])
        };
        let info_sector = number(&boot[48..50]);
        // Without the extended signature, the flag and the serial number are boot code.
        let is_extended = matches!(signature, 0x28 | 0x29);
        Ok(Self {
            kind,
            read_only: (tables > MOST_COPIES)
                .then(|| ReadOnly::Feature("of more than four FATs".into())),
            table: span(table_start(only.unwrap_or(0)), table_bytes),
            copies: only.map_or(tables, |_| 1),
            fixed_root: span(root_start, if is_32 { 0 } else { root_bytes }),
            root_cluster: if is_32 {
                number(&boot[44..48]) as u32
            } else {
                0
            },
            data_start,
            cluster_shift,
            end_cluster: FIRST_CLUSTER + clusters as u32,
            serial: is_extended.then(|| number(&boot[usize::from(at) + 2..][..4]) as u32),
            dirty_flag: is_extended.then_some(DirtyFlag { at, bit: 1, found }),
            info_sector: (is_32 && (1..reserved).contains(&info_sector))
                .then_some(info_sector * sector),
        })
    }

    /// Reads the boot sector of exFAT.
    fn of_exfat(boot: &[u8; 512]) -> Result<Self, &'static str> {
        let (sector_shift, cluster_shift) = (
            u32::from(boot[108]),
            u32::from(boot[108]) + u32::from(boot[109]),
        );
        let tables = u64::from(boot[110]);
        // Where FAT has its parameter block, exFAT has zeroes.
        if boot[510..] != [0x55, 0xaa]
            || boot[11..64] != [0; 53]
            || !(9..=12).contains(&sector_shift)
            || cluster_shift > 25
            || !(1..=2).contains(&tables)
        {
            return Err("its boot sector is wrong");
        }
        let bytes = |at: usize| number(&boot[at..at + 4]) << sector_shift;
        let (table_start, table_bytes, data_start) = (bytes(80), bytes(84), bytes(88));
        let clusters = number(&boot[92..96]);
        let entry_bytes = 4 * (clusters + u64::from(FIRST_CLUSTER));
        if !(1..=0xffff_fff5).contains(&clusters) || entry_bytes > table_bytes {
            return Err("its count of clusters is impossible");
        } else if table_start + tables * table_bytes > data_start {
            return Err("its FAT overlaps its clusters");
        }
        let sectors = (data_start + (clusters << cluster_shift)) >> sector_shift;
        let read_only = if tables == 2 {
            Some(ReadOnly::Feature("TexFAT".into()))
        } else if boot[105] != 1 {
            Some(ReadOnly::Feature(format!("revision {}", boot[105])))
        } else if table_start < 24 << sector_shift || sectors > number(&boot[72..80]) {
            Some(ReadOnly::NeedsCheck(
                "its boot sector gives an impossible layout",
            ))
        } else {
            None
        };
        let active = u64::from(boot[106] & 1).min(tables - 1);
        Ok(Self {
            kind: Kind::ExFat,
            read_only,
            table: span(table_start + active * table_bytes, entry_bytes),
            copies: 1,
            fixed_root: 0..0,
            root_cluster: number(&boot[96..100]) as u32,
            data_start,
            cluster_shift,
            end_cluster: FIRST_CLUSTER + clusters as u32,
            dirty_flag: Some(DirtyFlag {
                at: 106,
                bit: 2,
                found: boot[106],
            }),
            info_sector: None,
            serial: Some(number(&boot[100..104]) as u32),
        })
    }

    #[inline(always)]
    pub fn is_exfat(&self) -> bool {
        is_exfat(self.kind)
    }

    /// Where the last cluster ends.
    pub fn size(&self) -> u64 {
        self.data_start + self.bytes(self.cluster_count())
    }

    pub fn cluster_count(&self) -> u32 {
        self.end_cluster - FIRST_CLUSTER
    }

    pub fn is_cluster(&self, cluster: u32) -> bool {
        (FIRST_CLUSTER..self.end_cluster).contains(&cluster)
    }

    /// The length of `clusters` in bytes.
    pub fn bytes(&self, clusters: u32) -> u64 {
        u64::from(clusters) << self.cluster_shift
    }

    /// How many clusters `bytes` take.
    pub fn clusters_for(&self, bytes: u64) -> u32 {
        self.split(bytes.round_up(self.bytes(1))).0
    }

    /// How many whole clusters `bytes` fill, and how many bytes are left over.
    pub fn split(&self, bytes: u64) -> (u32, u64) {
        let whole = u32::try_from(bytes >> self.cluster_shift).unwrap_or(u32::MAX);
        (whole, bytes & !(u64::MAX << self.cluster_shift))
    }

    /// The bytes of the disk that `clusters` are.
    pub fn place(&self, clusters: &Range<u32>) -> Range<u64> {
        let start = |cluster: u32| self.data_start + self.bytes(cluster - FIRST_CLUSTER);
        start(clusters.start)..start(clusters.end)
    }

    /// The place of `cluster`'s entry in the FAT.
    pub fn entry(&self, cluster: u32) -> u64 {
        let cluster = u64::from(cluster);
        self.table.start
            + match self.kind {
                Kind::Fat12 => cluster + cluster / 2,
                Kind::Fat16 => cluster << 1,
                _ => cluster << 2,
            }
    }

    /// The bits of an entry that count. All of them set end a chain.
    pub fn entry_mask(&self) -> u32 {
        match self.kind {
            Kind::Fat12 => 0xfff,
            Kind::Fat16 => 0xffff,
            Kind::Fat32 => 0x0fff_ffff,
            _ => u32::MAX,
        }
    }

    pub fn longest_file(&self) -> u64 {
        if self.is_exfat() {
            i64::MAX.cast_unsigned()
        } else {
            u32::MAX.into()
        }
    }
}

#[cfg(all(test, feature = "fat"))]
mod tests {
    use super::*;

    #[test]
    fn fat32_may_have_as_many_clusters_as_on_linux() {
        const TABLE_SECTORS: u32 = 1 << 21;
        for (clusters, is_valid) in [(0x0fff_fff6, true), (0x0fff_fff7, false)] {
            let mut boot = [0; 512];
            boot[11..17].copy_from_slice(&[0, 2, 1, 1, 0, 1]);
            boot[32..36].copy_from_slice(&(1 + TABLE_SECTORS + clusters).to_le_bytes());
            boot[36..40].copy_from_slice(&TABLE_SECTORS.to_le_bytes());
            assert_eq!(Geometry::new(&boot, Kind::Fat32).is_ok(), is_valid);
        }
    }
}
