//! Watching a connected backend, and acting when it changes, closes or fails.

use alloc::boxed::Box;
use alloc::rc::{Rc, Weak};
use core::pin::pin;

use futures_util::future::{Either, select};
use quod_xen::{Device, State};

use super::Connection;
use crate::{Error, Link};

/// Starts a task that lasts as long as the connection's present link.
#[inline]
pub(super) fn start(connection: &Rc<Connection>) {
    if let (Ok(link), Some(device)) = (
        connection.link.borrow().clone(),
        connection.device.borrow().clone(),
    ) {
        connection.xen.runtime().spawn_boxed(Box::pin(watch(
            Rc::downgrade(connection),
            link,
            device,
        )));
    }
}

async fn watch(connection: Weak<Connection>, link: Rc<Link>, device: Rc<Device>) {
    loop {
        let (attention, change) = (pin!(link.needs_attention()), pin!(device.backend_changed()));
        let shortage = pin!(link.setting.xen.runtime().shortage());
        if let Either::Right(_) = select(select(attention, change), shortage).await {
            link.economise();
            continue;
        }
        let Some(connection) = connection.upgrade() else {
            return;
        };
        let _control = connection.take_control().await;
        if !connection
            .link
            .borrow()
            .as_ref()
            .is_ok_and(|current| Rc::ptr_eq(current, &link))
        {
            return;
        }
        if let Err(error) = follow(&connection, &link, &device).await {
            // The guest was suspended while we were talking to the backend, which is now gone.
            // Resuming will connect to the new one, so this is no failure.
            if connection.suspended.get() {
                continue;
            }
            let error = link.fail(error);
            log::error!("{}: {error}", connection.name);
            connection.disconnect(error).await;
            return;
        }
    }
}

async fn follow(connection: &Connection, link: &Link, device: &Device) -> Result<(), Error> {
    link.check()?;
    let state = device.backend_state().await?;
    if state != State::Connected && device.state().await? == State::Initialising {
        // While we were paused, the toolstack put another disk in this one's place. What is stacked
        // on this one must not reach it, and its handshake is not ours to disturb.
        connection.device.take();
        connection.ended.set(true);
        connection.changed.notify();
        return Err(Error::Closed);
    }
    if !matches!(state, State::Closing | State::Closed | State::Unknown) {
        return connection.protocol.backend_changed(device, state).await;
    }
    // The toolstack takes a backend offline to detach it. One that closes while online has failed.
    let detached = match state {
        State::Unknown => device.state().await? == State::Unknown,
        _ => {
            matches!(device.read_backend(["online"]).await, Ok([online]) if online.text() == Some("0"))
        }
    };
    if detached {
        connection.detach_requested.set(true);
        connection.changed.notify();
    }
    match state {
        // A backend that is being detached serves requests until we close, so the kernel can
        // still write everything out.
        State::Closing if detached => Ok(()),
        _ => Err(Error::BackendClosed),
    }
}
