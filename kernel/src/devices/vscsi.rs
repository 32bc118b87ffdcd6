//! The life of one pvSCSI host, and the names of its disks.

use alloc::boxed::Box;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::pin::pin;

use futures_util::future::{Either, select};
use quod_runtime::Signal;
use quod_scsifront::{Error, Lun, Scsifront};
use quod_xen::Xen;

use super::attachment::{Attachment, Serving};
use crate::options::Options;
use crate::storage::{DiskState, Retry, Storage};

/// What the tasks of all hosts share.
#[derive(Default)]
pub struct Hosts {
    /// The numbers of the hosts that are in their first handshake.
    connecting: RefCell<Vec<u32>>,
    connected: Signal,
    units: RefCell<Vec<Unit>>,
}

#[derive(Clone)]
struct Unit {
    lun: Lun,
    /// A unit that is not a disk has none.
    name: Option<String>,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Storage has yet to be told whether it works.
    Announced,
    Failed,
    InService,
}

impl Hosts {
    /// Every unit, in the order they came.
    pub fn luns(&self) -> Vec<Lun> {
        self.units
            .borrow()
            .iter()
            .map(|unit| unit.lun.clone())
            .collect()
    }

    /// Names what is new on `host`, and offers each disk that works.
    fn admit(self: &Rc<Self>, storage: &Storage, host: &Scsifront) -> crate::storage::Result {
        let mut units = self.units.borrow_mut();
        for lun in host.luns() {
            if !units.iter().any(|unit| unit.lun == lun) {
                let is_disk = !matches!(lun.check(), Err(Error::NotADisk(_)));
                let name = is_disk.then(|| free_name(storage));
                name.iter().try_for_each(|name| storage.announce(name))?;
                units.push(Unit {
                    lun,
                    name,
                    stage: Stage::Announced,
                });
            }
        }
        (units.iter_mut()).try_for_each(|unit| self.offer(storage, unit))
    }

    /// Attaches a disk that works. One that does not is probed again on `rebind`.
    fn offer(self: &Rc<Self>, storage: &Storage, unit: &mut Unit) -> crate::storage::Result {
        let (Some(name), lun) = (&unit.name, &unit.lun) else {
            return Ok(());
        };
        match (unit.stage, lun.check()) {
            (Stage::InService, _) | (Stage::Failed, Err(_)) => {}
            (_, Ok(())) => {
                storage.attach(name, lun.disk().clone())?;
                let (address, size) = (lun.address(), lun.disk().info().size());
                log::info!("{name}: connected at {address}, {size} bytes");
                unit.stage = Stage::InService;
            }
            (Stage::Announced, Err(error)) => {
                log::error!("{name}: {error}");
                let retry = storage.fail(name, error)?;
                unit.stage = Stage::Failed;
                let again = self.clone().retry(storage.clone(), unit.clone(), retry);
                storage.runtime().spawn_boxed(Box::pin(again));
            }
        }
        Ok(())
    }

    async fn retry(self: Rc<Self>, storage: Storage, failed: Unit, retry: Retry) {
        retry.requested().await;
        let is_wanted = || {
            let wanted =
                |(name, state)| Some(name) == failed.name && state == DiskState::Connecting;
            storage.disks().into_iter().any(wanted)
        };
        if !is_wanted() {
            return;
        }
        // If this fails, the unit goes on saying why.
        _ = failed.lun.disk().rebind().await;
        let mut units = self.units.borrow_mut();
        let unit = units.iter_mut().find(|unit| unit.lun == failed.lun);
        if let Some(unit) = unit.filter(|_| is_wanted()) {
            unit.stage = Stage::Announced;
            if let Err(error) = self.offer(&storage, unit) {
                log::error!("{error}");
            }
        }
    }

    /// Writes out what rests on the unit while its backend still serves it, and then closes it.
    async fn retire(&self, storage: &Storage, lun: &Lun) {
        let unit = self
            .units
            .borrow_mut()
            .extract_if(.., |unit| unit.lun == *lun)
            .next();
        let name = unit
            .and_then(|unit| unit.name)
            .unwrap_or_else(|| format!("{}", lun.address()));
        storage.detach_unattended(&name).await;
        match lun.close().await {
            Ok(()) => log::info!("{name}: closed"),
            Err(error) => log::error!("{name}: {error}"),
        }
    }
}

/// The first of `sda` to `sdz`, `sdaa` and so on that no disk has.
fn free_name(storage: &Storage) -> String {
    let taken = storage.disks();
    let mut names = (0..).map(|index| format!("sd{}", letters(index)));
    names
        .find(|name| taken.iter().all(|(other, _)| other != name))
        .expect("the names never run out")
}

fn letters(index: usize) -> String {
    let mut text = if index < 26 {
        String::new()
    } else {
        letters(index / 26 - 1)
    };
    text.push(char::from(b'a' + (index % 26) as u8));
    text
}

pub fn serve(
    xen: &Xen,
    storage: &Storage,
    kernel: Options,
    scsi: &Rc<Hosts>,
    attachment: Rc<Attachment>,
) -> Serving {
    let mut options = quod_scsifront::Options::default();
    options.timeouts = kernel.blkfront.timeouts;
    options.max_segments = kernel.blkfront.max_segments;
    let host = match Scsifront::new(xen, &attachment.id, options) {
        Ok(host) => host,
        Err(error) => return Box::pin(async move { log::error!("ignoring a device: {error}") }),
    };
    // Set before the scan ends, so that a command which names one of its disks waits for it.
    storage.scanning(true);
    scsi.connecting.borrow_mut().push(host.number());
    attachment.adopt(host.connection());
    let (storage, scsi) = (storage.clone(), scsi.clone());
    Box::pin(async move {
        let (storage, scsi) = (&storage, &scsi);
        let name = host.connection().name();
        match connect(scsi, storage, &host).await {
            Ok(()) => {
                attachment.enter_service();
                follow(scsi, storage, &attachment, &host).await;
            }
            Err(error) => {
                log::error!("{name}: {error}");
                attachment.unplugged().await;
            }
        }
        for lun in host.luns() {
            scsi.retire(storage, &lun).await;
        }
        if let Err(error) = host.connection().close().await {
            log::error!("{name}: {error}");
        }
    })
}

/// Hosts connect together but name their disks in turn, so that the names do not depend on a race.
async fn connect(hosts: &Rc<Hosts>, storage: &Storage, host: &Scsifront) -> crate::Result {
    let connected = host.connection().connect().await;
    let is_first = || {
        hosts
            .connecting
            .borrow()
            .iter()
            .all(|other| *other >= host.number())
    };
    hosts.connected.wait_until(is_first).await;
    let admitted = hosts.admit(storage, host);
    hosts
        .connecting
        .borrow_mut()
        .retain(|other| *other != host.number());
    hosts.connected.notify();
    storage.scanning(false);
    connected?;
    Ok(admitted?)
}

/// Keeps up with the units until the host is unplugged.
async fn follow(hosts: &Rc<Hosts>, storage: &Storage, attachment: &Attachment, host: &Scsifront) {
    while let Either::Right(_) =
        select(pin!(attachment.unplugged()), pin!(host.luns_changed())).await
    {
        for lun in host.luns().iter().filter(|lun| lun.is_leaving()) {
            hosts.retire(storage, lun).await;
        }
        if let Err(error) = hosts.admit(storage, host) {
            log::error!("{}: {error}", host.connection().name());
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn letters_run_on_as_linux_counts() {
        assert_eq!(
            [0, 25, 26, 701, 702].map(super::letters),
            ["a", "z", "aa", "zz", "aaa"]
        );
    }
}
