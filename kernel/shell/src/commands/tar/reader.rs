//! Reading an archive from a file or a device, member by member.

use alloc::{format, vec::Vec};

use quod_block::Signature;

use super::{
    decode::{self, Decoded},
    format::{BLOCK, Header, Kind, TYPE, padding},
};
use crate::{
    commands::stream::{Endpoint, chunk_size},
    error::{Error, Result},
    shell::Shell,
};

/// The most bytes of pax records, or of a long name, that one member may have.
const MAX_EXTENSION: u64 = 16 << 20;
/// Decoded records take up to this many times their length in memory.
const EXPANSION: u64 = 8;

pub struct Reader<'a> {
    shell: &'a Shell,
    source: Endpoint,
    size: u64,
    /// The offset of the next byte to be taken.
    position: u64,
    /// Bytes of the archive from `buffer_start` on.
    buffer: Vec<u8>,
    buffer_start: u64,
    /// The offset of the next member's first header.
    next_member: u64,
    /// The pax records that hold for every later member.
    global_records: Vec<u8>,
}

impl<'a> Reader<'a> {
    /// Fails, and says what is there instead, unless `source` starts as an archive does.
    pub async fn open(shell: &'a Shell, source: Endpoint) -> Result<Self> {
        let mut reader = Self {
            shell,
            size: source.size().await?,
            source,
            position: 0,
            buffer: Vec::new(),
            buffer_start: 0,
            next_member: 0,
            global_records: Vec::new(),
        };
        reader.refill().await?;
        let found = match reader.buffer.first_chunk() {
            Some(header) if decode::has_valid_checksum(header) => return Ok(reader),
            _ => match Signature::find(&reader.buffer) {
                Some(signature) => format!("found {}", signature.name),
                None => "it does not start with a tar header".into(),
            },
        };
        // An archive with no members is only its end mark, and a blank disk looks the same.
        let is_file = matches!(reader.source, Endpoint::File(..));
        if is_file && reader.size >= BLOCK as u64 && reader.buffer.iter().all(|&byte| byte == 0) {
            return Ok(reader);
        }
        Err(Error::NotAnArchive(reader.source.name().into(), found))
    }

    pub fn source(&self) -> &Endpoint {
        &self.source
    }

    /// The next member, or `None` at the end mark. If it is a file, its map is complete and
    /// checked, and its data is what [`take`](Self::take) gives next.
    pub async fn next(&mut self) -> Result<Option<Decoded>> {
        self.position = self.next_member;
        let (mut records, mut long_name, mut long_link) = (Vec::new(), Vec::new(), Vec::new());
        let header = loop {
            self.shell.checkpoint().await?;
            let header = self.block().await?;
            if header == [0; BLOCK] {
                return Ok(None);
            }
            if !decode::has_valid_checksum(&header) {
                self.position -= BLOCK as u64;
                return Err(self.damaged("a header has a wrong checksum"));
            }
            match header[TYPE] {
                b'x' | b'X' => records = self.extension(&header, Vec::new()).await?,
                b'L' => long_name = self.extension(&header, Vec::new()).await?,
                b'K' => long_link = self.extension(&header, Vec::new()).await?,
                b'g' => {
                    let earlier = core::mem::take(&mut self.global_records);
                    self.global_records = self.extension(&header, earlier).await?;
                }
                // The archive's label.
                b'V' => {}
                _ => break header,
            }
        };
        let decoded = Decoded::new(&header).and_then(|mut decoded| {
            if !long_name.is_empty() {
                decoded.member.name = decode::text(&long_name).into();
            }
            if !long_link.is_empty() {
                decoded.member.link = decode::text(&long_link).into();
            }
            decoded.apply_records(&self.global_records)?;
            decoded.apply_records(&records)?;
            decoded.finish().map(|()| decoded)
        });
        let mut decoded = self.checked(decoded)?;
        if header[TYPE] == b'S' {
            self.read_gnu_map(&header, &mut decoded).await?;
        }
        let stored = decoded.member.stored;
        let end = self
            .position
            .checked_add(stored)
            .filter(|&end| end <= self.size);
        let end = end.ok_or_else(|| self.cut_short())?;
        self.next_member = end + padding(stored) as u64;
        if decoded.member.kind == Kind::File {
            self.complete_map(&mut decoded, end).await?;
        }
        Ok(Some(decoded))
    }

