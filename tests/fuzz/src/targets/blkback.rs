//! A block frontend that lies on its ring and in its keys.

use std::time::Duration;

use arbitrary::{Result, Unstructured};
use quod_blkback::{Export, Options, Server};
use quod_block::{Disk, RamDisk};
use quod_runtime::yield_now;
use quod_tests::fake::Host;
use quod_tests::fake::blkfront::{Liar, Segment, attach, discard, indirect, list, request};
use quod_xen::{Access, State};

use crate::{Target, random_seeds};

pub const FRONTEND: Target = Target {
    name: "blkif-frontend",
    run,
    seeds: random_seeds,
};

const MAX_STEPS: usize = 24;
const KEYS: [&str; 10] = [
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
];

/// Whatever it says, a reader changes nothing, and once it has gone nothing of it is held.
fn run(input: &[u8]) {
    let choices = &mut Unstructured::new(input);
    let Ok([writable, is_32_bit, has_two_pages, has_large_sectors]) =
        choices.arbitrary::<[bool; 4]>()
    else {
        return;
    };
    Host::run(async |host| {
        let block_size = if has_large_sectors { 4096 } else { 512 };
        let disk = RamDisk::create(&host.runtime, block_size, 64).unwrap();
        let served = disk.clone();
        let server = Server::start(&host.xen, Options::default(), async move |_: &_| {
            Ok(Export::new(served.clone()))
        });
        let bus = attach(host, 51712, "disk", writable);
        let liar = Liar::new(bus, 1 + usize::from(has_two_pages), is_32_bit);
        _ = live(host, &liar, choices).await;

        liar.bus.remove();
        host.runtime.sleep(Duration::from_secs(10)).await;
        assert!(server.devices().is_empty(), "the backend hangs");
        assert_eq!(
            (host.hypervisor.mappings(), host.hypervisor.open_ports()),
            (0, 1)
        );
        assert!(writable || !has_changed(&disk));
    });
}

fn has_changed(disk: &Disk) -> bool {
    let stats = disk.stats();
    stats.total().count > stats.read.count
}

async fn live(host: &Host, liar: &Liar, choices: &mut Unstructured<'_>) -> Result<()> {
    let (_, data) = liar.page(&[], Access::ReadWrite);
    let (listing, listed) = liar.page(&[], Access::ReadOnly);
    if choices.ratio(1, 4)? {
        change_key(liar, choices)?;
    }
    liar.connect().await;
    for _ in 0..MAX_STEPS {
        if choices.is_empty() {
            break;
        }
        match choices.int_in_range(0..=15)? {
            0..=2 => {
                let (operation, sector) = (choices.int_in_range(0..=4)?, number(choices)?);
                liar.send(&request(operation, sector, &segments(data, choices)?));
            }
            3..=4 => {
                let segments = segments(data, choices)?;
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
            _ => yield_now().await,
        }
    }
    Ok(())
}

fn segments(page: u32, choices: &mut Unstructured<'_>) -> Result<Vec<Segment>> {
    let count = choices.int_in_range(0..=11)?;
    let segment = |_| {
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
