//! Cutting a byte stream into messages. Neither half does any I/O itself.

use alloc::vec::Vec;
use core::ops::Range;

use serde::{Serialize, de::DeserializeOwned};

/// The longest that an encoded message may be.
pub const MAX_MESSAGE: usize = 1 << 20;
/// The longest that a payload may be.
pub const MAX_PAYLOAD: usize = 256 << 10;
const HEADER: usize = 8;
/// Small frames are sent and read in batches of about this many bytes.
const BATCH: usize = 32 << 10;

/// Why a frame could not be made or read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    /// A part of it is longer than its limit.
    #[error("a frame of {length} bytes passes the limit of {limit}")]
    TooLong {
        /// The length of that part.
        length: usize,
        /// Its limit.
        limit: usize,
    },
    /// Its bytes are not a message.
    #[error("a frame holds no valid message")]
    Malformed,
}

fn within(length: usize, limit: usize) -> Result<usize, FrameError> {
    match length <= limit {
        true => Ok(length),
        false => Err(FrameError::TooLong { length, limit }),
    }
}

/// Frames that wait to be sent.
///
/// A frame has the lengths of its message and of its payload, each in four bytes with the lowest
/// first; then the message, encoded by `postcard`; and then the payload, which is plain bytes.
#[derive(Debug, Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    unsent: Range<usize>,
    /// The offset in `bytes` of the payload of the frame that is being built.
    payload: usize,
}

impl Outbox {
    /// Adds a frame.
    pub fn push(&mut self, message: &impl Serialize, payload: &[u8]) -> Result<(), FrameError> {
        self.begin(message, payload.len())?.copy_from_slice(payload);
        self.commit(payload.len());
        Ok(())
    }

    /// Begins a frame, and returns room for a payload of up to `most` bytes, so that a file can be
    /// read straight into it. Unless [`commit`](Self::commit) follows, the frame is forgotten.
    pub fn begin(
        &mut self,
        message: &impl Serialize,
        most: usize,
    ) -> Result<&mut [u8], FrameError> {
        let message = postcard::to_allocvec(message).map_err(|_| FrameError::Malformed)?;
        let length = within(message.len(), MAX_MESSAGE)? as u32;
        let start = self.unsent.end;
        self.payload = start + HEADER + message.len();
        let end = self.payload + within(most, MAX_PAYLOAD)?;
        if self.bytes.len() < end {
            self.bytes.resize(end, 0);
        }
        self.bytes[start..][..4].copy_from_slice(&length.to_le_bytes());
        self.bytes[start + HEADER..self.payload].copy_from_slice(&message);
        Ok(&mut self.bytes[self.payload..end])
    }

    /// Adds the frame that was begun, with the first `length` bytes of its room as its payload.
    pub fn commit(&mut self, length: usize) {
        self.bytes[self.unsent.end + 4..][..4].copy_from_slice(&(length as u32).to_le_bytes());
        self.unsent.end = self.payload + length;
    }

    /// The bytes that are yet to be sent.
    pub fn unsent(&self) -> &[u8] {
        &self.bytes[self.unsent.clone()]
    }

    /// Whether enough is waiting that it should be sent before more is added.
    pub fn is_full(&self) -> bool {
        self.unsent.len() >= BATCH
    }

    /// Notes that the first `count` of the unsent bytes have gone.
    pub fn sent(&mut self, count: usize) {
        self.unsent.start += count;
        if self.unsent.is_empty() {
            self.unsent = 0..0;
        }
    }
}

/// Bytes that have arrived. It never holds much more than one frame of the greatest size.
#[derive(Debug, Default)]
pub struct Inbox {
    bytes: Vec<u8>,
    unread: Range<usize>,
    /// How many bytes the frame at the start of `unread` still lacks, as far as is known.
    lacking: usize,
    payload: Range<usize>,
}

impl Inbox {
    /// The next message, or `None` if it has not all arrived.
    pub fn take<M: DeserializeOwned>(&mut self) -> Result<Option<M>, FrameError> {
        let unread = &self.bytes[self.unread.clone()];
        let Some(&[a, b, c, d, e, f, g, h]) = unread.first_chunk::<HEADER>() else {
            return Ok(None);
        };
        let message = within(u32::from_le_bytes([a, b, c, d]) as usize, MAX_MESSAGE)?;
        let payload = within(u32::from_le_bytes([e, f, g, h]) as usize, MAX_PAYLOAD)?;
        let length = HEADER + message + payload;
        if unread.len() < length {
            self.lacking = length - unread.len();
            return Ok(None);
        }
        let Ok((decoded, [])) = postcard::take_from_bytes(&unread[HEADER..][..message]) else {
            return Err(FrameError::Malformed);
        };
        self.unread.start += length;
        self.payload = self.unread.start - payload..self.unread.start;
        self.lacking = 0;
        Ok(Some(decoded))
    }

    /// The payload of the message that was last taken. [`room`](Self::room) discards it.
    pub fn payload(&self) -> &[u8] {
        &self.bytes[self.payload.clone()]
    }

    /// Where to read more bytes to, once [`take`](Self::take) has returned `None`.
    pub fn room(&mut self) -> &mut [u8] {
        if self.unread.start > 0 {
            self.bytes.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
        }
        self.payload = 0..0;
        // Reading far past the end of a long frame would only leave more to be moved.
        let end = self.unread.end + (self.lacking + HEADER).max(BATCH);
        if self.bytes.len() < end {
            self.bytes.resize(end, 0);
        }
        &mut self.bytes[self.unread.end..end]
    }

    /// Notes that the first `count` bytes of the room have been filled.
    pub fn filled(&mut self, count: usize) {
        self.unread.end += count;
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec;

    use super::*;

    fn feed(inbox: &mut Inbox, bytes: &[u8]) {
        inbox.room()[..bytes.len()].copy_from_slice(bytes);
        inbox.filled(bytes.len());
    }

    #[test]
    fn frames_are_the_same_wherever_the_stream_is_cut() {
        let frames =
            [0, 1, BATCH, 7, MAX_PAYLOAD].map(|length| (length, vec![length as u8; length]));
        let mut outbox = Outbox::default();
        for (message, payload) in &frames {
            outbox.begin(&"forgotten", 9).unwrap().fill(0xff);
            outbox.push(message, payload).unwrap();
        }
        for step in [3, HEADER, 1000, BATCH] {
            let (mut inbox, mut received) = (Inbox::default(), Vec::new());
            for bytes in outbox.unsent().chunks(step) {
                feed(&mut inbox, bytes);
                while let Some(message) = inbox.take::<usize>().unwrap() {
                    received.push((message, inbox.payload().to_vec()));
                }
            }
            assert!(received == frames, "{step}");
        }
    }

    #[test]
    fn a_bad_frame_is_refused_as_soon_as_it_shows() {
        let take = |bytes: &[u8]| {
            let mut inbox = Inbox::default();
            feed(&mut inbox, bytes);
            inbox.take::<u8>()
        };
        let too_long = |length, limit| Err(FrameError::TooLong { length, limit });
        assert_eq!(
            take(b"\x01\0\x10\0\0\0\0\0"),
            too_long(0x10_0001, MAX_MESSAGE)
        );
        assert_eq!(take(b"\0\0\0\0\0\0\0\x80"), too_long(1 << 31, MAX_PAYLOAD));
        assert_eq!(take(b"\x02\0\0\0\0\0\0\0ab"), Err(FrameError::Malformed));
        assert_eq!(take(b"\x01\0\0\0\0\0\0\0a"), Ok(Some(b'a')));
    }
}