    /// The next bytes: at least one, and at most `most`.
    pub async fn take(&mut self, most: u64) -> Result<&[u8]> {
        if self.position >= self.buffer_start + self.buffer.len() as u64 {
            self.refill().await?;
        }
        let start = (self.position - self.buffer_start) as usize;
        let length = most.min((self.buffer.len() - start) as u64);
        if length == 0 {
            return Err(self.cut_short());
        }
        self.position += length;
        Ok(&self.buffer[start..][..length as usize])
    }

    async fn refill(&mut self) -> Result {
        let left = self.size.saturating_sub(self.position);
        let length = left.min(chunk_size(self.shell) as u64) as usize;
        self.buffer_start = self.position;
        self.buffer.clear();
        self.source
            .read_onto(self.position, length, &mut self.buffer)
            .await
    }

    /// Buffers start and end at whole blocks, so a block that is not all in one is cut short.
    async fn block(&mut self) -> Result<Header> {
        let block = Header::try_from(self.take(BLOCK as u64).await?);
        block.map_err(|_| self.cut_short())
    }

    /// Adds the data of a header that describes the next member to `bytes`.
    async fn extension(&mut self, header: &Header, mut bytes: Vec<u8>) -> Result<Vec<u8>> {
        let length = self
            .checked(decode::size(header))?
            .saturating_add(bytes.len() as u64);
        if length > MAX_EXTENSION {
            return Err(self.damaged("an extended header is longer than 16 MiB"));
        }
        self.shell.ensure_memory(length * EXPANSION)?;
        while (bytes.len() as u64) < length {
            bytes.extend_from_slice(&self.block().await?);
        }
        bytes.truncate(length as usize);
        Ok(bytes)
    }

    /// The header has room for four runs, and blocks of 21 more may follow it.
    async fn read_gnu_map(&mut self, header: &Header, decoded: &mut Decoded) -> Result {
        let mut has_more = self.checked(decoded.add_gnu_runs(&header[386..483]))?;
        while has_more {
            let block = self.map_block(decoded).await?;
            has_more = self.checked(decoded.add_gnu_runs(&block[..505]))?;
        }
        Ok(())
    }

    /// Gives any file, sparse or not, a map of the data between here and `end`.
    async fn complete_map(&mut self, decoded: &mut Decoded, end: u64) -> Result {
        if decoded.is_map_in_data {
            self.read_text_map(decoded, end).await?;
        }
        let stored = end - self.position;
        match decoded.member.sparse_size {
            Some(size) => self.checked(decoded.check_map(size, stored)),
            None => {
                decoded.map = [0, stored].into();
                Ok(())
            }
        }
    }

    /// Lines of one number each: how many runs there are, and then each one's offset and length.
    async fn read_text_map(&mut self, decoded: &mut Decoded, end: u64) -> Result {
        let (mut runs, mut line) = (None, Vec::new());
        decoded.map.clear();
        while self.position + BLOCK as u64 <= end && line.len() < BLOCK {
            for byte in self.map_block(decoded).await? {
                if byte != b'\n' {
                    line.push(byte);
                    continue;
                }
                let number: u64 = self.checked(decode::decimal(&core::mem::take(&mut line)))?;
                match runs {
                    None => runs = Some(number),
                    Some(_) => decoded.map.push(number),
                }
                if runs.and_then(|runs| runs.checked_mul(2)) == Some(decoded.map.len() as u64) {
                    return Ok(());
                }
            }
        }
        Err(self.damaged("the map of a sparse file does not end"))
    }

    async fn map_block(&mut self, decoded: &Decoded) -> Result<Header> {
        // The map may be about to double its capacity.
        self.shell
            .ensure_memory(2 * size_of_val(&decoded.map[..]) as u64)?;
        self.block().await
    }

    fn checked<T>(&self, outcome: decode::Result<T>) -> Result<T> {
        outcome.map_err(|problem| self.damaged(problem))
    }

    fn cut_short(&self) -> Error {
        self.damaged("it is cut short")
    }

    fn damaged(&self, problem: &'static str) -> Error {
        Error::BadArchive(self.source.name().into(), self.position, problem)
    }
}
