//! SCSI devices and pvSCSI backends that say whatever they like.

use std::rc::Rc;
use std::time::Duration;

use arbitrary::{Result, Unstructured};
use quod_block::{Buffer, Flags, Request, Sector};
use quod_runtime::Task;
use quod_scsifront::scsi::{BlockLimits, Capacity, Cdb, Inquiry, Mode, Provisioning, Sense};
use quod_scsifront::{Lun, Options, Payload, Scsifront};
use quod_tests::fake::Host;
use quod_tests::fake::scsiback::{self, Place, Response, Scsiback, Verdict};
use quod_xen::Resumed;

use crate::{Target, random_seeds};

pub const DATA: Target = Target {
    name: "scsi-data",
    run: parse,
    seeds: || {
        let starts: [&[u8]; 7] = [
            &[0xf0, 0, 3, 0, 0, 0, 9, 10],
            &[0x72, 3, 0x11, 0, 0, 0, 0, 40, 3, 2, 0, 0, 0, 10, 0x80],
            &[0, 0, 6, 2, 31, 0, 0, 0, b'a'],
            &[0, 0xb0, 0, 60],
            &[0, 0xb2, 0, 4],
            &[90, 0, 0x10, 0, 0x41, 1, 0, 2, 0, 0, 8, 18],
            &[0, 90, 0, 0x10, 0, 0, 0, 0, 1, 1, 0, 8, 18],
        ];
        starts
            .map(|start| [start, &[1; 96][start.len()..]].concat())
            .into()
    },
};
pub const RESPONSES: Target = Target {
    name: "vscsiif-responses",
    run: |input| run(input, lie_in_ring),
    seeds: random_seeds,
};
pub const HANDSHAKE: Target = Target {
    name: "vscsiif-handshake",
    run: |input| run(input, lie_in_store),
    seeds: random_seeds,
};

const MAX_STEPS: usize = 40;
const FOR_EVER: Duration = Duration::from_secs(86_400);
const PLACES: [Place; 3] = [[0, 0, 0], [0, 0, 1], [1, 2, 3]];
const OPCODES: [u8; 10] = [0x00, 0x12, 0x1a, 0x5a, 0x25, 0x9e, 0x28, 0x2a, 0x35, 0x42];

