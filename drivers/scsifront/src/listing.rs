//! The backend's list of units in xenstore.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use futures_util::future::join_all;
use quod_frontend::Error;
use quod_xen::{Device, State, Xen};

use crate::Address;

/// The directory, on both sides, that has a directory for each unit.
pub(crate) const UNITS: &str = "vscsi-devs";
const MAX_UNITS: usize = 256;
const MAX_NAME: usize = 64;

pub(crate) struct Entry {
    pub(crate) name: String,
    pub(crate) address: Address,
    pub(crate) state: State,
}

impl Entry {
    /// Whether the backend has it ready for use.
    pub(crate) fn is_offered(&self) -> bool {
        matches!(self.state, State::Initialised | State::Connected)
    }
}

/// Lists the units of `host`. An entry that makes no sense is logged and left out.
pub(crate) async fn list(xen: &Xen, device: &Device, host: u32) -> Result<Vec<Entry>, Error> {
    let names = xen
        .store()
        .directory(&format!("{}/{UNITS}", device.backend_path()))
        .await?;
    if names.len() > MAX_UNITS {
        return Err(Error::Violation("lists more than 256 units"));
    }
    if !names.iter().all(|name| is_plain(name)) {
        return Err(Error::Violation("lists a unit under an impossible name"));
    }
    let mut entries = Vec::new();
    for outcome in join_all(names.into_iter().map(|name| read(device, host, name))).await {
        match outcome {
            Ok(entry) => entries.push(entry),
            // dom0 is writing or removing this one.
            Err(quod_xen::Error::MissingKey { .. }) => {}
            Err(error @ quod_xen::Error::BadValue { .. }) => log::warn!("scsi{host}: {error}"),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(entries)
}

async fn read(device: &Device, host: u32, name: String) -> Result<Entry, quod_xen::Error> {
    let keys = ["state", "v-dev"].map(|key| format!("{UNITS}/{name}/{key}"));
    let [state, address] = device.read_backend([&keys[0], &keys[1]]).await?;
    let parsed = address.text().and_then(|text| Address::parse(host, text));
    Ok(Entry {
        address: parsed.ok_or_else(|| address.invalid("an address like 0:0:0:1"))?,
        state: State::try_from(&state)?,
        name,
    })
}

fn is_plain(name: &str) -> bool {
    (1..=MAX_NAME).contains(&name.len())
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_@".contains(&byte))
}
