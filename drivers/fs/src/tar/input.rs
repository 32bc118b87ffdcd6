//! The bytes of an archive, buffered and decompressed.

use alloc::boxed::Box;
use alloc::vec::Vec;

use embedded_io_async::Read;
use quod_block::runtime::yield_now;

use super::decompress::{self, Fault, Frame, MAGIC_BYTES};
use super::error::{Error, Result};
use super::format::{BLOCK, BUFFER_BYTES, Header};
use crate::driver::memory;

/// Bytes of which those from `start` to `end` have come and are not yet taken.
struct Buffer {
    bytes: Vec<u8>,
    start: usize,
    end: usize,
}

impl Buffer {
    fn new(capacity: usize) -> crate::Result<Self> {
        Ok(Self {
            bytes: memory::zeroes(capacity as u64, "an archive's buffer")?,
            start: 0,
            end: 0,
        })
    }

    fn waiting(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }

    /// Moves what is waiting to the front, and gives all the rest.
    fn room(&mut self) -> &mut [u8] {
        self.bytes.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        &mut self.bytes[self.end..]
    }

    /// Reads until `wanted` bytes are waiting, or `source` ends.
    async fn fill<R: Read>(&mut self, source: &mut R, wanted: usize) -> Result<(), R::Error> {
        while self.waiting().len() < wanted {
            match source.read(self.room()).await.map_err(Error::Stream)? {
                0 => break,
                count => self.end += count,
            }
        }
        Ok(())
    }
}

struct Compressed {
    input: Buffer,
    /// `None` between two frames.
    frame: Option<Box<dyn Frame>>,
}

pub struct Input<R> {
    source: R,
    buffer: Buffer,
    compressed: Option<Compressed>,
    /// How many bytes have been taken.
    pub position: u64,
}

impl<R: Read> Input<R> {
    pub fn new(source: R, capacity: usize) -> Result<Self, R::Error> {
        Ok(Self {
            source,
            buffer: Buffer::new(capacity.max(BUFFER_BYTES))?,
            compressed: None,
            position: 0,
        })
    }

    /// Decompresses from here on, if what comes next is compressed. Says whether it is.
    pub fn decompress(&mut self) -> Result<bool, R::Error> {
        let frame = decompress::frame(self.buffer.waiting());
        if frame.is_some() {
            let input = core::mem::replace(&mut self.buffer, Buffer::new(BUFFER_BYTES)?);
            self.compressed = Some(Compressed { input, frame });
        }
        Ok(self.compressed.is_some())
    }

    /// What comes next, without taking it: at least `wanted` bytes, unless the archive ends sooner.
    pub async fn peek(&mut self, wanted: usize) -> Result<&[u8], R::Error> {
        if self.compressed.is_none() {
            self.buffer.fill(&mut self.source, wanted).await?;
        }
        while self.buffer.waiting().len() < wanted && self.expand().await? {}
        Ok(self.buffer.waiting())
    }

    /// The next bytes: at least one, and at most `most`.
    pub async fn take(&mut self, most: u64) -> Result<&[u8], R::Error> {
        let len = most.min(self.peek(1).await?.len() as u64) as usize;
        if len == 0 {
            return Err(self.cut_short());
        }
        self.position += len as u64;
        self.buffer.start += len;
        Ok(&self.buffer.bytes[self.buffer.start - len..self.buffer.start])
    }

    /// The next block. It is boxed, since the compiler would move an array through each caller's
    /// `Result` byte by byte.
    pub async fn block(&mut self) -> Result<Box<Header>, R::Error> {
        self.peek(BLOCK).await?;
        let block = Box::<[u8]>::from(self.take(BLOCK as u64).await?).try_into();
        block.map_err(|_| self.cut_short())
    }

    pub async fn skip_to(&mut self, position: u64) -> Result<(), R::Error> {
        while self.position < position {
            self.take(position - self.position).await?;
        }
        Ok(())
    }

    /// Reads on to the checksum of the compressed frame that it is in.
    pub async fn finish(&mut self) -> Result<(), R::Error> {
        while (self.compressed.as_ref()).is_some_and(|it| it.frame.is_some()) {
            self.buffer.start = self.buffer.end;
            self.expand().await?;
        }
        Ok(())
    }

    pub fn cut_short(&self) -> Error<R::Error> {
        self.damaged("it is cut short")
    }

    pub fn damaged(&self, problem: &'static str) -> Error<R::Error> {
        Error::Damaged {
            offset: self.position,
            problem,
        }
    }

    /// Decompresses a little more, and says whether there was more.
    async fn expand(&mut self) -> Result<bool, R::Error> {
        let Some(Compressed { input, frame }) = &mut self.compressed else {
            return Ok(false);
        };
        // A few bytes can expand to very many, and nothing else here need wait.
        yield_now().await;
        if frame.is_none() {
            input.fill(&mut self.source, MAGIC_BYTES).await?;
            *frame = decompress::frame(input.waiting());
        }
        // Whatever follows the last frame, such as the rest of a disk, is not part of the archive.
        let Some(decoder) = frame else {
            return Ok(false);
        };
        input.fill(&mut self.source, decoder.appetite()).await?;
        let step = match decoder.step(input.waiting(), self.buffer.room()) {
            Ok(step) if step.taken > 0 || step.given > 0 || step.is_last => step,
            Ok(_) => return Err(self.cut_short()),
            Err(Fault::Damaged(problem)) => return Err(self.damaged(problem)),
            Err(Fault::Memory(error)) => return Err(error.into()),
        };
        input.start += step.taken;
        self.buffer.end += step.given;
        if step.is_last {
            *frame = None;
        }
        Ok(true)
    }
}
