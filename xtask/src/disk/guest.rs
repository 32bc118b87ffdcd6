//! The worker as a guest of this machine's Xen, for `--host xl`.

use std::iter::once;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use quod_lab::guest_name;

use super::interrupt;
use super::lock::Access;
use super::opened::{Image, Opened, Trust};
use super::worker::{Home, Worker};
use crate::xl;

/// How long a guest gets to offer its stream, or to power off once that has closed.
const PATIENCE: Duration = Duration::from_secs(120);

/// Boots a worker that has the image as `xvda`, and the bases that the user gave after it.
pub(super) fn open(image: &Image, access: Access) -> Result<Opened> {
    xl::check_host()?;
    let mut launch = xl::Launch::new(xl::Kernel::stock()?);
    launch.options.push("worker=1".to_owned());
    let bases = image.bases.iter().map(|path| (path, Access::Read));
    let mut disks = Vec::new();
    for (path, access) in once((&image.file, access)).chain(bases) {
        let (name, mut disk) = (
            guest_name("xvd", disks.len()),
            xl::Disk::open(path, access)?,
        );
        if image.is_raw() {
            disk = disk.without_room();
        }
        if access == Access::Read && !disk.length().is_multiple_of(512) {
            launch
                .options
                .push(format!("length-{name}={}", disk.length()));
        }
        launch.disks.push(disk);
        disks.push((name, path.clone()));
    }
    let mut guest = xl::Guest::start(launch)?;
    let timeout = image.trust.timeout;
    let connected = {
        let _watchdog = Watchdog::start(&guest, timeout.unwrap_or(PATIENCE))?;
        guest.connect("worker")
    };
    let stream = match connected {
        Ok(stream) => stream,
        Err(error) => {
            return Err(end(guest)
                .err()
                .unwrap_or(error)
                .context("the worker did not start"));
        }
    };
    // Take over the signals from the launcher, which would shut the guest down. From here on, a
    // signal asks the worker to stop instead.
    interrupt::catch();
    let trust = Trust {
        untrusted: true,
        ..image.trust.clone()
    };
    Opened::new(
        Worker::new(Guest(Some(guest)), stream, timeout),
        disks,
        &trust,
    )
}

/// Waits for the guest to power off, and requires that all went well.
fn end(guest: xl::Guest) -> Result<()> {
    let _watchdog = Watchdog::start(&guest, PATIENCE)?;
    guest.wait().success()
}

/// The worker's guest, or `None` once it has been waited for.
struct Guest(Option<xl::Guest>);

impl Home for Guest {
    fn cause_of_death(&mut self) -> String {
        match self.0.take().map(end) {
            Some(Err(error)) => format!("{error:#}"),
            _ => "the guest closed its stream".to_owned(),
        }
    }

    fn finish(self: Box<Self>) -> Result<()> {
        self.0.map_or(Ok(()), end)
    }
}

/// Destroys a guest unless this watchdog is dropped within its time limit.
struct Watchdog {
    _leash: Sender<()>,
}

impl Watchdog {
    fn start(guest: &xl::Guest, limit: Duration) -> Result<Self> {
        let (mut press, (_leash, dropped)) = (guest.power_button()?, mpsc::channel());
        thread::spawn(move || {
            if dropped.recv_timeout(limit) == Err(RecvTimeoutError::Timeout) {
                eprintln!("The guest has not answered in {limit:?}, and is destroyed.");
                press();
                press();
            }
        });
        Ok(Self { _leash })
    }
}
