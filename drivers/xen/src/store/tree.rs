//! Reading and changing nodes.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use super::connection::{Call, Connection};
use crate::abi::{XS_DIRECTORY, XS_DIRECTORY_PART, XS_READ, XS_RM, XS_WRITE};
use crate::{Error, Refusal};

/// The most parts fetched for one listing, restarts included. It bounds the listing to 128 KiB.
const MAX_PARTS: usize = 32;

/// Xenstore's nodes, as they are now or as one transaction sees them.
///
/// A path without a leading `/` is relative to this domain's own directory. Each request has a
/// deadline. A change whose future is dropped, or that times out, may still take effect.
pub struct Tree {
    pub(super) connection: Rc<Connection>,
    /// 0 outside a transaction.
    pub(super) transaction: u32,
}

impl Tree {
    /// The value of a node, or `None` if there is no such node.
    pub async fn read(&self, path: &str) -> Result<Option<String>, Error> {
        Ok(self
            .call(XS_READ, path, b"")
            .reply_if_found()
            .await?
            .as_deref()
            .map(text))
    }

    /// Reads several nodes in one round trip.
    pub async fn read_many(&self, paths: &[String]) -> Result<Vec<Option<String>>, Error> {
        let calls: Vec<_> = paths
            .iter()
            .map(|path| self.call(XS_READ, path, b""))
            .collect();
        let mut values = Vec::with_capacity(calls.len());
        for call in calls {
            values.push(call.reply_if_found().await?.as_deref().map(text));
        }
        Ok(values)
    }

    /// Sets a node, creating it and its parents as needed.
    pub async fn write(&self, path: &str, value: &str) -> Result<(), Error> {
        self.call(XS_WRITE, path, value.as_bytes())
            .reply()
            .await
            .map(drop)
    }

    /// Sets several nodes, in order, in one round trip. Those after a failure may be set too.
    pub async fn write_many(&self, entries: &[(String, String)]) -> Result<(), Error> {
        for call in self.queue_writes(entries) {
            call.reply().await?;
        }
        Ok(())
    }

    /// Removes a node and everything under it, if it exists.
    pub async fn remove(&self, path: &str) -> Result<(), Error> {
        self.call(XS_RM, path, b"").reply_if_found().await.map(drop)
    }

    /// Has a node removed, without waiting for that. Later requests come after it.
    pub(crate) fn post_removal(&self, path: &str) {
        self.connection.post(XS_RM, self.transaction, path, b"");
    }

    /// Removes several nodes in one round trip.
    pub(crate) async fn remove_many(&self, paths: &[String]) -> Result<(), Error> {
        let calls: Vec<_> = paths
            .iter()
            .map(|path| self.call(XS_RM, path, b""))
            .collect();
        for call in calls {
            call.reply_if_found().await?;
        }
        Ok(())
    }

    /// The names of a node's children. A node that does not exist has none.
    pub async fn directory(&self, path: &str) -> Result<Vec<String>, Error> {
        let listing = match self.call(XS_DIRECTORY, path, b"").reply_if_found().await {
            Err(error) if error.refusal() == Some(Refusal::TooBig) => {
                self.list_in_parts(path).await?
            }
            listing => listing?.unwrap_or_default(),
        };
        Ok(listing
            .split(|&byte| byte == 0)
            .filter(|name| !name.is_empty())
            .map(text)
            .collect())
    }

    /// Queues a read of `guard` and then the writes, all in one round trip. Returns false, and
    /// ignores how the writes went, if `guard` cannot be read.
    pub(crate) async fn write_many_after_reading(
        &self,
        guard: &str,
        entries: &[(String, String)],
    ) -> Result<bool, Error> {
        let (guard, writes) = (self.call(XS_READ, guard, b""), self.queue_writes(entries));
        if let Err(error) = guard.reply().await {
            let absent = matches!(error.refusal(), Some(Refusal::NotFound | Refusal::Denied));
            return if absent { Ok(false) } else { Err(error) };
        }
        for call in writes {
            call.reply().await?;
        }
        Ok(true)
    }

    /// Each part is the node's generation and then names, each ended by a NUL. An empty name ends
    /// the listing.
    async fn list_in_parts(&self, path: &str) -> Result<Vec<u8>, Error> {
        let (mut listing, mut generation) = (Vec::new(), Vec::new());
        for _ in 0..MAX_PARTS {
            let offset = format!("{}\0", listing.len());
            let call = self.call(XS_DIRECTORY_PART, path, offset.as_bytes());
            let Some(part) = call.reply_if_found().await? else {
                return Ok(Vec::new());
            };
            let end = part.iter().position(|&byte| byte == 0);
            let end = end.ok_or(Error::StoreProtocol("a malformed listing"))?;
            let (stamp, names) = part.split_at(end + 1);
            if !listing.is_empty() && stamp != generation {
                listing.clear();
                continue;
            }
            generation = stamp.to_vec();
            listing.extend_from_slice(names);
            if part.ends_with(b"\0\0") {
                return Ok(listing);
            }
        }
        Err(Error::Refused {
            subject: path.into(),
            reason: Refusal::TooBig,
        })
    }

    fn queue_writes<'a>(&'a self, entries: &'a [(String, String)]) -> Vec<Call<'a>> {
        entries
            .iter()
            .map(|(path, value)| self.call(XS_WRITE, path, value.as_bytes()))
            .collect()
    }

    fn call<'a>(&'a self, kind: u32, path: &'a str, rest: &[u8]) -> Call<'a> {
        self.connection.call(kind, self.transaction, path, rest)
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
