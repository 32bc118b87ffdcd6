//! The life of one paravirtual disk.

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::pin::pin;

use futures_util::future::{Either, select};
use quod_blkfront::Blkfront;

use super::{Class, Devices, Serving, Slot};
use crate::Storage;

pub(super) const CLASS: Class = Class {
    name: quod_blkfront::CLASS,
    serve,
};

fn serve(devices: Rc<Devices>, slot: Rc<Slot>) -> Serving {
    // Announced before the scan ends, so that a command which names the disk waits for it.
    let announced = announce(&devices, &slot);
    Box::pin(async move {
        match announced {
            Ok(front) => {
                if let Err(error) = run(&devices.storage, &slot, &front).await {
                    log::error!("{}: {error}", front.name());
                }
                retire(&devices.storage, &front).await;
            }
            Err(error) => log::error!("ignoring device/vbd/{}: {error}", slot.id),
        }
    })
}

fn announce(devices: &Devices, slot: &Slot) -> crate::Result<Blkfront> {
    let front = Blkfront::new(&devices.xen, &slot.id, devices.options.blkfront)?;
    // Xen has several numberings, so `hda` and `xvda` can both be attached.
    if is_known(&devices.storage, front.name()) {
        return Err(crate::storage::Error::DiskExists(front.name().into()).into());
    }
    devices.storage.announce(front.name())?;
    slot.adopt(front.connection());
    Ok(front)
}

fn is_known(storage: &Storage, name: &str) -> bool {
    storage.disks().iter().any(|(known, _)| known == name)
}

/// Connects, again after each `rebind` until that works, and returns when the disk is unplugged.
async fn run(storage: &Storage, slot: &Slot, front: &Blkfront) -> crate::storage::Result {
    let name = front.name();
    while let Err(error) = front.connection().connect().await {
        log::error!("{name}: {error}");
        let retry = storage.fail(name, error)?.requested();
        let unplugged = matches!(
            select(pin!(slot.unplugged()), pin!(retry)).await,
            Either::Left(_)
        );
        if unplugged || !is_known(storage, name) {
            return Ok(());
        }
    }
    slot.enter_service();
    storage.attach(name, front.disk().clone())?;
    log::info!("{name}: connected, {} bytes", front.disk().info().size());
    slot.unplugged().await;
    Ok(())
}

/// Writes out what rests on the disk while its backend still serves it, and then closes it.
async fn retire(storage: &Storage, front: &Blkfront) {
    let name = front.name();
    storage.detach_unattended(name).await;
    match front.connection().close().await {
        Ok(()) => log::info!("{name}: closed"),
        Err(error) => log::error!("{name}: {error}"),
    }
}
