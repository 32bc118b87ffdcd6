//! Expanding gzip and zstd. Either may be a series of frames, as parallel compressors write them.

use alloc::boxed::Box;

/// How many bytes tell what starts there.
pub const MAGIC_BYTES: usize = 4;

#[cfg_attr(not(any(feature = "gzip", feature = "zstd")), expect(dead_code))]
pub enum Fault {
    Damaged(&'static str),
    Memory(crate::Error),
}

/// What one step took from its input, and gave to its output.
#[derive(Default)]
pub struct Step {
    pub taken: usize,
    pub given: usize,
    pub is_last: bool,
}

/// The decoder of one frame.
pub trait Frame {
    /// How much input a step needs, unless the stream ends sooner.
    fn appetite(&self) -> usize;

    /// A step that does nothing means that the input is cut short.
    fn step(&mut self, input: &[u8], output: &mut [u8]) -> Result<Step, Fault>;
}

/// A decoder for the frame that `head` starts, if this build knows its kind.
pub fn frame(head: &[u8]) -> Option<Box<dyn Frame>> {
    match head {
        #[cfg(feature = "gzip")]
        [0x1f, 0x8b, ..] => Some(Box::new(gzip::Gzip(None))),
        #[cfg(feature = "zstd")]
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Some(Box::new(zstd::Zstd::Start))
        }
        _ => None,
    }
}

#[cfg(feature = "gzip")]
mod gzip {
    use zlib_rs::{Inflate, InflateFlush, Status};

    use super::{Fault, Frame, Step};

    /// The largest window, and zlib's flag for gzip's header and checksum.
    const WINDOW_BITS: u8 = 15 + 16;
    const STATE_BYTES: u64 = 64 << 10;

    pub struct Gzip(pub Option<Inflate>);

    impl Frame for Gzip {
        fn appetite(&self) -> usize {
            1
        }

        fn step(&mut self, input: &[u8], output: &mut [u8]) -> Result<Step, Fault> {
            if self.0.is_none() {
                crate::driver::memory::ensure(STATE_BYTES, "gzip's window")
                    .map_err(Fault::Memory)?;
            }
            let inflate = (self.0).get_or_insert_with(|| Inflate::new(true, WINDOW_BITS));
            let (taken, given) = (inflate.total_in(), inflate.total_out());
            let status = inflate.decompress(input, output, InflateFlush::NoFlush);
            let status = status.map_err(|_| Fault::Damaged("its gzip data is damaged"))?;
            Ok(Step {
                taken: (inflate.total_in() - taken) as usize,
                given: (inflate.total_out() - given) as usize,
                is_last: status == Status::StreamEnd,
            })
        }
    }
}

#[cfg(feature = "zstd")]
mod zstd {
    use alloc::boxed::Box;

    use ruzstd::decoding::errors::FrameDecoderError::{ReadFrameHeaderError, WindowSizeTooBig};
    use ruzstd::decoding::errors::ReadFrameHeaderError::SkipFrame;
    use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};
    use ruzstd::io::Read;

    use super::{Fault, Frame, Step};
    use crate::driver::memory;

    const DAMAGED: Fault = Fault::Damaged("its zstd data is damaged or cut short");
    const BLOCK_BYTES: u64 = 128 << 10;
    /// The largest window that the `zstd` program accepts by default.
    const MAX_WINDOW: u64 = 128 << 20;
    /// The most literals that a block can expand to: one for each of its bits. The library checks
    /// their number only after it has decoded them.
    const LITERAL_BYTES: u64 = 8 * BLOCK_BYTES;

    pub enum Zstd {
        Start,
        /// A frame that holds no data, with this many bytes to go.
        Skipping(usize),
        Decoding(Box<Decoding>),
    }

    pub struct Decoding {
        decoder: FrameDecoder,
        window: u64,
        has_given: bool,
    }

    impl Frame for Zstd {
        fn appetite(&self) -> usize {
            // A block with its header and the frame's checksum.
            BLOCK_BYTES as usize + 7
        }

        fn step(&mut self, input: &[u8], output: &mut [u8]) -> Result<Step, Fault> {
            let (mut rest, mut step) = (input, Step::default());
            match self {
                Self::Start => *self = start(&mut rest)?,
                Self::Skipping(left) => {
                    rest = &input[input.len().min(*left)..];
                    *left -= input.len() - rest.len();
                    step.is_last = *left == 0;
                }
                Self::Decoding(frame) => {
                    step.given = frame.decode(&mut rest, output)?;
                    step.is_last = frame.is_at_end()?;
                }
            }
            step.taken = input.len() - rest.len();
            Ok(step)
        }
    }

    fn start(input: &mut &[u8]) -> Result<Zstd, Fault> {
        // The library tells the size of a window only when it refuses one.
        let mut decoder = FrameDecoder::new();
        decoder.set_max_window_size(0);
        let window = match decoder.init(*input) {
            Err(WindowSizeTooBig { requested, .. }) => requested,
            _ => 0,
        };
        let mut decoder = FrameDecoder::new();
        decoder.set_max_window_size(MAX_WINDOW);
        match decoder.init(input) {
            Ok(()) => Ok(Zstd::Decoding(Box::new(Decoding {
                decoder,
                window,
                has_given: false,
            }))),
            Err(ReadFrameHeaderError(SkipFrame { length, .. })) => {
                Ok(Zstd::Skipping(length as usize))
            }
            Err(WindowSizeTooBig { .. }) => Err(Fault::Damaged("its zstd window is over 128 MiB")),
            Err(_) => Err(DAMAGED),
        }
    }

    impl Decoding {
        fn decode(&mut self, input: &mut &[u8], output: &mut [u8]) -> Result<usize, Fault> {
            if self.decoder.can_collect() == 0 && !self.decoder.is_finished() {
                self.check_memory().map_err(Fault::Memory)?;
                let one = BlockDecodingStrategy::UptoBlocks(1);
                (self.decoder.decode_blocks(input, one)).map_err(|_| DAMAGED)?;
            }
            let given = self.decoder.read(output).map_err(|_| DAMAGED)?;
            self.has_given |= given > 0;
            Ok(given)
        }

        fn is_at_end(&self) -> Result<bool, Fault> {
            let is_at_end = self.decoder.is_finished() && self.decoder.can_collect() == 0;
            match self.decoder.get_checksum_from_data().filter(|_| is_at_end) {
                Some(sum) if Some(sum) != self.decoder.get_calculated_checksum() => Err(DAMAGED),
                _ => Ok(is_at_end),
            }
        }

        /// The library panics if it cannot allocate, so this checks that the heap has all that the
        /// next block could need. That is the buffer of literals, both before and after it doubles,
        /// and the window, which doubles until it reaches its full size, plus two blocks.
        fn check_memory(&self) -> crate::Result {
            let is_grown = self.has_given && self.window.is_power_of_two();
            let filled = (self.decoder.blocks_decoded() as u64 * BLOCK_BYTES).min(self.window);
            let window = match is_grown {
                true => 0,
                false => filled.next_power_of_two() + 2 * BLOCK_BYTES + 1,
            };
            let held = [window, 2 * LITERAL_BYTES].map(|it| memory::reserve(it, "zstd's window"));
            if let Some(Err(error)) = core::hint::black_box(&held).iter().find(|it| it.is_err()) {
                return Err(error.clone());
            }
            memory::ensure(LITERAL_BYTES, "zstd's window")
        }
    }
}
