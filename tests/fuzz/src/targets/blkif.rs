//! A block backend that lies in its responses, or in the handshake.

use std::rc::Rc;
use std::time::Duration;

use arbitrary::{Result, Unstructured};
use quod_blkfront::{Blkfront, Options};
use quod_block::{Buffer, Completion, Disk, Flags, Request, Sector};
use quod_tests::fake::Host;
use quod_tests::fake::blkback::{Blkback, Medium, Personality, Response, Verdict};
use quod_xen::{Resumed, State};

use crate::{Target, random_seeds};

pub const RESPONSES: Target = Target {
    name: "blkif-responses",
    run: |input| run(input, lie_in_ring),
    seeds: random_seeds,
};
pub const HANDSHAKE: Target = Target {
    name: "blkif-handshake",
    run: |input| run(input, lie_in_store),
    seeds: random_seeds,
};

const XVDA: u32 = 51712;
const MAX_STEPS: usize = 40;
const FOR_EVER: Duration = Duration::from_secs(86_400);

const KEYS: &str = "state online sectors sector-size physical-sector-size info mode \
    max-ring-page-order max-ring-pages multi-queue-max-queues feature-max-indirect-segments \
    feature-persistent feature-flush-cache feature-barrier feature-discard discard-granularity \
    discard-alignment discard-secure";

