//! Where a logical unit is.

use core::fmt;

/// A logical unit's place in the guest. It prints as `host:channel:target:lun`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// The number of its host in xenstore.
    pub host: u32,
    /// Its channel on that host.
    pub channel: u16,
    /// Its target on that channel.
    pub target: u16,
    /// Its number within that target.
    pub lun: u16,
}

impl Address {
    /// Decodes a `v-dev` key of `host`. The key's own first part means nothing to the backend.
    pub(crate) fn parse(host: u32, text: &str) -> Option<Self> {
        let mut parts = text.trim_ascii().split(':').skip(1);
        let mut next = || parts.next()?.parse().ok();
        let address = Self {
            host,
            channel: next()?,
            target: next()?,
            lun: next()?,
        };
        parts.next().is_none().then_some(address)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            out,
            "{}:{}:{}:{}",
            self.host, self.channel, self.target, self.lun
        )
    }
}
