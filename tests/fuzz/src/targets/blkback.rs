//! A block frontend that lies on its ring and in its keys.

use std::rc::Rc;
use std::time::Duration;

use arbitrary::{Result, Unstructured};
use quod_blkback::{Export, Options, Server};
use quod_block::{ByteOffset, Disk, RamDisk};
use quod_runtime::{Pages, yield_now};
use quod_tests::crash::{FaultInjector, Kind, Verdict};
use quod_tests::fake::Host;
use quod_tests::fake::blkfront::{Liar, Segment, attach, discard, indirect, list, request};
use quod_xen::{Access, EventChannel, State};

use crate::{Target, random_seeds};

pub const FRONTEND: Target = Target {
    name: "blkif-frontend",
    run,
    seeds: random_seeds,
};

const MAX_STEPS: usize = 24;
const KEYS: [&str; 13] = [
    "state",
    "protocol",
    "ring-ref",
    "ring-ref0",
    "ring-ref1",
    "ring-page-order",
    "num-ring-pages",
    "event-channel",
    "multi-queue-num-queues",
    "queue-0/ring-ref",
    "queue-1/ring-ref1",
    "queue-1/event-channel",
    "feature-persistent",
];

/// What another guest has left in the buffers. No frontend here can make a sector of it.
const SECRET: [u8; 512] = [0xee; _];
const SECTORS: usize = 128;
/// Two rings of two pages, and two pages of data.
const MOST_MAPPINGS: u32 = 6;

/// Whatever it says, it sees no stale byte and a reader changes nothing. Once it has gone, nothing
/// of it is held.
fn run(input: &[u8]) {
    let choices = &mut Unstructured::new(input);
    let Ok([shape, ending]) = choices.arbitrary::<[u8; 2]>() else {
        return;
    };
    let [
        writable,
        is_32_bit,
        has_two_pages,
        has_two_queues,
        has_large_sectors,
        is_persistent,
    ] = [1, 2, 4, 8, 16, 32].map(|bit| shape & bit != 0);
    Host::run(async |host| {
        let ram = RamDisk::create(&host.runtime, 512, SECTORS as u64).unwrap();
        let block_size = if has_large_sectors { 4096 } else { 512 };
        let injector = FaultInjector::new(ram.clone(), block_size, 0);
        let (disk, mut options) = (injector.disk(), Options::default());
        // So that a few requests fill its shares.
        (options.memory, options.mapped_pages) = (128 << 10, 8);
        let server = Server::start(&host.xen, options, async move |_: &_| {
            Ok(Export::new(disk.clone()))
        });
        let bus = attach(host, 51712, "disk", writable);
        let liar = Liar::new(bus, 1 + usize::from(has_two_pages), is_32_bit);
        (liar.bus).write_frontend("feature-persistent", u8::from(is_persistent));
        let _channel = has_two_queues.then(|| share_ring_between_queues(&liar));
        let (page, data) = liar.page(&[], Access::ReadWrite);
        _ = live(&liar, data, (&ram, &injector), choices).await;

        match ending % 3 {
            0 => liar.bus.remove(),
            1 => _ = liar.bus.detach().await,
            _ => server.close().await,
        }
        host.runtime.sleep(Duration::from_secs(1000)).await;
        assert!(server.devices().is_empty(), "the backend hangs");
        assert_eq!(
            (host.hypervisor.mappings(), host.hypervisor.open_ports()),
            (0, 1 + usize::from(has_two_queues))
        );
        let calls = injector.take_calls();
        assert!(writable || calls.iter().all(|call| call.kind == Kind::Read));
        let mut seen = vec![0; 4096 + SECTORS * 512];
        page.read(0, &mut seen[..4096]);
        ram.read_at(ByteOffset(0), &mut seen[4096..]).await.unwrap();
        assert!(seen.chunks(512).all(|sector| sector != SECRET));
    });
}

/// Gives the frontend two queues that have the same ring. Returns the second one's channel.
fn share_ring_between_queues(liar: &Liar) -> EventChannel {
    let (bus, host) = (&liar.bus, liar.bus.host());
    bus.write_frontend("multi-queue-num-queues", 2);
    for key in ["ring-ref", "ring-ref0", "ring-ref1", "event-channel"] {
        if let Some(value) = bus.read_frontend::<u32>(key) {
            bus.write_frontend(&format!("queue-0/{key}"), value);
            bus.write_frontend(&format!("queue-1/{key}"), value);
        }
    }
    let channel = host.xen.events().open(host.hypervisor.domain()).unwrap();
    bus.write_frontend("queue-1/event-channel", channel.port());
    channel
}