type Lie = fn(&Blkback, &mut Unstructured<'_>) -> Result<()>;

struct Guest {
    front: Blkfront,
    back: Rc<Blkback>,
    buffer: Buffer,
    requests: Vec<Completion>,
}

/// Whatever happens, every request ends, and a backend that lets go gets nothing left granted.
fn run(input: &[u8], lie: Lie) {
    Host::run(async |host| {
        let choices = &mut Unstructured::new(input);
        let Ok(mut guest) = Guest::new(host, choices).await else {
            return;
        };
        let life = async {
            _ = lie(&guest.back, choices);
            _ = guest.front.disk().rebind().await;
            for _ in 0..MAX_STEPS {
                if choices.is_empty() || guest.step(host, choices, lie).await.is_err() {
                    break;
                }
            }
            for request in guest.requests.drain(..) {
                _ = request.await;
            }
            _ = guest.front.connection().close().await;
        };
        host.runtime
            .timeout(FOR_EVER, life)
            .await
            .expect("the frontend hangs");

        // Or it would go on to hold the requests that it finds on waking.
        guest.back.on_request(|_| Verdict::Serve);
        guest.back.pause(false);
        guest.back.release();
        host.runtime.sleep(Duration::from_secs(100)).await;
        guest.back.disconnect();
        host.settle().await;
        let grants = host.xen.grants();
        let all_free = grants.wait_for(grants.capacity());
        _ = host.runtime.timeout(FOR_EVER, all_free).await;
        // What QEMU never answers is kept on purpose.
        let kept = if guest.back.is_qemu() {
            grants.quarantined()
        } else {
            0
        };
        assert_eq!((grants.in_use(), host.hypervisor.open_ports()), (kept, 0));
    });
}

impl Guest {
    async fn new(host: &Host, choices: &mut Unstructured<'_>) -> Result<Self> {
        let mut options = Options::default();
        options.persistent = choices.arbitrary()?;
        options.max_ring_order = choices.int_in_range(0..=1)?;
        let back = attach(host, choices)?;
        let front = Blkfront::new(&host.xen, &XVDA.to_string(), options).unwrap();
        let buffer = front.disk().buffer(16 * 4096).await.unwrap();
        Ok(Self {
            front,
            back,
            buffer,
            requests: Vec::new(),
        })
    }

    async fn step(&mut self, host: &Host, choices: &mut Unstructured<'_>, lie: Lie) -> Result<()> {
        let (disk, connection) = (self.front.disk(), self.front.connection());
        match choices.int_in_range(0..=15)? {
            0..=4 => {
                let request = request(disk, &self.buffer, choices)?;
                let copies = 0..*choices.choose(&[1, 1, 2, 9, 35])?;
                self.requests
                    .extend(copies.map(|_| disk.queue(request.clone())));
            }
            5..=8 => lie(&self.back, choices)?,
            9..=12 => {
                let micros = choices.choose(&[1, 150, 1500, 5000, 1_000_000, 70_000_000])?;
                host.runtime.sleep(Duration::from_micros(*micros)).await;
            }
            13 => drop(connection.connect()),
            14 => {
                connection.suspend().await;
                _ = connection.resume(Resumed::Cancelled).await;
            }
            _ => {
                connection.suspend().await;
                self.back = host.migrate(|| attach(host, choices)).await?;
                _ = connection.resume(Resumed::NewDomain).await;
            }
        }
        Ok(())
    }
}

fn attach(host: &Host, choices: &mut Unstructured<'_>) -> Result<Rc<Blkback>> {
    let kinds = [
        Personality::blkback,
        Personality::qdisk,
        Personality::legacy,
    ];
    let personality =
        choices.choose(&kinds)?().with_sector_size(*choices.choose(&[512, 512, 4096])?);
    let back = Blkback::attach(host, XVDA, personality, &Medium::new(1 << 20));
    back.bus
        .write_frontend("trusted", u8::from(choices.ratio(3, 4)?));
    Ok(back)
}

fn request(disk: &Disk, buffer: &Buffer, choices: &mut Unstructured<'_>) -> Result<Request> {
    let blocks = *choices.choose(&[1, 8, 16, 100])?;
    let start = Sector(*choices.choose(&[0, 3, disk.info().block_count.saturating_sub(blocks)])?);
    let offset = *choices.choose(&[0, 1, 512])?;
    let request = match choices.int_in_range(0..=4)? {
        0 => Request::read(start, blocks, buffer, offset),
        1 => Request::write(start, blocks, buffer, offset),
        2 => Request::trim(start, blocks),
        3 => Request::secure_trim(start, blocks),
        _ => Request::flush(),
    };
    Ok(request.with(*choices.choose(&[Flags::empty(), Flags::FORCE_ACCESS])?))
}

fn lie_in_ring(back: &Blkback, choices: &mut Unstructured<'_>) -> Result<()> {
    let queues = back.queues();
    let Ok(queue) = choices.choose(&queues) else {
        return Ok(());
    };
    match choices.int_in_range(0..=7)? {
        0 => {
            let (id, operation, status): (u64, u8, i16) = choices.arbitrary()?;
            let copies = choices.int_in_range(0..=2)?;
            back.on_response(move |true_one| {
                let (id, operation) = (true_one.id ^ id, true_one.operation ^ operation);
                vec![
                    Response {
                        id,
                        operation,
                        status
                    };
                    copies
                ]
            });
        }
        1 => back.on_response(|true_one| vec![true_one]),
        2 => {
            let slow = Verdict::Delay(Duration::from_secs(20));
            let verdicts = [
                Verdict::Serve,
                Verdict::Hold,
                slow,
                Verdict::Fail(-1),
                Verdict::Fail(-2),
            ];
            let (verdict, operation) = (*choices.choose(&verdicts)?, choices.int_in_range(0..=5)?);
            back.on_request(move |request| {
                if request.operation == operation {
                    verdict
                } else {
                    Verdict::Serve
                }
            });
        }
        3 => back.reorder(choices.arbitrary::<u8>()?.into()),
        4 => back.pause(choices.arbitrary()?),
        5 => queue.ring.skew_producer(choices.arbitrary()?),
        6 => {
            let (id, operation, status): (u16, u8, i16) = choices.arbitrary()?;
            queue.respond(&[Response {
                id: id.into(),
                operation,
                status,
            }]);
        }
        // Anywhere but the request index, which the fake itself believes.
        _ => queue.ring.scribble(
            choices.int_in_range(4..=1000)?,
            &choices.arbitrary::<[u8; 4]>()?,
        ),
    }
    queue.channel.notify();
    Ok(())
}

fn lie_in_store(back: &Blkback, choices: &mut Unstructured<'_>) -> Result<()> {
    let key = choices.choose_iter(KEYS.split(' ').collect::<Vec<_>>())?;
    match choices.int_in_range(0..=9)? {
        0 => back.bus.lie(key, None),
        1 => back.bus.lie(key, Some(choices.arbitrary()?)),
        2 => back
            .bus
            .lie(key, Some(&choices.int_in_range(0..=9)?.to_string())),
        3 | 4 => {
            let near_power = (1u64 << choices.int_in_range(0..=63)?)
                .wrapping_add_signed(choices.int_in_range(-1..=1)?);
            back.bus.lie(key, Some(&near_power.to_string()));
        }
        5 => back.bus.write("state", choices.int_in_range(0..=8)?),
        6 => back.bus.set_state(State::Connected),
        7 => back.pause(choices.arbitrary()?),
        8 => back.close(),
        _ => back.bus.vanish(),
    }
    Ok(())
}
