//! A backend's time limits.

use core::time::Duration;

/// How long a backend may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timeouts {
    /// For each step of the handshake. The default outlasts the 40 s that xl gives a hotplug script.
    pub connect: Duration,
    /// To answer a request. The default of ten minutes outlasts a host's snapshot or failover; a
    /// warning is logged after 30 s.
    pub request: Duration,
    /// Has no effect.
    #[deprecated = "the kernel's loop decides how long to poll; see `Runtime::turn_unarmed`"]
    pub poll: Duration,
}

impl Default for Timeouts {
    #[expect(deprecated, reason = "the field still needs a value")]
    fn default() -> Self {
        Self {
            connect: Duration::from_secs(45),
            request: Duration::from_secs(600),
            poll: Duration::from_millis(2),
        }
    }
}
