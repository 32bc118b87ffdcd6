//! Reading fields out of a reply that may be cut short.

/// The `N` bytes at `offset`, if the reply is long enough to hold them.
pub(super) fn field<const N: usize>(reply: &[u8], offset: usize) -> Option<[u8; N]> {
    reply.get(offset..)?.first_chunk().copied()
}

/// As much of `reply` as its own header says is valid.
pub(super) fn clip(reply: &[u8], length: usize) -> &[u8] {
    &reply[..length.min(reply.len())]
}
