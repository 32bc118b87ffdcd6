//! A xenstore daemon that says whatever it likes to a client that uses every kind of request.

use std::time::Duration;

use arbitrary::{Result, Unstructured};
use quod_tests::fake::{Backend, Host, Xenstored};
use quod_xen::{Device, DomainId, Error, State};

use crate::{Target, random_seeds};

pub const REPLIES: Target = Target {
    name: "xenstore",
    run,
    seeds: random_seeds,
};

/// Bodies that get further than noise would.
const BODIES: &[&[u8]] = &[
    b"",
    b"OK\0",
    b"1\0",
    b"0\0",
    b"4",
    b"/a/b",
    b"ENOENT\0",
    b"EAGAIN\0",
    b"E2BIG\0",
    b"EACCES\0",
    b"EEXIST\0",
    b"7\0a\0b\0",
    b"8\0a\0\0",
    b"data\x001\0",
    b"99999999999999999999",
];

fn run(input: &[u8]) {
    Host::run(async |host| {
        Backend::create(host, "vbd", 1, DomainId(0)).set_state(State::InitWait);
        let (liar, input) = (host.clone(), input.to_vec());
        host.spawn(async move { _ = lie(&liar, &mut Unstructured::new(&input)).await });
        let clients = [(); 2].map(|()| host.runtime.spawn(use_store(host.clone())));
        for client in clients {
            let outcome = host
                .runtime
                .timeout(Duration::from_secs(86_400), client)
                .await;
            if let Err(error) = outcome.expect("the client hangs") {
                assert!(!error.to_string().contains(char::is_control), "{error:?}");
            }
        }
    });
}

async fn use_store(host: Host) -> Result<(), Error> {
    _ = Device::list(&host.xen, "vbd").await;
    let device = Device::open(&host.xen, "vbd", "1").await?;
    device
        .wait_for_backend(&[State::InitWait], Duration::from_secs(1))
        .await?;
    device
        .publish(&[("ring-ref".into(), "8".into())], State::Initialised)
        .await?;
    let [online, id] = device.read_backend(["online", "frontend-id"]).await?;
    _ = (online.flag()?, id.required::<u16>()?);
    device.remove_keys(|key| key.starts_with("ring")).await?;
    host.xen.suspend().await?;
    host.xen.resume(quod_xen::Resumed::Cancelled)
}

async fn lie(host: &Host, choices: &mut Unstructured<'_>) -> Result<()> {
    let mut id = 0;
    while !choices.is_empty() {
        host.runtime
            .sleep(Xenstored::LATENCY * choices.int_in_range(0..=3)?)
            .await;
        match choices.int_in_range(0..=15)? {
            0 => host.store.inject(choices.arbitrary()?),
            // Only the indices that are the daemon's to write.
            1 => host.store.scribble(2060, &choices.arbitrary::<[u8; 2]>()?),
            2 => host.store.force_conflicts(choices.int_in_range(0..=3)?),
            3..=5 => host.store.mute(choices.arbitrary()?),
            _ => {
                id += choices.int_in_range(0..=4)?;
                let kind = *choices.choose(&[1, 2, 4, 5, 6, 7, 11, 13, 15, 16, 22, 99])?;
                let body = if choices.ratio(1, 4)? {
                    choices.arbitrary()?
                } else {
                    *choices.choose(BODIES)?
                };
                let header = [kind, id, 0, body.len() as u32].map(u32::to_le_bytes);
                host.store.inject(&[header.as_flattened(), body].concat());
            }
        }
    }
    Ok(())
}
