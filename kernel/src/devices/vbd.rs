//! The life of one paravirtual disk.

use alloc::boxed::Box;
use alloc::rc::Rc;
use core::pin::pin;

use futures_util::future::{Either, select};
use quod_blkfront::Blkfront;
use quod_xen::Xen;

use super::attachment::{Attachment, Serving};
use crate::Storage;
use crate::options::AllOptions;

pub fn serve(
    xen: &Xen,
    storage: &Storage,
    options: AllOptions,
    attachment: Rc<Attachment>,
) -> Serving {
    // Announced before the scan ends, so that a command which names the disk waits for it.
    let announced = announce(xen, storage, options, &attachment);
    let storage = storage.clone();
    Box::pin(async move {
        match announced {
            Ok(front) => {
                if let Err(error) = run(&storage, options, &attachment, &front).await {
                    log::error!("{}: {error}", front.name());
                }
                retire(&storage, &front).await;
            }
            Err(error) => log::error!("ignoring device/vbd/{}: {error}", attachment.id),
        }
    })
}

fn announce(
    xen: &Xen,
    storage: &Storage,
    options: AllOptions,
    attachment: &Attachment,
) -> crate::Result<Blkfront> {
    let front = Blkfront::new(xen, &attachment.id, options.public.blkfront)?;
    // Xen has several numberings, so `hda` and `xvda` can both be attached.
    if is_known(storage, front.name()) {
        return Err(crate::storage::Error::DiskExists(front.name().into()).into());
    }
    storage.announce(front.name())?;
    attachment.adopt(front.connection());
    Ok(front)
}

fn is_known(storage: &Storage, name: &str) -> bool {
    storage.disks().iter().any(|(known, _)| known == name)
}

/// Connects, again after each `rebind` until that works, and returns when the disk is unplugged.
async fn run(
    storage: &Storage,
    options: AllOptions,
    attachment: &Attachment,
    front: &Blkfront,
) -> crate::storage::Result {
    let name = front.name();
    while let Err(error) = front.connection().connect().await {
        log::error!("{name}: {error}");
        let retry = storage.fail(name, error)?.requested();
        let unplugged = matches!(
            select(pin!(attachment.unplugged()), pin!(retry)).await,
            Either::Left(_)
        );
        if unplugged || !is_known(storage, name) {
            return Ok(());
        }
    }
    attachment.enter_service();
    if let Some((_, length)) = options.lengths.iter().rfind(|(disk, _)| disk == name) {
        front.disk().set_length(*length);
    }
    storage.attach(name, front.disk().clone())?;
    log::info!("{name}: connected, {} bytes", front.disk().info().size());
    attachment.unplugged().await;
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
