//! The sizes of clusters and tables, and the arithmetic that follows from them.

use core::ops::Range;

use crate::error::HeaderError;

/// The size of a table entry.
pub(crate) const ENTRY_BYTES: u64 = 8;
/// The block size of the disk that an image presents.
pub(crate) const SECTOR_BYTES: u64 = 512;
/// The most clusters that a table may take.
pub(crate) const MAX_TABLE_SIZE: u32 = 16;

const CLUSTER_SIZES: core::ops::RangeInclusive<u64> = 4 << 10..=64 << 20;
/// No offset exceeds this, so adding a cluster or a table to one cannot overflow.
const MAX_OFFSET_BITS: u32 = 63;

/// A valid pair of cluster size and table size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    cluster_bits: u32,
    table_size: u32,
}

impl Geometry {
    pub fn new(cluster_size: u64, table_size: u32) -> Result<Self, HeaderError> {
        if !cluster_size.is_power_of_two() || !CLUSTER_SIZES.contains(&cluster_size) {
            return Err(HeaderError::ClusterSize(cluster_size));
        }
        if !table_size.is_power_of_two() || table_size > MAX_TABLE_SIZE {
            return Err(HeaderError::TableSize(table_size));
        }
        Ok(Self {
            cluster_bits: cluster_size.ilog2(),
            table_size,
        })
    }

    pub fn cluster_size(self) -> u64 {
        1 << self.cluster_bits
    }

    /// The clusters in a table.
    pub fn table_size(self) -> u32 {
        self.table_size
    }

    pub fn table_bytes(self) -> u64 {
        self.offset_of(self.table_size.into())
    }

    fn table_bits(self) -> u32 {
        (self.table_bytes() / ENTRY_BYTES).ilog2()
    }

    pub fn table_entries(self) -> u64 {
        1 << self.table_bits()
    }

    /// The L1 entry that leads to a cluster of the image.
    pub fn table_of(self, cluster: u64) -> u64 {
        cluster >> self.table_bits()
    }

    /// The cluster that holds a byte.
    pub fn cluster_of(self, offset: u64) -> u64 {
        offset >> self.cluster_bits
    }

    /// The first byte of a cluster.
    pub fn offset_of(self, cluster: u64) -> u64 {
        cluster << self.cluster_bits
    }

    /// The clusters that `bytes` touch.
    pub fn clusters_of(self, bytes: &Range<u64>) -> Range<u64> {
        self.cluster_of(bytes.start)
            ..self.cluster_of(bytes.end) + u64::from(!self.is_aligned(bytes.end))
    }

    /// The bytes of `clusters`.
    pub fn bytes_of(self, clusters: &Range<u64>) -> Range<u64> {
        self.offset_of(clusters.start)..self.offset_of(clusters.end)
    }

    pub fn is_aligned(self, offset: u64) -> bool {
        offset & (self.cluster_size() - 1) == 0
    }

    fn address_bits(self) -> u32 {
        2 * self.table_bits() + self.cluster_bits
    }

    pub fn max_image_size(self) -> u64 {
        1 << self.address_bits().min(MAX_OFFSET_BITS)
    }

    /// Whether the tables map more than 64 bits can count, which makes QEMU refuse the image.
    pub fn overflows_qemu(self) -> bool {
        self.address_bits() >= u64::BITS
    }

    pub fn check_image_size(self, size: u64) -> Result<(), HeaderError> {
        let max = self.max_image_size();
        if size > max {
            Err(HeaderError::ImageTooLarge { size, max })
        } else if !size.is_multiple_of(SECTOR_BYTES) {
            Err(HeaderError::ImageSizeUnaligned(size))
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_geometry_maps_64_tib() {
        let geometry = Geometry::new(64 << 10, 4).unwrap();
        assert_eq!(geometry.offset_of(geometry.table_entries()), 2 << 30);
        assert_eq!(geometry.check_image_size(64 << 40), Ok(()));
        assert!(geometry.check_image_size((64 << 40) + 512).is_err());
    }

    #[test]
    fn the_largest_geometry_does_not_wrap() {
        let geometry = Geometry::new(64 << 20, 16).unwrap();
        assert_eq!(geometry.table_bytes(), 1 << 30);
        assert_eq!(geometry.max_image_size(), 1 << 63);
    }

    #[test]
    fn geometries_that_qemu_refuses_are_known() {
        let overflows = |mib: u64, table| Geometry::new(mib << 20, table).unwrap().overflows_qemu();
        assert!(overflows(2, 16) && overflows(4, 4) && overflows(8, 2));
        assert!(!overflows(2, 8) && !overflows(4, 2));
    }
}
