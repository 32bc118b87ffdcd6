//! xenstore, through Linux's device for it, which works wherever xenstored runs.

use std::collections::HashSet;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use quod_xen::DomainId;
use quod_xen::abi::{
    XENSTORE_PAYLOAD_MAX, XS_DIRECTORY, XS_ERROR, XS_READ, XS_RM, XS_WATCH, XS_WATCH_EVENT,
    XS_WRITE,
};

use super::system::{device, readable};

/// Where a domain's keys are.
pub fn home(domain: DomainId) -> String {
    format!("/local/domain/{}", domain.0)
}

/// A connection, whose watches end with it. It is readable when an event has come.
pub struct Store {
    device: File,
    /// The watched paths that have had an event since they were last asked about.
    fired: HashSet<String>,
}

impl Store {
    pub fn connect() -> Result<Self> {
        Ok(Self {
            device: device("/dev/xen/xenbus")?,
            fired: HashSet::new(),
        })
    }

    pub fn read(&mut self, path: &str) -> Result<Option<String>> {
        self.request(XS_READ, path, "")
    }

    pub fn write(&mut self, path: &str, value: &str) -> Result<()> {
        self.request(XS_WRITE, path, value).map(drop)
    }

    /// The names of a node's children. One that does not exist has none.
    pub fn directory(&mut self, path: &str) -> Result<Vec<String>> {
        let names = self.request(XS_DIRECTORY, path, "")?.unwrap_or_default();
        Ok(names.split_terminator('\0').map(String::from).collect())
    }

    /// The domain called `name`, which is a key that its guest cannot change.
    pub fn find_domain(&mut self, name: &str) -> Result<Option<DomainId>> {
        for id in self.directory("/local/domain")?.iter().rev() {
            if self.read(&format!("/local/domain/{id}/name"))?.as_deref() == Some(name) {
                return Ok(Some(DomainId(id.parse()?)));
            }
        }
        Ok(None)
    }

    /// Removes what blkback has reported about a domain that has gone, as it does when one is
    /// destroyed while its disks connect. xl leaves those keys for ever.
    pub fn remove_backend_errors(&mut self, domain: DomainId) -> Result<()> {
        let path = format!("/local/domain/0/error/backend/vbd/{}", domain.0);
        self.request(XS_RM, &path, "").map(drop)
    }

    /// Asks for an event now, and whenever something at or below `path` changes.
    pub fn watch(&mut self, path: &str) -> Result<()> {
        self.request(XS_WATCH, path, &format!("{path}\0")).map(drop)
    }

    /// Whether the watch on `path` has had an event since this was last called.
    pub fn has_fired(&mut self, path: &str) -> bool {
        self.fired.remove(path)
    }

    /// Takes the event that has made the connection readable.
    pub fn take_event(&mut self) -> Result<()> {
        self.receive().map(drop)
    }

    /// Waits until `path` has a value that is not empty. `None` means that `deadline` came first,
    /// or that `cancel` became readable.
    pub fn wait_for(
        &mut self,
        path: &str,
        cancel: BorrowedFd<'_>,
        deadline: Option<Instant>,
    ) -> Result<Option<String>> {
        self.watch(path)?;
        loop {
            let value = self.read(path)?.filter(|value| !value.is_empty());
            if value.is_some() {
                return Ok(value);
            }
            if !self.has_fired(path) {
                match readable([self.as_fd(), cancel], deadline)? {
                    [true, false] => self.take_event()?,
                    _ => return Ok(None),
                }
            }
        }
    }

    /// The reply, or `None` if there is no such node.
    fn request(&mut self, kind: u32, path: &str, rest: &str) -> Result<Option<String>> {
        let payload = format!("{path}\0{rest}");
        let header = [kind, 0, 0, payload.len() as u32].map(u32::to_ne_bytes);
        let message = [header.as_flattened(), payload.as_bytes()].concat();
        (self.device.write_all(&message)).context("cannot reach xenstore")?;
        loop {
            match self.receive()? {
                (XS_WATCH_EVENT, _) => {}
                (XS_ERROR, name) => {
                    let name = name.trim_end_matches('\0');
                    ensure!(name == "ENOENT", "xenstore answers {name} for {path}");
                    return Ok(None);
                }
                (_, reply) => return Ok(Some(reply)),
            }
        }
    }

    fn receive(&mut self) -> Result<(u32, String)> {
        let mut header = [[0; 4]; 4];
        self.device.read_exact(header.as_flattened_mut())?;
        let [kind, _, _, length] = header.map(u32::from_ne_bytes);
        let mut payload = [0; XENSTORE_PAYLOAD_MAX];
        let payload = (payload.get_mut(..length as usize)).context("xenstore sent too much")?;
        self.device.read_exact(payload)?;
        let payload = String::from_utf8_lossy(payload).into_owned();
        if kind == XS_WATCH_EVENT {
            // The path that changed is followed by the watch's token, which is the watched path.
            let token = payload.split('\0').nth(1);
            self.fired.extend(token.map(String::from));
        }
        Ok((kind, payload))
    }
}

impl AsFd for Store {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }
}
