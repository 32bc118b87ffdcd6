//! What the toolstack asks through `control/shutdown`: to power off, to reboot or to suspend.

use alloc::rc::Rc;
use alloc::string::String;

use quod_xen::{Error, Resumed, Store, Xen};

use crate::devices::Devices;
use crate::power::{Ending, Power};
use crate::{domain, fatal};

const REQUEST: &str = "control/shutdown";

/// Serves requests for as long as the guest runs.
pub async fn serve(xen: Xen, devices: Rc<Devices>, power: Rc<Power>) {
    let watch = match xen.store().watch(REQUEST).await {
        Ok(watch) => watch,
        Err(error) => return log::error!("xl cannot shut down or save this guest: {error}"),
    };
    loop {
        watch.changed().await;
        match take_request(xen.store()).await.as_deref() {
            Ok("") => {}
            Ok("poweroff" | "halt") => power.request(Ending::PowerOff),
            Ok("reboot") => power.request(Ending::Reboot),
            // The mappings of other guests' rings would not survive, and those guests would hang.
            #[cfg(feature = "serve")]
            Ok("suspend") if !devices.service.devices().is_empty() => {
                log::error!("a guest that serves disks cannot be saved or migrated");
            }
            Ok("suspend") => suspend(&xen, &devices).await,
            Ok(other) => log::warn!("ignoring the request {other:?} in {REQUEST}"),
            Err(error) => log::error!("cannot take a request from {REQUEST}: {error}"),
        }
    }
}

/// Reads the request and acknowledges it by emptying the node. The transaction keeps us from
/// acting on one that the toolstack has meanwhile withdrawn.
async fn take_request(store: &Store) -> Result<String, Error> {
    if store
        .read(REQUEST)
        .await?
        .is_none_or(|request| request.is_empty())
    {
        return Ok(String::new());
    }
    store
        .transaction(async |tree| {
            let request = tree.read(REQUEST).await?.unwrap_or_default();
            tree.write(REQUEST, "").await?;
            Ok(request)
        })
        .await
}

async fn suspend(xen: &Xen, devices: &Rc<Devices>) {
    log::info!("suspending");
    let suspended = devices.suspend().await;
    let how = match xen.suspend().await {
        Ok(()) => {
            let how = domain::suspend();
            if let Err(error) = xen.resume(how) {
                fatal::crash(format_args!("cannot resume: {error}"));
            }
            how
        }
        Err(error) => {
            log::error!("cannot suspend: {error}");
            Resumed::Cancelled
        }
    };
    match how {
        Resumed::NewDomain => log::info!("resumed in a new domain"),
        Resumed::Cancelled => log::info!("resumed in the same domain"),
    }
    suspended.resume(how);
}
