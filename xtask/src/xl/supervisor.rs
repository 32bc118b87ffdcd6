//! Waits for a guest's status, and stops a guest that has run out of time or is interrupted.

use std::io::Read;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow, bail};
use quod_xen::DomainId;

use super::domain::how_stopped;
use super::signals::SIGNALLED;
use super::store::{Store, home};
use super::system::readable;

/// The byte that asks for a shutdown without making the run count as failed.
pub const SHUT_DOWN: u8 = b'd';

/// How long a guest that is told to shut down has for closing its disks.
const GRACE: Duration = Duration::from_secs(30);
/// xenstore's event for the end of any domain.
const ANY_DOMAIN_STOPPED: &str = "@releaseDomain";
/// How long after that event xl is asked whether it was ours. This limits how often it is asked.
const LOOK_DELAY: Duration = Duration::from_secs(1);

/// How a guest's work ended.
pub struct Verdict {
    /// The status that it gave, if it closed its disks.
    pub status: Result<u8>,
    /// Why the run failed regardless of that status: a timeout or an interruption.
    pub cut_short: Option<Error>,
}

/// Returns once the guest has a status or never will. A byte on `orders` shuts the guest down, and
/// a second one, or their end, abandons it.
pub fn supervise(id: DomainId, orders: &UnixStream, timeout: Option<Duration>) -> Verdict {
    let mut cut_short = None;
    let status = await_status(id, orders, timeout, &mut cut_short);
    Verdict { status, cut_short }
}

fn await_status(
    id: DomainId,
    mut orders: &UnixStream,
    timeout: Option<Duration>,
    cut_short: &mut Option<Error>,
) -> Result<u8> {
    let (mut store, key) = (Store::connect()?, format!("{}/data/quod/exit", home(id)));
    store.watch(&key)?;
    store.watch(ANY_DOMAIN_STOPPED)?;
    let mut deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
    let (mut look, mut stopped, mut is_stopping) = (None, None, false);
    loop {
        if let Some(text) = store.read(&key)? {
            return (text.parse().ok()).context("the guest's exit status is no number up to 255");
        } else if let Some(how) = stopped {
            bail!("the guest {how}, and gave no exit status");
        }
        if store.has_fired(ANY_DOMAIN_STOPPED) {
            look.get_or_insert(Instant::now() + LOOK_DELAY);
        }
        let due = match store.has_fired(&key) {
            true => Some(Instant::now()),
            false => deadline.into_iter().chain(look).min(),
        };
        let [has_event, has_order] = readable([store.as_fd(), orders.as_fd()], due)?;
        if has_event {
            store.take_event()?;
        }
        if look.take_if(|look| *look <= Instant::now()).is_some() {
            stopped = how_stopped(&mut store, id)?;
        }

        let mut order = [0];
        if has_order {
            if orders.read(&mut order)? == 0 || is_stopping {
                bail!("the guest was destroyed before it had closed its disks");
            }
            *cut_short = (order == [SIGNALLED]).then(|| anyhow!("interrupted"));
        } else if deadline.is_none_or(|deadline| Instant::now() < deadline) {
            continue;
        } else if is_stopping {
            bail!("the guest did not shut down in {GRACE:?}, and was destroyed");
        } else {
            let timeout = timeout.unwrap_or_default();
            *cut_short = Some(anyhow!(
                "timed out: the guest did not stop in {timeout:?} (--timeout gives it longer)"
            ));
        }
        // Writing a key of a domain that has gone would make its folder anew.
        let request = format!("{}/control/shutdown", home(id));
        if store.read(&request)?.is_some() {
            store.write(&request, "poweroff")?;
        }
        (is_stopping, deadline) = (true, Some(Instant::now() + GRACE));
    }
}
