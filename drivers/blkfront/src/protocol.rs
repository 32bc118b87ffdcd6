//! What a connection asks of blkif as it connects, follows its backend and closes.

use alloc::boxed::Box;

use quod_frontend::{Boxed, Connection, Error, Link, Protocol};
use quod_xen::{Device, State};

use crate::backend::Backend;
use crate::handshake;
use crate::kind::Kind;

// These are `#[inline]` for the same reason as `Blkfront::new`.
impl Protocol for Backend {
    #[inline]
    fn connect<'a>(
        &'a self,
        connection: &'a Connection,
        device: &'a Device,
        state: State,
    ) -> Boxed<'a> {
        Box::pin(handshake::connect(self, connection, device, state))
    }

    /// A backend announces a new size by saying `Connected` again.
    #[inline]
    fn backend_changed<'a>(&'a self, device: &'a Device, state: State) -> Boxed<'a> {
        Box::pin(async move {
            if matches!(
                state,
                State::Initialising | State::InitWait | State::Initialised
            ) {
                // It has started afresh, and knows nothing of our rings.
                return Err(Error::BackendClosed);
            }
            let [sectors] = device.read_backend(["sectors"]).await?;
            let blocks = self.properties.get().blocks_in(&sectors)?;
            self.update(|properties| properties.info.block_count = blocks);
            Ok(())
        })
    }

    fn can_reconnect(&self) -> bool {
        self.properties.get().kind != Kind::NetBsd
    }

    fn is_dirty(&self) -> bool {
        self.durability.is_dirty()
    }

    #[inline]
    fn quiesce<'a>(&'a self, link: &'a Link) -> Boxed<'a> {
        Box::pin(async move {
            if self.is_dirty() {
                self.flush(link).await
            } else {
                Ok(())
            }
        })
    }
}
