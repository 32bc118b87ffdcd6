//! The limits that a caller can put on a server.

/// The most that a [`Server`](crate::Server) gives its frontends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// Pages in one request, from 11 to 4096; 64 by default. With 11, no request is indirect.
    pub max_segments: usize,
    /// Bytes for the requests in flight, which the connected frontends share equally; 8 MiB by
    /// default. Each may pass its share by one request.
    pub memory: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max_segments: 64,
            memory: 8 << 20,
        }
    }
}
