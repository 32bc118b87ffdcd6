//! The keys of the xenbus handshake: what is offered, what the frontend chose, and the disk.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use quod_block::{DeviceFlags, Info};
use quod_xen::blkif::{
    BLKIF_MAX_SEGMENTS_PER_REQUEST, SECTOR_SIZE, VDISK_CDROM, VDISK_READONLY, VDISK_REMOVABLE,
};
use quod_xen::{
    BackDevice, BackRing, Error, GrantRef, Port, XEN_IO_PROTO_ABI_X86_32, XEN_IO_PROTO_ABI_X86_64,
    Xen,
};

use crate::rings::{Abi, Queue, Rings};
use crate::{Options, Target};

const MAX_RING_ORDER: u32 = 4;
const MAX_RING_PAGES: usize = 1 << MAX_RING_ORDER;
const MAX_QUEUES: usize = 4;
const PERSISTENT: &str = "feature-persistent";

pub type Keys = Vec<(String, String)>;

fn key(name: &str, value: impl ToString) -> (String, String) {
    (name.into(), value.to_string())
}

/// What the toolstack has written about a device.
pub struct Configuration {
    pub target: Target,
    cdrom: bool,
    removable: bool,
    /// Whether the frontend may discard.
    pub discard: bool,
}

impl Configuration {
    pub async fn read(bus: &BackDevice) -> Result<Self, Error> {
        let keys = [
            "params",
            "mode",
            "dev",
            "device-type",
            "removable",
            "discard-enable",
        ];
        let [params, mode, device, kind, removable, discard] = bus.read_backend(keys).await?;
        let cdrom = kind.text() == Some("cdrom");
        let name = params.text().ok_or_else(|| params.invalid("a target"))?;
        Ok(Self {
            target: Target {
                name: name.into(),
                writable: mode.text() == Some("w") && !cdrom,
                domain: bus.frontend_domain(),
                device: device.text().unwrap_or("a disk").into(),
            },
            cdrom,
            removable: removable.flag()?,
            discard: discard.optional::<u8>()? != Some(0),
        })
    }

    /// The keys that describe the disk. A feature that it lacks gets no key, since each key counts
    /// against this domain's quota in xenstore.
    pub fn describe(&self, info: &Info, writable: bool) -> Keys {
        let removable = self.removable || info.flags.contains(DeviceFlags::REMOVABLE);
        let traits = [
            (self.cdrom, VDISK_CDROM),
            (removable, VDISK_REMOVABLE),
            (!writable, VDISK_READONLY),
        ];
        let traits: u32 = traits.iter().filter(|it| it.0).map(|it| it.1).sum();
        let mut keys = Vec::from([
            size(info),
            key("sector-size", info.block_size),
            key("physical-sector-size", info.physical_block_size),
            key("info", traits),
        ]);
        if writable {
            keys.push(key("feature-flush-cache", 1));
        }
        if writable && self.discard && info.flags.contains(DeviceFlags::TRIM) {
            keys.extend([
                key("feature-discard", 1),
                key("discard-granularity", info.trim_granularity),
                key("discard-alignment", info.trim_alignment),
            ]);
            if info.flags.contains(DeviceFlags::SECURE_TRIM) {
                keys.push(key("discard-secure", 1));
            }
        }
        keys
    }
}

pub fn size(info: &Info) -> (String, String) {
    key("sectors", info.size() / u64::from(SECTOR_SIZE))
}

/// The limits within which a frontend shapes its rings and requests.
pub fn offer(options: &Options) -> Keys {
    let mut keys = Vec::from([
        key("max-ring-page-order", MAX_RING_ORDER),
        key("max-ring-pages", MAX_RING_PAGES),
        key("multi-queue-max-queues", MAX_QUEUES),
    ]);
    if options.max_segments > BLKIF_MAX_SEGMENTS_PER_REQUEST {
        keys.push(key("feature-max-indirect-segments", options.max_segments));
    }
    if options.mapped_pages > 0 {
        keys.push(key(PERSISTENT, 1));
    }
    keys
}

/// Maps the rings that the frontend has published, and binds their event channels. Also says
/// whether its pages may stay mapped after a response.
pub async fn connect(xen: &Xen, bus: &BackDevice) -> Result<(Rings, bool), Error> {
    let keys = [
        "protocol",
        "ring-page-order",
        "num-ring-pages",
        "multi-queue-num-queues",
        PERSISTENT,
    ];
    let [protocol, order, count, queues, persistent] = bus.read_frontend(keys).await?;
    let abi = match protocol.text() {
        None | Some(XEN_IO_PROTO_ABI_X86_64) => Abi::X86_64,
        Some(XEN_IO_PROTO_ABI_X86_32) => Abi::X86_32,
        Some(_) => return Err(protocol.invalid("an x86 protocol")),
    };
    let pages = match (order.optional::<u32>()?, count.optional::<usize>()?) {
        (None, None) => None,
        (Some(order @ ..=MAX_RING_ORDER), _) => Some(1 << order),
        (Some(_), _) => return Err(order.invalid("an order that was offered")),
        (None, Some(pages @ ..=MAX_RING_PAGES)) if pages.is_power_of_two() => Some(pages),
        (None, Some(_)) => return Err(count.invalid("a power of two that was offered")),
    };
    let directories = match queues.optional()?.unwrap_or(1) {
        1 => Vec::from([String::new()]),
        count @ 2..=MAX_QUEUES => (0..count).map(|index| format!("queue-{index}/")).collect(),
        _ => return Err(queues.invalid("a number of queues that was offered")),
    };

    let (domain, mut queues) = (bus.frontend_domain(), Vec::new());
    for directory in directories {
        let mut mapped = Vec::new();
        for page in 0..pages.unwrap_or(1) {
            let plain = format!("{directory}ring-ref");
            let [plain, numbered] = bus
                .read_frontend([&plain, &format!("{plain}{page}")])
                .await?;
            // A frontend that states a size of one page may call it `ring-ref` or `ring-ref0`.
            let is_plain = pages.is_none() || pages == Some(1) && numbered.text().is_none();
            let reference = if is_plain { plain } else { numbered }.required()?;
            mapped.push(xen.peer(domain).map(GrantRef(reference))?);
        }
        let [port] = (bus.read_frontend([&format!("{directory}event-channel")])).await?;
        queues.push(Queue {
            ring: BackRing::new(mapped, abi.slot_size()),
            channel: xen.events().bind(domain, Port(port.required()?))?,
        });
    }
    Ok((Rings::new(abi, queues), persistent.flag()?))
}
