//! Where a volume's structures lie, from its boot sector.

use core::ops::Range;

use crate::kind::Kind;
use crate::probe::number;

/// The number of the first data cluster.
pub const FIRST_CLUSTER: u32 = 2;

pub struct Geometry {
    pub kind: Kind,
    /// The volume's length in bytes.
    pub size: u64,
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
    /// The byte of the boot sector that marks the volume as in use, and the bit in it.
    pub dirty_flag: Option<(u64, u8)>,
    /// The place of FAT32's FSInfo sector.
    pub info_sector: Option<u64>,
}

impl Geometry {
    /// Reads the parameter block of FAT12, FAT16 or FAT32. Like Linux, it asks for neither a jump
    /// at the start of the sector nor a signature at its end.
    pub fn of_fat(boot: &[u8; 512], kind: Kind) -> Result<Self, &'static str> {
        let field = |at: usize, len: usize| number(&boot[at..at + len]);
        let either = |short, long| if short == 0 { long } else { short };
        let (sector, reserved, tables) = (field(11, 2), field(14, 2), field(16, 1));
        let is_32 = kind == Kind::Fat32;
        let table_bytes = either(field(22, 2), field(36, 4)) * sector;
        let root_start = reserved * sector + tables * table_bytes;
        let root_bytes = field(17, 2) * 32;
        let data_start = root_start + root_bytes.next_multiple_of(sector);
        let size = either(field(19, 2), field(32, 4)) * sector;
        let cluster_shift = (sector * field(13, 1)).trailing_zeros();
        let (bits, most) = match kind {
            Kind::Fat12 => (12, 4084),
            Kind::Fat16 => (16, 65_524),
            _ => (32, 0x0fff_fff5),
        };
        // Clusters that the FAT has no entry for are not used.
        let listed = (table_bytes * 8 / bits).saturating_sub(FIRST_CLUSTER.into());
        let clusters = (size.saturating_sub(data_start) >> cluster_shift).min(listed);
        if clusters == 0 || clusters > most {
            return Err("its count of clusters is impossible");
        } else if !is_32 && root_bytes == 0 {
            return Err("it has no root directory");
        }
        // FAT32 can turn mirroring off, and name the one FAT in use.
        let only = (is_32 && boot[40] & 0x80 != 0).then(|| field(40, 1) & 0xf);
        if only.is_some_and(|active| active >= tables) {
            return Err("its active FAT does not exist");
        }
        let table_start = reserved * sector + only.unwrap_or(0) * table_bytes;
        let state = if is_32 { 65 } else { 37 };
        Ok(Self {
            kind,
            size,
            table: table_start..table_start + table_bytes,
            copies: only.map_or(tables, |_| 1),
            fixed_root: root_start..root_start + if is_32 { 0 } else { root_bytes },
            root_cluster: if is_32 { field(44, 4) as u32 } else { 0 },
            data_start,
            cluster_shift,
            end_cluster: FIRST_CLUSTER + clusters as u32,
            // Without the extended signature after it, that byte is boot code.
            dirty_flag: matches!(boot[state + 1], 0x28 | 0x29).then_some((state as u64, 1)),
            info_sector: (is_32 && (1..reserved).contains(&field(48, 2)))
                .then(|| field(48, 2) * sector),
        })
    }

    /// Reads the boot sector of exFAT.
    pub fn of_exfat(boot: &[u8; 512]) -> Result<Self, &'static str> {
        let parsed = hadris_fat_raw::exfat::parse_boot(&bytemuck::pod_read_unaligned(boot));
        let found = parsed.or(Err("its boot sector is wrong"))?;
        let end_cluster = found.max_cluster() + 1;
        Ok(Self {
            kind: Kind::ExFat,
            size: found.volume_len(),
            table: found.fat_start()..found.fat_start() + 4 * u64::from(end_cluster),
            copies: 1,
            fixed_root: 0..0,
            root_cluster: found.root(),
            data_start: found.heap_start(),
            cluster_shift: found.cluster_shift().into(),
            end_cluster,
            dirty_flag: Some((106, 2)),
            info_sector: None,
        })
    }

    /// Whether this is exFAT. In a build with only one of the families it is a constant, so the
    /// code for the other is left out.
    #[inline(always)]
    pub fn is_exfat(&self) -> bool {
        cfg!(feature = "exfat") && (!cfg!(feature = "fat") || self.kind == Kind::ExFat)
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
        u32::try_from(bytes.div_ceil(self.bytes(1))).unwrap_or(u32::MAX)
    }

    /// The bytes of the disk that `clusters` are.
    pub fn place(&self, clusters: &Range<u32>) -> Range<u64> {
        let start = |cluster| self.data_start + self.bytes(cluster - FIRST_CLUSTER);
        start(clusters.start)..start(clusters.end)
    }

    /// The place of `cluster`'s entry in the FAT.
    pub fn entry(&self, cluster: u32) -> u64 {
        let cluster = u64::from(cluster);
        self.table.start
            + match self.kind {
                Kind::Fat12 => cluster * 3 / 2,
                Kind::Fat16 => cluster * 2,
                _ => cluster * 4,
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

    /// The most slots that a directory may have.
    pub fn most_slots(&self) -> usize {
        if self.is_exfat() { 8 << 20 } else { 1 << 16 }
    }
}