/// `data` is the reference of a page that the backend may write.
async fn live(
    liar: &Liar,
    data: u32,
    (ram, injector): (&Disk, &FaultInjector),
    choices: &mut Unstructured<'_>,
) -> Result<()> {
    let (host, access) = (liar.bus.host(), [Access::ReadWrite, Access::ReadOnly]);
    let (listing, listed) = liar.page(&[], *choices.choose(&access)?);
    // A grant that comes and goes, and its reference, which requests go on naming.
    let (mut fleeting, mut pages) = (None::<quod_xen::Grant>, [data; 2]);
    if choices.ratio(1, 4)? {
        change_key(liar, choices)?;
    }
    liar.connect().await;
    for _ in 0..MAX_STEPS {
        if choices.is_empty() {
            break;
        }
        assert!(host.hypervisor.mappings() <= MOST_MAPPINGS);
        match choices.int_in_range(0..=17)? {
            0..=2 => {
                let (operation, sector) = (choices.int_in_range(0..=4)?, number(choices)?);
                liar.send(&request(operation, sector, &segments(pages, choices)?));
            }
            3..=4 => {
                let segments = segments(pages, choices)?;
                listing.write(0, &list(&segments));
                let count = *choices.choose(&[segments.len() as u16, 64, 65, u16::MAX])?;
                let (operation, sector) = (choices.int_in_range(0..=2)?, number(choices)?);
                liar.send(&indirect(operation, sector, count, &[listed]));
            }
            5 => {
                _ = liar.send(&discard(
                    choices.arbitrary()?,
                    number(choices)?,
                    number(choices)?,
                ))
            }
            6 => _ = liar.send(&choices.arbitrary::<[u8; 40]>()?),
            7 => {
                // The indices, or the first slots.
                let word = 4 * choices.int_in_range(0..=3)? + 64 * choices.int_in_range(0..=3)?;
                liar.shared
                    .write(word, &(number(choices)? as u32).to_le_bytes());
                liar.channel.notify();
            }
            8 => change_key(liar, choices)?,
            9 => liar
                .bus
                .write_frontend("state", choices.int_in_range(0..=7)?),
            10 => {
                liar.set_state(State::Initialising).await;
                liar.connect().await;
            }
            11 => _ = liar.responses(),
            12 => host.settle().await,
            13 => {
                let stall = Verdict::Stall(Duration::from_secs(6));
                let verdict = *choices.choose(&[Verdict::Proceed, Verdict::Fail, stall])?;
                injector.intercept(move |_| verdict);
            }
            14 => {
                let buffer = ram.buffer(32 << 10).await.unwrap();
                buffer.fill(0, buffer.size(), SECRET[0]);
            }
            15..=16 => match fleeting.take() {
                Some(grant) => fleeting = grant.revoke().err(),
                None => {
                    let (page, domain) =
                        (Rc::new(Pages::new(1).unwrap()), host.hypervisor.domain());
                    let grant =
                        (host.xen.grants()).grant(domain, &page, 0, *choices.choose(&access)?);
                    pages[1] = fleeting.insert(grant.unwrap()).reference().0;
                }
            },
            _ => yield_now().await,
        }
    }
    Ok(())
}

fn segments(pages: [u32; 2], choices: &mut Unstructured<'_>) -> Result<Vec<Segment>> {
    let count = choices.int_in_range(0..=11)?;
    let segment = |_| {
        let page = *choices.choose(&pages)?;
        Ok(match choices.int_in_range(0..=7)? {
            0 => (
                number(choices)? as u32,
                choices.arbitrary()?,
                choices.arbitrary()?,
            ),
            1 => (
                page,
                choices.int_in_range(0..=8)?,
                choices.int_in_range(0..=8)?,
            ),
            _ => (page, 0, 7),
        })
    };
    (0..count).map(segment).collect()
}

fn change_key(liar: &Liar, choices: &mut Unstructured<'_>) -> Result<()> {
    let key = choices.choose(&KEYS)?;
    let value = match choices.ratio(1, 4)? {
        true => choices.arbitrary::<&str>()?.chars().take(64).collect(),
        false => number(choices)?.to_string(),
    };
    liar.bus.write_frontend(key, value);
    Ok(())
}

/// Mostly small, and sometimes near a limit.
fn number(choices: &mut Unstructured<'_>) -> Result<u64> {
    let small = choices.int_in_range(0..=64)?;
    Ok(match choices.int_in_range(0..=7)? {
        0 => u64::MAX - small,
        1 => 1 << (small % 64),
        2..=4 => small * 8,
        _ => small,
    })
}
