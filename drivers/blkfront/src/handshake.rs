//! The xenbus handshake, from `Initialising` to `Connected`.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::time::Duration;

use quod_frontend::{Connection, Error, Link, Shape};
use quod_xen::{Device, Refusal, State, XEN_IO_PROTO_ABI_X86_64};

use crate::backend::Backend;
use crate::kind::Kind;
use crate::properties::Properties;
use crate::requests::WIRE;
use crate::{Options, units};
use quod_xen::blkif::{BLKIF_MAX_SEGMENTS_PER_REQUEST, MAX_INDIRECT_SEGMENTS, SECTOR_SIZE};

const MAX_RING_ORDER: u32 = 4;
const MAX_QUEUES: usize = 16;

/// blkback holds on to about a thousand persistent grants a ring, for a minute. A grant table
/// with fewer references than this could be left with none.
const GRANTS_FOR_PERSISTENCE: usize = 8000;

/// Every queue and ring page costs nodes of the domain's xenstore quota, a thousand by default.
/// The number of open event channels shows how much of it is spent. From the first of these on a
/// new disk gets one queue, and from the second one ring page. Some sixty disks fit that way.
const PORTS_FOR_QUEUES: usize = 32;
const PORTS_FOR_LARGE_RINGS: usize = 48;

/// QEMU says `InitWait` before it writes its limits, and writes `sectors` last.
const LATE_KEY_TRIES: u32 = 100;
const LATE_KEY_PAUSE: Duration = Duration::from_millis(10);

/// What we propose to the backend.
#[derive(Clone, Copy)]
struct Offer {
    shape: Shape,
    persistent: bool,
    /// QEMU serves a disk with large sectors only to a frontend that agrees to count in them.
    /// Every other backend is addressed in 512 bytes, which [`units::confirm`] checks.
    logical_units: bool,
}

pub(crate) async fn connect(
    backend: &Backend,
    connection: &Connection,
    device: &Device,
    state: State,
) -> Result<(), Error> {
    let limit = connection.timeouts().connect;
    if state != State::Initialising {
        if backend.properties.get().kind == Kind::NetBsd {
            return Err(crate::Error::CannotReconnect.into());
        }
        // blkback would take a key of the last connection for a part of this one.
        device.remove_keys(is_negotiated).await?;
        device.set_state(State::Initialising).await?;
    }
    // A backend with nothing to negotiate may skip `InitWait`. NetBSD's says `Connected` as soon
    // as it has opened the disk, and maps the ring whenever that is published.
    let ready = [
        State::InitWait,
        State::Initialised,
        State::Connected,
        State::Closing,
    ];
    if device.wait_for_backend(&ready, limit).await? == State::Closing {
        return Err(Error::Refused);
    }

    let mut offer = negotiate(&backend.options, connection, device).await?;
    let link = match publish(connection, device, offer).await {
        Err(error) if offer.shape != Shape::MINIMAL && is_shortage(&error) => {
            offer.shape = Shape::MINIMAL;
            publish(connection, device, offer).await?
        }
        outcome => outcome?,
    };
    let answer = device
        .wait_for_backend(&[State::Connected, State::Closing, State::Closed], limit)
        .await?;
    if answer != State::Connected {
        return Err(Error::Refused);
    }

    let properties = Properties::read(device, offer.logical_units).await?;
    backend.adopt(properties)?;
    if offer.persistent && properties.persistent {
        link.keep_grants();
    }
    let offered = properties
        .indirect_segments
        .clamp(BLKIF_MAX_SEGMENTS_PER_REQUEST, MAX_INDIRECT_SEGMENTS);
    backend.limit_segments(&link, offered.min(backend.options.max_segments));
    device.set_state(State::Connected).await?;
    units::confirm(backend, &link).await
}

async fn negotiate(
    options: &Options,
    connection: &Connection,
    device: &Device,
) -> Result<Offer, Error> {
    let keys = [
        "max-ring-page-order",
        "max-ring-pages",
        "multi-queue-max-queues",
        "sector-size",
        "sectors",
    ];
    let mut tries = 0;
    let [order, pages, queues, sector_size, _] = &loop {
        let values = device.read_backend(keys).await?;
        let [.., sectors] = &values;
        if !device.is_qdisk() || sectors.text().is_some() || tries == LATE_KEY_TRIES {
            break values;
        }
        tries += 1;
        connection.xen().runtime().sleep(LATE_KEY_PAUSE).await;
    };
    let by_count = pages.optional::<u32>()?.and_then(u32::checked_ilog2);
    let order = order.optional()?.max(by_count).unwrap_or(0);
    let queues = queues.optional()?.unwrap_or(1);
    let (most_queues, largest_order) = match connection.xen().events().in_use() {
        ..PORTS_FOR_QUEUES => (MAX_QUEUES, MAX_RING_ORDER),
        PORTS_FOR_QUEUES..PORTS_FOR_LARGE_RINGS => (1, MAX_RING_ORDER),
        _ => (1, 0),
    };
    Ok(Offer {
        shape: Shape {
            queues: options.max_queues.min(queues).clamp(1, most_queues),
            ring_pages: 1 << order.min(options.max_ring_order).min(largest_order),
        },
        persistent: options.persistent
            && connection.xen().grants().capacity() >= GRANTS_FOR_PERSISTENCE,
        logical_units: device.is_qdisk() && sector_size.optional()? > Some(SECTOR_SIZE),
    })
}

/// Whether smaller rings might succeed where these failed.
fn is_shortage(error: &Error) -> bool {
    match error {
        Error::Block(error) => matches!(error, quod_block::Error::OutOfMemory),
        Error::Xen(quod_xen::Error::Exhausted | quod_xen::Error::Hypercall { .. }) => true,
        Error::Xen(error) => error.refusal() == Some(Refusal::Quota),
        _ => false,
    }
}

async fn publish(
    connection: &Connection,
    device: &Device,
    offer: Offer,
) -> Result<Rc<Link>, Error> {
    let link = connection.new_link(device, WIRE, offer.shape)?;
    let Shape { queues, ring_pages } = offer.shape;
    let mut keys: Vec<(String, String)> = Vec::new();
    let mut add = |key: &str, value: &dyn ToString| keys.push((key.into(), value.to_string()));
    add("protocol", &XEN_IO_PROTO_ABI_X86_64);
    // The backend says whether it keeps grants only after it has read this.
    add("feature-persistent", &u8::from(offer.persistent));
    if offer.logical_units {
        add("feature-large-sector-size", &1);
    }
    if ring_pages > 1 {
        add("ring-page-order", &ring_pages.ilog2());
        add("num-ring-pages", &ring_pages);
    }
    if queues > 1 {
        add("multi-queue-num-queues", &queues);
    }
    for (index, queue) in link.keys().iter().enumerate() {
        let directory = if queues > 1 {
            format!("queue-{index}/")
        } else {
            String::new()
        };
        add(&format!("{directory}event-channel"), &queue.port);
        for (page, grant) in queue.ring.iter().enumerate() {
            let suffix = if ring_pages > 1 {
                page.to_string()
            } else {
                String::new()
            };
            add(&format!("{directory}ring-ref{suffix}"), grant);
        }
    }
    device.publish(&keys, State::Initialised).await?;
    Ok(link)
}

/// Whether [`publish`] writes this key on some connections and not on others.
fn is_negotiated(key: &str) -> bool {
    let prefixes = [
        "ring-",
        "num-ring-pages",
        "event-channel",
        "queue-",
        "multi-queue-",
        "feature-large-",
    ];
    prefixes.iter().any(|prefix| key.starts_with(prefix))
}