type Lie = fn(&Scsiback, &mut Unstructured<'_>) -> Result<()>;

fn parse(input: &[u8]) {
    let names = Inquiry::parse(input).map(|inquiry| inquiry.vendor + &inquiry.product);
    let sense = Sense::parse(input).map(|sense| sense.to_string());
    for text in names.iter().chain(&sense) {
        assert!(
            text.bytes().all(|byte| matches!(byte, b' '..=b'~')),
            "{text:?}"
        );
    }
    for capacity in [Capacity::parse_10(input), Capacity::parse_16(input)]
        .iter()
        .flatten()
    {
        assert!(capacity.blocks > 0 && capacity.blocks_per_physical > 0);
    }
    assert_ne!(
        BlockLimits::parse(input).and_then(|limits| limits.max_transfer),
        Some(0)
    );
    _ = (
        Provisioning::parse(input),
        Mode::parse_6(input),
        Mode::parse_10(input),
    );
}

struct Guest {
    host: Host,
    front: Scsifront,
    back: Rc<Scsiback>,
    buffer: Buffer,
    tasks: Vec<Task<()>>,
}

/// Whatever happens, every call ends, and no port or grant is held but in quarantine.
fn run(input: &[u8], lie: Lie) {
    Host::run(async |host| {
        let choices = &mut Unstructured::new(input);
        let front = Scsifront::new(&host.xen, "0", Options::default()).unwrap();
        let mut guest = Guest {
            host: host.clone(),
            buffer: front.connection().pool().take(32 * 4096).await.unwrap(),
            back: attach(host, choices),
            front,
            tasks: Vec::new(),
        };
        let life = async {
            _ = lie(&guest.back, choices);
            _ = guest.front.connection().connect().await;
            for _ in 0..MAX_STEPS {
                if choices.is_empty() || guest.step(choices, lie).await.is_err() {
                    break;
                }
            }
            for task in guest.tasks.drain(..) {
                task.await;
            }
            _ = guest.front.connection().close().await;
        };
        host.runtime
            .timeout(FOR_EVER, life)
            .await
            .expect("the frontend hangs");
        assert_eq!(host.hypervisor.open_ports(), 0);
        let grants = host.xen.grants();
        assert_eq!(grants.in_use(), grants.quarantined());
    });
}

fn disk(ancient: bool) -> Rc<scsiback::Target> {
    Rc::new(scsiback::Target {
        ancient,
        ..scsiback::Target::new(1 << 20)
    })
}

fn attach(host: &Host, choices: &mut Unstructured<'_>) -> Rc<Scsiback> {
    let (listed, both, untrusted): (bool, bool, bool) = choices.arbitrary().unwrap_or_default();
    let units = [(PLACES[0], &disk(false)), (PLACES[1], &disk(true))];
    let back = Scsiback::attach(host, 0, listed.then_some(128), &units[..=usize::from(both)]);
    back.bus.write_frontend("trusted", u8::from(!untrusted));
    back
}

impl Guest {
    async fn step(&mut self, choices: &mut Unstructured<'_>, lie: Lie) -> Result<()> {
        let (host, connection) = (self.host.clone(), self.front.connection().clone());
        match choices.int_in_range(0..=15)? {
            0..=5 => {
                if let Ok(lun) = choices.choose(&self.front.luns()) {
                    self.use_unit(lun.clone(), choices)?;
                }
            }
            6..=9 => lie(&self.back, choices)?,
            10..=12 => {
                let micros = choices.choose(&[1, 150, 5000, 1_000_000, 70_000_000])?;
                host.runtime.sleep(Duration::from_micros(*micros)).await;
            }
            13 => drop(connection.connect()),
            14 => {
                connection.suspend().await;
                _ = connection.resume(Resumed::Cancelled).await;
            }
            _ => {
                connection.suspend().await;
                self.back = host.migrate(|| attach(&host, choices)).await;
                _ = connection.resume(Resumed::NewDomain).await;
            }
        }
        Ok(())
    }

    fn use_unit(&mut self, lun: Lun, choices: &mut Unstructured<'_>) -> Result<()> {
        let blocks = *choices.choose(&[1, 8, 250])?;
        let start =
            Sector(*choices.choose(&[0, lun.disk().info().block_count.saturating_sub(blocks)])?);
        let offset = *choices.choose(&[0, 1, 512])?;
        let request = match choices.int_in_range(0..=3)? {
            0 => Request::read(start, blocks, &self.buffer, offset),
            1 => Request::write(start, blocks, &self.buffer, offset),
            2 => Request::trim(start, blocks),
            _ => Request::flush(),
        };
        let request = request.with(*choices.choose(&[Flags::empty(), Flags::FORCE_ACCESS])?);
        let (action, copies) = (
            choices.int_in_range(0..=9)?,
            *choices.choose(&[1, 1, 2, 18])?,
        );
        let impatience = self
            .host
            .runtime
            .sleep(Duration::from_micros(choices.arbitrary::<u8>()?.into()));
        self.tasks.push(self.host.runtime.spawn(async move {
            match action {
                0 => _ = lun.reset().await,
                1 => _ = lun.close().await,
                2 => _ = lun.disk().rebind().await,
                3 => {
                    _ = lun
                        .execute_or_abort(
                            Cdb::read(0, 1, false),
                            Payload::FromDevice(&mut [0; 512]),
                            impatience,
                        )
                        .await
                }
                _ => {
                    for completion in
                        Vec::from_iter((0..copies).map(|_| lun.disk().queue(request.clone())))
                    {
                        _ = completion.await;
                    }
                }
            }
        }));
        Ok(())
    }
}

fn response(choices: &mut Unstructured<'_>) -> Result<Response> {
    let (key, code, qualifier): (u8, u8, u8) = choices.arbitrary()?;
    let mut response = Response::sense(key, code, qualifier);
    response.sense[0] = choices.int_in_range(0x70..=0x74)?;
    response.sense.resize(choices.arbitrary::<u8>()?.into(), 0);
    let any = choices.arbitrary()?;
    response.result = *choices.choose(&[0, 2, 2, 8, 0x2002, 8 << 16, any])?;
    response.residual = *choices.choose(&[0, 1, u32::MAX])?;
    Ok(response)
}

fn lie_in_ring(back: &Scsiback, choices: &mut Unstructured<'_>) -> Result<()> {
    match (choices.int_in_range(0..=7)?, back.ring()) {
        (0, _) => {
            let (forged, id, copies) = (
                response(choices)?,
                choices.arbitrary::<u16>()?,
                choices.int_in_range(0..=2)?,
            );
            let id = *choices.choose(&[0, id])?;
            back.on_response(move |true_one| {
                vec![
                    Response {
                        id: true_one.id ^ id,
                        ..forged.clone()
                    };
                    copies
                ]
            });
        }
        (1, _) => back.on_response(|true_one| vec![true_one]),
        (2, _) => back.release(),
        (3, Some(ring)) => {
            ring.shared.skew_producer(choices.arbitrary()?);
            ring.channel.notify();
        }
        _ => {
            let verdict = match choices.int_in_range(0..=4)? {
                0 => Verdict::Hold,
                1 => Verdict::Serve(Duration::from_secs(20)),
                2 => Verdict::Answer(response(choices)?),
                _ => Verdict::Reply(choices.arbitrary::<[u8; 36]>()?.into()),
            };
            let (opcode, page) = (
                *choices.choose(&OPCODES)?,
                *choices.choose(&[0, 0xb0, 0xb2])?,
            );
            back.on_request(move |request| match request.cdb[..] {
                [0x12, _, other, ..] if other != page => Verdict::PROMPT,
                [first, ..] if first == opcode => verdict.clone(),
                _ => Verdict::PROMPT,
            });
        }
    }
    Ok(())
}

fn lie_in_store(back: &Scsiback, choices: &mut Unstructured<'_>) -> Result<()> {
    let place = *choices.choose(&PLACES)?;
    let key = *choices.choose(&[
        "state",
        "online",
        "feature-sg-grant",
        "vscsi-devs/dev-0-0-0/state",
        "vscsi-devs/dev-0-0-1/state",
        "vscsi-devs/dev-0-0-1/v-dev",
    ])?;
    match choices.int_in_range(0..=9)? {
        0 => back.bus.lie(key, None),
        1 => back.bus.lie(key, Some(choices.arbitrary()?)),
        2 => back.bus.lie(
            key,
            Some(choices.choose(&[
                "0:0:0:0",
                "1",
                "3",
                "5",
                "7",
                "65535",
                "18446744073709551615",
            ])?),
        ),
        3 | 4 => back.bus.write(key, choices.int_in_range(0..=8)?),
        5 | 6 => back.add(place, &disk(false)),
        7 => back.recall(place),
        8 => back.snatch(place),
        _ => back.bus.vanish(),
    }
    Ok(())
}
