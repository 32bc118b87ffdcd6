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
    /// Pages of the frontends that stay mapped, at under 100 bytes each; 8192 by default. One
    /// frontend gets at most a quarter of them. With 0, persistent grants are not offered.
    pub mapped_pages: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max_segments: 64,
            memory: 8 << 20,
            mapped_pages: 8192,
        }
    }
}
