//! Reads and writes of any length, one run of adjacent clusters at a time.

use alloc::rc::Rc;
use core::ops::Range;

use quod_fs_driver::arithmetic::Arithmetic;
use quod_fs_driver::{Error, Io, Node, Result, Sink, Source};

use crate::attempt::{Attempt, Stop, damage, too_few_clusters};
use crate::inode::Inode;
use crate::run::{Intent, Shared, run};
use crate::volume::Volume;

struct Reading<'a> {
    file: u64,
    offset: u64,
    sink: Sink<'a>,
    /// How much of the sink has been filled, or has a request in flight.
    done: usize,
    /// How much of the sink the file can fill.
    wanted: usize,
    /// The bytes of the disk that come next.
    place: Range<u64>,
    /// The file, and its count of truncations when the read began.
    seen: Option<(Rc<Inode>, u32)>,
    io: Rc<Io>,
}

impl Reading<'_> {
    fn locate(&mut self, volume: &mut Volume) -> Attempt {
        let inode = volume.inode(self.file)?;
        let (record, at) = (inode.record.get(), self.offset + self.done as u64);
        let len = record
            .len
            .minus(at)
            .min((self.sink.len() - self.done) as u64);
        self.wanted = self.done + len as usize;
        if record.len > volume.geometry.size() {
            return Err(damage("a file is longer than its volume"));
        } else if len > 0 && at < record.valid {
            let found = volume.map(&inode, at, len.min(record.valid - at))?;
            self.place = found.ok_or_else(too_few_clusters)?;
        } else {
            self.sink.zero(self.done, len as usize);
            self.done = self.wanted;
        }
        let truncations = inode.truncations.get();
        self.seen.get_or_insert((inode, truncations));
        Ok(())
    }

    /// Whether the file has been cut short meanwhile, so that its clusters may be another's now.
    fn is_stale(&mut self) -> bool {
        (self.seen.take()).is_some_and(|(inode, before)| inode.truncations.get() != before)
    }
}

struct Writing<'a> {
    file: u64,
    offset: u64,
    source: Source<'a>,
    /// The file's length before it was padded with zeroes, until something is written after them.
    unpadded: Option<u64>,
    io: Rc<Io>,
}

impl Writing<'_> {
    fn advance(&mut self, volume: &mut Volume) -> Attempt {
        let inode = volume.inode(self.file)?;
        let record = inode.record.get();
        if record.valid < self.offset {
            if record.len < self.offset {
                self.unpadded.get_or_insert(record.len);
            }
            let zeroes = Source::Zeroes(self.offset - record.valid);
            volume.write(&inode, record.valid, zeroes, &self.io)?;
            return Err(Stop::Again);
        }
        let len = volume.write(&inode, self.offset, self.source, &self.io)?;
        (self.offset, self.source) = (self.offset + len, self.source.skip(len));
        self.unpadded = None;
        match self.source.len() {
            0 => Ok(()),
            _ => Err(Stop::Again),
        }
    }
}

impl Shared {
    pub async fn read(&self, file: &Node, offset: u64, sink: Sink<'_>) -> Result<usize> {
        let cache = &*self.cache;
        let mut reading = Reading {
            file: file.id,
            offset,
            sink,
            done: 0,
            wanted: 0,
            place: 0..0,
            seen: None,
            io: Rc::default(),
        };
        loop {
            let mut outcome = (self.run(Intent::Read, &mut |volume| reading.locate(volume))).await;
            if outcome.is_ok() {
                let Reading {
                    place,
                    sink,
                    done,
                    io,
                    ..
                } = &mut reading;
                outcome = cache
                    .until(|| cache.start_read(place, sink, done, io))
                    .await;
            }
            if outcome.is_ok() && reading.done < reading.wanted {
                continue;
            }
            // Even after a failure, the caller's buffer is free when this returns.
            let finished = cache.finish(&reading.io).await;
            outcome.and(finished)?;
            if !reading.is_stale() {
                return Ok(reading.done);
            }
            reading.done = 0;
        }
    }

    /// Writes `source` at `offset`, after filling any gap before it with zeroes.
    pub async fn write(&self, file: &Node, offset: u64, source: Source<'_>) -> Result {
        let (cache, mut guard) = (&*self.cache, self.volume.lock().await);
        let volume = self.enter(&mut guard, Intent::Change)?;
        if offset.plus(source.len()) > volume.geometry.longest_file() {
            return Err(Error::FileTooLarge);
        } else if offset > volume.geometry.size() {
            return Err(Error::NoSpace);
        }
        let mut writing = Writing {
            file: file.id,
            offset,
            source,
            unpadded: None,
            io: Rc::default(),
        };
        let outcome = run(volume, Intent::Change, &mut |volume| {
            writing.advance(volume)
        })
        .await;
        if let Some(len) = writing.unpadded {
            // The write failed after the gap before it was padded with zeroes, so cut the padding
            // off again.
            let mut checked = 0;
            let undo = &mut |volume: &mut Volume| volume.truncate(file.id, len, &mut checked);
            _ = run(volume, Intent::Change, undo).await;
        }
        drop(guard);
        outcome.and(cache.finish(&writing.io).await)
    }

    pub async fn set_len(&self, file: &Node, len: u64) -> Result {
        let (mut checked, mut grows) = (0, false);
        self.run(Intent::Change, &mut |volume| {
            grows = len > volume.inode(file.id)?.record.get().len;
            if grows {
                Ok(())
            } else {
                volume.truncate(file.id, len, &mut checked)
            }
        })
        .await?;
        if grows {
            self.write(file, len - 1, Source::Zeroes(1)).await?;
        }
        Ok(())
    }
}
