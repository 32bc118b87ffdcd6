//! What a connected backend says about its disk, checked.

use quod_block::{DeviceFlags, Info};
use quod_runtime::PAGE_SIZE;
use quod_xen::{Device, Error, Value};

use crate::kind::{Keys, Kind};
use quod_xen::blkif::{SECTOR_SIZE, VDISK_CDROM, VDISK_READONLY, VDISK_REMOVABLE};

/// How writes are made durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flushing {
    /// The backend offers no way, which is how blkback says that the disk has no write cache.
    Unneeded,
    Flush {
        or_barrier: bool,
    },
    /// NetBSD offers flushes for every disk. Only the first tells whether the disk has a cache to
    /// flush: "not supported" then means the same as no offer.
    Untried,
    Barrier,
    /// It offered a way and then refused it.
    Withdrawn,
}

impl Flushing {
    /// Notes that a flush has worked, so that a later refusal is an error.
    pub(crate) fn succeeded(&mut self) {
        if *self == Self::Untried {
            *self = Self::Flush { or_barrier: false };
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Properties {
    pub(crate) kind: Kind,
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
        kind: Kind::Other,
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
            traits,
            mode,
            flush,
            barrier,
            persistent,
            indirect,
            discard @ ..,
        ] = &device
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
        // The size is only a hint, and for NVMe it can be a preferred write size such as 48 KiB.
        // What is aligned to that is also aligned to the largest power of two that divides it.
        let hint: u32 = physical.optional()?.unwrap_or(0);
        info.physical_block_size = (hint & hint.wrapping_neg()).max(block_size);
        let traits: u32 = traits.optional()?.unwrap_or(0);
        let read_only = traits & (VDISK_READONLY | VDISK_CDROM) != 0 || mode.text() == Some("r");
        info.flags.set(DeviceFlags::READ_ONLY, read_only);
        info.flags.set(
            DeviceFlags::REMOVABLE,
            traits & (VDISK_REMOVABLE | VDISK_CDROM) != 0,
        );
        if !read_only {
            read_discard(&mut info, discard)?;
        }

        let keys = Keys {
            physical_sector_size: physical.text().is_some(),
            flush: flush.text().is_some(),
            barrier: barrier.text().is_some(),
            persistent: persistent.text().is_some(),
        };
        let kind = Kind::of(device, &keys);
        let mut properties = Self {
            kind,
            info,
            unit: if logical_units {
                block_size
            } else {
                SECTOR_SIZE
            },
            flushing: match (flush.flag()?, barrier.flag()?) {
                // blkback fails a flush of a read-only disk.
                _ if read_only => Flushing::Unneeded,
                (true, _) if kind == Kind::NetBsd => Flushing::Untried,
                (true, or_barrier) => Flushing::Flush { or_barrier },
                (false, true) => Flushing::Barrier,
                (false, false) => Flushing::Unneeded,
            },
            cdrom: traits & VDISK_CDROM != 0,
            persistent: persistent.flag()?,
            indirect_segments: indirect.optional()?.unwrap_or(0),
        };
        properties.info.block_count = properties.blocks_in(sectors)?;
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
        // The unit is a power of two, and a shift is far quicker than a division.
        blocks * u64::from(self.info.block_size >> self.unit.trailing_zeros())
    }
}

fn read_discard(
    info: &mut Info,
    [offered, granularity, alignment, secure]: &[Value; 4],
) -> Result<(), Error> {
    if !offered.flag()? {
        return Ok(());
    }
    let granularity = granularity.optional()?.unwrap_or(0).max(info.block_size);
    let alignment: u32 = alignment.optional()?.unwrap_or(0);
    // Units that are not whole sectors cannot be addressed. The disk is still good without them.
    if granularity.is_multiple_of(info.block_size) && alignment.is_multiple_of(info.block_size) {
        info.flags |= DeviceFlags::TRIM;
        info.flags.set(DeviceFlags::SECURE_TRIM, secure.flag()?);
        (info.trim_granularity, info.trim_alignment) = (granularity, alignment);
    }
    Ok(())
}
