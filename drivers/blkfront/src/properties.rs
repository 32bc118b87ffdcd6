//! What a connected backend says about its disk, checked.

use quod_block::{DeviceFlags, Info};
use quod_runtime::PAGE_SIZE;
use quod_xen::{Device, Error, Value};

use crate::abi::{SECTOR_SIZE, VDISK_CDROM, VDISK_READONLY, VDISK_REMOVABLE};

/// How writes are made durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flushing {
    /// The backend offers no way, which is how blkback says that the disk has no write cache.
    Unneeded,
    Flush {
        or_barrier: bool,
    },
    Barrier,
    /// It offered a way and then refused it.
    Withdrawn,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Properties {
    pub(crate) info: Info,
    /// Bytes in the unit of sector numbers on the ring and of the `sectors` key.
    pub(crate) unit: u32,
    pub(crate) flushing: Flushing,
    pub(crate) cdrom: bool,
    pub(crate) persistent: bool,
    /// Zero if it takes no indirect requests.
    pub(crate) indirect_segments: usize,
}

impl Properties {
    pub(crate) const UNCONNECTED: Self = Self {
        info: Info::new(SECTOR_SIZE, 0),
        unit: SECTOR_SIZE,
        flushing: Flushing::Unneeded,
        cdrom: false,
        persistent: false,
        indirect_segments: 0,
    };

    /// Reads them. With `logical_units`, the backend counts in the disk's own sectors.
    pub(crate) async fn read(device: &Device, logical_units: bool) -> Result<Self, Error> {
        let [
            sectors,
            logical,
            physical,
            kind,
            mode,
            flush,
            barrier,
            persistent,
            indirect,
            discard @ ..,
        ] = device
            .read_backend([
                "sectors",
                "sector-size",
                "physical-sector-size",
                "info",
                "mode",
                "feature-flush-cache",
                "feature-barrier",
                "feature-persistent",
                "feature-max-indirect-segments",
                "feature-discard",
                "discard-granularity",
                "discard-alignment",
                "discard-secure",
            ])
            .await?;

        let block_size: u32 = logical.required()?;
        if !block_size.is_power_of_two() || !(SECTOR_SIZE..=PAGE_SIZE as u32).contains(&block_size)
        {
            return Err(logical.invalid("512, 1024, 2048 or 4096"));
        }
        let mut info = Info::new(block_size, 0);
        info.physical_block_size = physical.optional()?.unwrap_or(block_size).max(block_size);
        if !info.physical_block_size.is_power_of_two() {
            return Err(physical.invalid("a power of two"));
        }
        let kind: u32 = kind.optional()?.unwrap_or(0);
        let read_only = kind & (VDISK_READONLY | VDISK_CDROM) != 0 || mode.text() == Some("r");
        info.flags.set(DeviceFlags::READ_ONLY, read_only);
        info.flags.set(
            DeviceFlags::REMOVABLE,
            kind & (VDISK_REMOVABLE | VDISK_CDROM) != 0,
        );
        if !read_only {
            read_discard(&mut info, discard)?;
        }

        let mut properties = Self {
            info,
            unit: if logical_units {
                block_size
            } else {
                SECTOR_SIZE
            },
            flushing: match (flush.flag()?, barrier.flag()?) {
                // blkback fails a flush of a read-only disk.
                _ if read_only => Flushing::Unneeded,
                (true, or_barrier) => Flushing::Flush { or_barrier },
                (false, true) => Flushing::Barrier,
                (false, false) => Flushing::Unneeded,
            },
            cdrom: kind & VDISK_CDROM != 0,
            persistent: persistent.flag()?,
            indirect_segments: indirect.optional()?.unwrap_or(0),
        };
        properties.info.block_count = properties.blocks_in(&sectors)?;
        Ok(properties)
    }

    /// The whole blocks that a value of the `sectors` key amounts to.
    pub(crate) fn blocks_in(&self, sectors: &Value) -> Result<u64, Error> {
        let bytes = sectors.required::<u64>()?.checked_mul(self.unit.into());
        Ok(bytes.ok_or_else(|| sectors.invalid("a size below 16 EiB"))?
            / u64::from(self.info.block_size))
    }

    /// `blocks` in the ring's unit.
    pub(crate) fn units(&self, blocks: u64) -> u64 {
        blocks * u64::from(self.info.block_size / self.unit)
    }
}

fn read_discard(
    info: &mut Info,
    [offered, granularity, alignment, secure]: [Value; 4],
) -> Result<(), Error> {
    if !offered.flag()? {
        return Ok(());
    }
    info.flags |= DeviceFlags::TRIM;
    info.flags.set(DeviceFlags::SECURE_TRIM, secure.flag()?);
    info.trim_granularity = granularity.optional()?.unwrap_or(0).max(info.block_size);
    info.trim_alignment = alignment.optional()?.unwrap_or(0);
    for (bytes, key) in [
        (info.trim_granularity, granularity),
        (info.trim_alignment, alignment),
    ] {
        if !bytes.is_multiple_of(info.block_size) {
            return Err(key.invalid("a whole number of sectors"));
        }
    }
    Ok(())
}
